"""A real cluster on this machine: a head and one lasting node, with others that come and go."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest
from upath import UPath

from distmark.api.engines import run_job
from distmark.cluster.connect import ray_engine
from distmark.cluster.package import copy_package
from distmark.cluster.submit import RemoteCluster
from distmark.errors import DistmarkError
from distmark.pipeline.settings import Settings
from distmark.spec.file import load_job
from tests.support.cluster import (
    CELLS,
    assert_same_results,
    checkpoints,
    command,
    driver_pid,
    gpus_are_free,
    held,
    job_in,
    local_cluster,
    manifest,
    small_disk,
    table,
    tasks_on,
    wait_until,
    write_job,
)
from tests.support.works import with_cupy

pytestmark = pytest.mark.ray

DRAWS = 60
"""At one draw a task, enough to break in on."""

STALLS = """
if selftest := sys.modules.get("distmark.pipeline.selftest"):
    selftest.self_test.__defaults__ = (200, 8)
def on_draw(count):
    if count == 2 and (HERE / "stall").exists():
        (HERE / "stalled").touch()
        time.sleep(600)
"""


@pytest.fixture(scope="module")
def cluster():
    with local_cluster() as cluster:
        cluster.lasting = cluster.add()
        cluster.jobs = RemoteCluster(cluster.url)
        with cluster.connected():
            yield cluster


def ended(cluster, id):
    return cluster.jobs.follow(id, print)


def once(action, after):
    """A progress callback that acts when `after` draws are done. The run waits for it."""
    waiting = [action]

    def progress(stage, done, total):
        if stage == "estimate" and after <= done < total and waiting:
            waiting.pop()()

    return progress


def test_a_submitted_job_survives_a_killed_node(cluster, tmp_path, inline_result):
    job, out = write_job(tmp_path, draws=DRAWS, draws_per_task=1), tmp_path / "out"
    with cluster.node() as doomed:
        with held(cluster.lasting, num_cpus=1):
            id = cluster.submit(job, out)
            wait_until(lambda: len(checkpoints(out)) >= 20)
            cluster.kill(doomed)
            assert len(checkpoints(out)) < CELLS * (DRAWS + 1)
        followed = command("logs", id, "--wait", "--address", cluster.url)
    assert followed.returncode == 0
    assert "Aggregate markup" in followed.stdout
    assert "(raylet)" not in followed.stdout, "Ray's own account of the death is pages long"
    assert_same_results(out, inline_result(DRAWS))
    assert tasks_on(doomed, out) > 0
    assert tasks_on(cluster.lasting, out) > 0
    assert f"{id}  succeeded  {out}" in command("status", "--address", cluster.url).stdout


def test_a_job_resumes_after_sigkill_and_after_cancel(cluster, tmp_path, inline_result):
    job, out = job_in(tmp_path, draws=DRAWS, draws_per_task=1), UPath(tmp_path / "out")
    id = cluster.jobs.submit(job, out, "auto")
    wait_until(lambda: len(checkpoints(out)) >= 10)
    os.kill(driver_pid(out), signal.SIGKILL)
    assert ended(cluster, id).state == "failed"

    saved = len(checkpoints(out))
    id = cluster.jobs.submit(job, out, "auto")
    wait_until(lambda: len(checkpoints(out)) > saved)
    assert cluster.jobs.cancel(id).state == "stopped"
    assert not manifest(out)["complete"]

    saved = len(checkpoints(out))
    run_job(job, out, address=cluster.address)
    assert manifest(out)["draws_reused"] >= saved > 10
    assert_same_results(out, inline_result(DRAWS))
    assert not list(out.glob(".lock-*"))


def test_a_full_disk_gives_a_clear_error_and_a_clean_resume(cluster, tmp_path, inline_result):
    job = job_in(tmp_path, draws=DRAWS, draws_per_task=2)
    with small_disk(tmp_path / "disk", megabytes=8) as disk:
        if disk is None:
            pytest.skip("needs the right to mount a tmpfs in a namespace")
        out = UPath(disk / "out")
        (disk / "ballast").write_bytes(bytes(15 * 2**19))
        id = cluster.jobs.submit(job, out, "auto")
        assert ended(cluster, id).exit_status == 1
        assert "The disk is full" in cluster.jobs.logs(id)
        assert "Traceback" not in cluster.jobs.logs(id)

        (disk / "ballast").unlink()
        run_job(job, out, address=cluster.address)
        assert manifest(out)["draws_reused"] > 0
        assert_same_results(out, inline_result(DRAWS))


def test_wait_exits_as_the_job_did_and_dollar_signs_arrive(cluster, tmp_path):
    """Ray would expand the name to `revenue`, which the panel has."""
    job = write_job(tmp_path)
    job.write_text(job.read_text().replace('= "revenue"', '= "revenue${USD}"'))
    done = command("submit", job, "--out", tmp_path / "out", "--address", cluster.url, "--wait")
    assert done.returncode == 2
    assert "revenue${USD}" in done.stdout
    runtime = cluster.jobs._client.get_job_info(done.stdout.split()[0]).runtime_env
    assert set(runtime) == {"env_vars"}, "nothing is uploaded"


def test_a_wrong_token_and_an_unknown_id_are_explained(cluster):
    refused = command("status", "--address", cluster.url, RAY_AUTH_TOKEN="wrong")
    assert (refused.returncode, "Set RAY_AUTH_TOKEN" in refused.stderr) == (1, True)
    with pytest.raises(DistmarkError, match="has no job 'nobody'"):
        cluster.jobs.status("nobody")


def test_a_node_that_cannot_see_the_folder_is_named(cluster, tmp_path):
    out = UPath("memory://seen-by-the-driver-alone")
    with pytest.raises(DistmarkError, match=f"{cluster.lasting.node_id[:8]}.* cannot see memory"):
        run_job(job_in(tmp_path), out, address=cluster.address)


def test_another_distmark_is_named_and_shipping_mends_it(cluster, tmp_path, inline_result):
    job, out = write_job(tmp_path), tmp_path / "out"
    copy_package(tmp_path / "other")
    with (tmp_path / "other/distmark/version.py").open("a") as file:
        file.write('VERSION = "0.0.1"\n')
    with cluster.node(path=tmp_path / "other") as odd:
        done = command("run", job, "--out", out, "--address", cluster.address, cwd=tmp_path)
        assert done.returncode == 1
        assert f"{odd.node_id[:8]}) has distmark 0.0.1" in done.stderr
        assert not out.exists()
        with held(cluster.lasting, num_cpus=1):
            id = cluster.jobs.submit(load_job(job), UPath(out), "auto", ship_package=True)
            wait_until(lambda: checkpoints(out))
        assert ended(cluster, id).exit_status == 0
    assert tasks_on(odd, out) > 0
    assert_same_results(out, inline_result())


def test_doctor_passes_a_gpu_and_work_goes_on_when_it_dies(
    cluster, tmp_path, inline_result, monkeypatch
):
    monkeypatch.setattr("distmark.cluster.schedule.OVERDUE_SECONDS", 600)
    job, out = job_in(tmp_path, draws_per_task=2), UPath(tmp_path / "out")
    with (
        cluster.node(gpus=1, path=with_cupy(tmp_path, STALLS)) as gpu,
        ThreadPoolExecutor() as pool,
    ):
        examined = command("doctor", "--address", cluster.url)
        assert "GPU 1 of 1: CuPy 0 agrees with NumPy" in examined.stdout
        assert examined.returncode == 0

        (tmp_path / "cupy/stall").touch()
        wait_until(gpus_are_free)
        run = pool.submit(run_job, job, out, address=cluster.address)
        wait_until(lambda: run.done() or (tmp_path / "cupy/stalled").exists())
        cluster.kill(gpu)
        run.result()
    assert tasks_on(gpu, out) > 0
    assert tasks_on(cluster.lasting, out) > 0
    assert any("gpu" in device for device in table(out, "cells")["device"])
    assert [text for text in manifest(out)["warnings"] if "GPU" in text or "Node" in text] == [
        f"Node {name} was lost; no work is missing."
        for name in manifest(out)["tasks_by_node"]
        if gpu.node_id[:8] in name
    ]
    assert_same_results(out, inline_result())


def test_an_unfit_node_that_joins_gets_no_work(cluster, tmp_path, inline_result):
    job, out = job_in(tmp_path, draws=DRAWS, draws_per_task=2), UPath(tmp_path / "out")
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken/upath.py").write_text("raise ImportError('not installed')")
    with ExitStack() as stack:
        joined = []

        def join():
            joined.append(stack.enter_context(cluster.node(path=tmp_path / "broken")))

        run_job(job, out, address=cluster.address, progress=once(join, 5))
        assert any(f"{joined[0].node_id[:8]}) got no work" in w for w in manifest(out)["warnings"])
        with pytest.raises(DistmarkError, match=f"{joined[0].node_id[:8]}.* cannot run distmark"):
            run_job(job, UPath(tmp_path / "next"), address=cluster.address)
    assert tasks_on(joined[0], out) == 0
    assert_same_results(out, inline_result(DRAWS))


@pytest.fixture(scope="module")
def second(cluster):
    with cluster.node() as node:
        yield node


def test_a_shuffle_across_separate_temporary_folders_loses_no_row(cluster, second, tmp_path):
    import dask.dataframe as dd

    def note_folder(part):
        """Waits for the other node by itself, since a worker may not find `tests.support`."""
        import tempfile

        own = tempfile.gettempdir()
        (tmp_path / os.path.basename(own)).touch()
        deadline = time.monotonic() + 120  # One node must not take every partition.
        while len(os.listdir(tmp_path)) < 2 and time.monotonic() < deadline:
            time.sleep(0.05)
        return part.assign(folder=own)

    frame = pd.DataFrame({"row": np.arange(20_000), "key": np.arange(20_000) % 97})
    parts = dd.from_pandas(frame, npartitions=12)
    noted = parts.map_partitions(note_folder, meta=frame[:0].assign(folder=""))
    settings = Settings(address=cluster.address)
    with ray_engine(settings) as engine, engine.dask():
        shuffled = noted.shuffle("key").compute()
    assert shuffled["folder"].nunique() == 2
    assert sorted(shuffled["row"]) == frame["row"].tolist()


def test_a_node_whose_cores_others_hold_does_not_stall_the_run(second, tmp_path, inline_result):
    import ray

    out = UPath(tmp_path / "out")
    with held(second, num_cpus=1):
        run_job(job_in(tmp_path), out, engine="ray")
        assert ray.is_initialized(), "a Ray that was connected before is left running"
    assert tasks_on(second, out) == 0
    assert_same_results(out, inline_result())


def test_a_node_that_joins_takes_over_from_the_only_one(cluster, second, tmp_path, inline_result):
    job, out = job_in(tmp_path, draws=DRAWS, draws_per_task=2), UPath(tmp_path / "out")
    first = cluster.lasting
    cluster.kill(second)

    def replace_node():
        cluster.kill(first)
        cluster.lasting = cluster.add()

    run_job(job, out, address=cluster.address, progress=once(replace_node, 5))
    assert tasks_on(first, out) > 0
    assert tasks_on(cluster.lasting, out) > 0
    assert_same_results(out, inline_result(DRAWS))

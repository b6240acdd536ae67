"""The Ray that distmark starts itself: same results, nothing sent, nothing left."""

import ipaddress
import os
import re
import shutil
import signal
import stat
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from upath import UPath

from distmark.api.engines import run_job
from distmark.cluster.connect import ray_engine
from distmark.cluster.privacy import LOOPBACK, QUIET
from distmark.errors import DataError, DistmarkError
from distmark.pipeline.settings import Settings
from tests.support.cluster import (
    COMMAND,
    assert_same_results,
    checkpoints,
    job_in,
    manifest,
    panel,
    wait_until,
    write_job,
)
from tests.support.works import Toy

pytestmark = pytest.mark.ray


@pytest.fixture(scope="class")
def long_tmpdir(tmp_path_factory):
    folder, umask = tmp_path_factory.mktemp("long" * 7).resolve() / ("long" * 20), os.umask(0o022)
    folder.mkdir()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TMPDIR", str(folder))
        patch.setattr("tempfile.tempdir", None)
        yield folder
    os.umask(umask)


@pytest.fixture(scope="class")
def spread(long_tmpdir):
    with ray_engine(Settings("ray", workers=2)) as engine:
        list(engine.map(abs, [1]))  # Connects, so that the runs below find this Ray.
        yield engine.map


class TestOneRayForSeveralRuns:
    @pytest.mark.parametrize(("files", "size"), [(1, None), (3, 1), (7, 5)])
    def test_ray_equals_inline(self, files, size, spread, tmp_path, inline_result):
        """Whatever the row order, the number of input files and the draws in a task."""
        job = job_in(tmp_path, **({"draws_per_task": size} if size else {}))
        (tmp_path / "panel.parquet").unlink()
        (tmp_path / "panel.parquet").mkdir()
        shuffled = panel().sample(frac=1, random_state=files)
        for part in range(files):
            shuffled[part::files].to_parquet(
                tmp_path / f"panel.parquet/{part}.parquet", index=False
            )
        run_job(job, UPath(tmp_path / "out"), engine="ray")
        assert manifest(tmp_path / "out")["engine"] == "ray"
        assert_same_results(tmp_path / "out", inline_result())

    def test_a_large_input_is_cut_into_more_shards_on_ray(
        self, spread, tmp_path, inline_result, monkeypatch
    ):
        reference = inline_result()  # Made with the usual limits.
        monkeypatch.setattr("distmark.pipeline.run.LARGE_INPUT_BYTES", 0)
        monkeypatch.setattr("distmark.panel.shard.shards.IN_MEMORY_BYTES", 0)
        monkeypatch.setattr("distmark.panel.shard.build.BUCKET_CELLS", 3000)
        out = UPath(tmp_path / "out")
        run_job(job_in(tmp_path), out, workers=2)
        assert manifest(out)["engine"] == "ray"
        assert len(list(out.glob("shards/*/*.parquet"))) > 2
        assert_same_results(out, reference)

    def test_map_keeps_order_holds_one_thread_and_raises_plain_errors(self, spread):
        def threads(item):
            import numpy  # noqa: F401
            from threadpoolctl import threadpool_info

            return item, {pool["num_threads"] for pool in threadpool_info()}

        def refuse(item):
            raise DataError("just this")

        assert list(spread(threads, range(30))) == [(item, {1}) for item in range(30)]
        with pytest.raises(DataError, match=r"^just this$"):
            list(spread(refuse, [1]))

    def test_only_lasting_tasks_are_cancelled_after_an_error(self, spread, monkeypatch):
        """Cancelling a task as it ends can abort the driver."""
        import ray

        def work(seconds):
            if seconds is None:
                raise DataError("just this")
            time.sleep(seconds)

        cancelled, cancel = [], ray.cancel
        monkeypatch.setattr(
            ray, "cancel", lambda task, **how: (cancelled.append(task), cancel(task, **how))
        )
        with pytest.raises(DataError), ray_engine(Settings("ray")) as borrowed:
            list(borrowed.map(work, [None, 3600]))
        assert len(cancelled) == 1
        with pytest.raises((ray.exceptions.TaskCancelledError, ray.exceptions.WorkerCrashedError)):
            ray.get(cancelled.pop(), timeout=120)

        monkeypatch.setattr("distmark.cluster.ray_engine.GRACE_SECONDS", 120)
        with pytest.raises(DataError), ray_engine(Settings("ray")) as borrowed:
            list(borrowed.map(work, [None, 0.05, 0.05, 0.05]))
        assert cancelled == []

    def test_a_task_that_keeps_killing_its_process_is_named(self, spread, tmp_path):
        fatal = Toy(tmp_path, "Model m, industry 1", 1, act=lambda step: os._exit(1))
        with (
            pytest.raises(DistmarkError, match="Model m, industry 1 kept failing: its process"),
            ray_engine(Settings("ray")) as engine,
        ):
            list(engine.compute([fatal]))
        assert len(fatal.steps()) == 4

    def test_a_task_that_ray_would_retry_for_ever_ends(self, spread, tmp_path):
        """Ray does so when it ends a task for lack of memory, whatever max_retries says."""
        import ray

        from distmark.cluster import worker

        def die():
            (tmp_path / str(os.getpid())).touch()
            os._exit(1)

        answer, _ = worker.run.options(max_retries=-1).remote(None, set(), False, die)
        with pytest.raises(ray.exceptions.OutOfMemoryError):
            ray.get(answer, timeout=240)
        assert len(list(tmp_path.iterdir())) == 4

    def test_no_other_user_can_reach_rays_files(self, spread, long_tmpdir):
        import ray

        way_in = Path(ray.get_runtime_context().get_temp_dir())
        session = (way_in / "session_latest").resolve()
        assert session.is_relative_to(long_tmpdir), "TMPDIR is used, however long"
        assert [path.name for path in way_in.parent.iterdir()] == ["ray"]
        private = long_tmpdir / session.relative_to(long_tmpdir).parts[0]
        for folder in (way_in.parent, private):  # Every way to Ray's files leads through these.
            assert stat.S_IMODE(folder.stat().st_mode) == 0o700
        assert (session / "logs/raylet.out").exists()


def as_a_user(tmp_path):
    """An environment without the tests' own switches, so that distmark must set them."""
    (tmp_path / "home").mkdir()
    variables = {name: value for name, value in os.environ.items() if name not in QUIET | LOOPBACK}
    return variables | {"HOME": str(tmp_path / "home")}


def running(processes):
    def runs(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return [process for process in processes if runs(process)]


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_a_run_reaches_and_listens_on_loopback_only(tmp_path, inline_result):
    """strace ends only with the last process that it follows, so none outlives the run either."""
    trace, out = tmp_path / "trace", tmp_path / "out"
    tracer = ["strace", "-f", "--seccomp-bpf", "-yy", "-o", trace, "-e"]
    if subprocess.run([*tracer, "trace=bind", "true"]).returncode:
        pytest.skip("tracing is not allowed here")
    run = [*COMMAND, "run", write_job(tmp_path), "--out", out, "--engine", "ray", "--workers", "2"]
    calls = "trace=connect,sendto,sendmmsg,listen"
    subprocess.run([*tracer, calls, *run], env=as_a_user(tmp_path), check=True, timeout=600)

    text = trace.read_text()
    reached = re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', text)
    heard = re.findall(r"listen\(\d+<TCP(?:v6)?:\[\[?(.+?)\]?:\d+\]>", text)
    assert reached
    assert heard
    hosts = {ipaddress.ip_address(host.removeprefix("::ffff:")) for host in reached + heard}
    assert {host for host in hosts if not host.is_loopback} == set()
    assert "htons(53)" not in text, "a name was looked up"
    assert not list((tmp_path / "home").iterdir()), "the user's home is left alone"
    assert_same_results(out, inline_result())


@pytest.mark.parametrize(
    ("moment", "sent"),
    [("start", signal.SIGINT), ("work", signal.SIGINT), ("work", signal.SIGKILL)],
)
def test_nothing_outlives_an_interrupted_run(moment, sent, tmp_path):
    job, out = write_job(tmp_path, draws=5000, draws_per_task=1), tmp_path / "out"
    with psutil.Popen(
        [*COMMAND, "run", job, "--out", out, "--engine", "ray", "--workers", "2"],
        stderr=subprocess.PIPE,
        env=as_a_user(tmp_path),
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as driver:
        try:
            wait_until(lambda: len(driver.children(recursive=True)) >= 2)
            wait_until(lambda: moment == "start" or checkpoints(out))
            family = driver.children(recursive=True)
            scratch, link = map(Path, driver.children()[0].cmdline()[4:6])
            assert scratch.exists()
        finally:
            os.killpg(driver.pid, sent)  # As a terminal sends Ctrl-C.
        said = driver.communicate(timeout=120)[1]
    if sent == signal.SIGKILL:
        wait_until(lambda: not running(family), seconds=60)
    assert driver.returncode == (-sent if sent == signal.SIGKILL else 130), said.decode()
    assert not running(family)
    assert not scratch.exists()
    assert not link.parent.exists()
    assert b"Traceback" not in said


def test_a_ray_that_does_not_start_is_explained(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "executable", shutil.which("false"))
    with pytest.raises(DistmarkError, match=r"Ray did not start.*--engine inline"):
        run_job(job_in(tmp_path), UPath(tmp_path / "out"), engine="ray")

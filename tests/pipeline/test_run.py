"""Whole runs on the inline engine: resuming, and what a result folder is safe from."""

import errno
import shutil
import subprocess
import sys

import pytest
from upath import UPath

from distmark.api.engines import run_job
from distmark.errors import DataError, DistmarkError, JobError, NothingEstimated
from distmark.kernels.device import gpu_problem
from distmark.panel.shard.shards import write_shards
from distmark.pipeline import engine, work
from distmark.results.folder import REPORT, REPORT_MARK
from distmark.results.lock import FolderLock
from tests.support.cluster import (
    CELLS,
    assert_same_results,
    checkpoints,
    contents,
    job_in,
    manifest,
    panel,
    silent_port,
    table,
    write_job,
)


@pytest.fixture
def out(tmp_path):
    return UPath(tmp_path / "out")


@pytest.fixture
def earlier(out, inline_result):
    """`out`, holding a finished run of 12 draws."""
    shutil.copytree(inline_result(), out)
    return out


def run(job, out, **options):
    run_job(job, out, **{"engine": "inline"} | options)
    return manifest(out)


def with_models(job, **changes):
    base = job.models["base"]
    models = {name: base.model_copy(update=change) for name, change in changes.items()}
    return job.model_copy(update={"models": models})


def test_the_manifest_accounts_for_the_run(inline_result):
    facts = manifest(inline_result())
    assert facts["format_version"] == 1
    assert facts["job"]["windows"] == {"width": 5}
    assert {"distmark", "numpy", "ray", "dask"} <= set(facts["versions"])
    assert facts["ledger"][0]["rows_left"] == len(panel())
    assert (facts["engine"], facts["tasks"], facts["draws_computed"]) == ("inline", 4, CELLS * 13)
    assert set(facts["timings"]) == {"shards", "plan", "start", "estimate", "aggregate"}


def test_a_second_run_computes_nothing_and_keeps_the_shards(tmp_path, earlier, inline_result):
    facts = run(job_in(tmp_path), earlier)
    assert (facts["tasks"], facts["shards"]) == (0, manifest(inline_result())["shards"])
    assert_same_results(earlier, inline_result())


def test_more_draws_add_only_the_new_and_fewer_lose_none(tmp_path, earlier, inline_result):
    assert run(job_in(tmp_path, draws=60), earlier)["draws_computed"] == CELLS * 48
    assert_same_results(earlier, inline_result(60))
    assert run(job_in(tmp_path), earlier)["draws_computed"] == 0
    assert_same_results(earlier, inline_result())


def test_the_same_rows_in_another_order_are_the_same_data(tmp_path, earlier):
    assert run(job_in(tmp_path, panel().sample(frac=1, random_state=0)), earlier)["tasks"] == 0


@pytest.mark.parametrize("change", ["data", "model", "seed"])
def test_a_change_is_noticed_and_never_mixed_in(change, tmp_path, earlier):
    frame = panel()
    if change == "data":
        frame = frame[frame["industry"] == frame["industry"].iloc[0]].iloc[1:]
    job = job_in(tmp_path, frame, seed=int(change == "seed"))
    if change == "model":
        job = with_models(job, base={"degree": 1})
    (earlier / "notes.txt").write_text("mine")
    (earlier / REPORT).write_bytes(REPORT_MARK)
    facts = run(job, earlier)
    assert facts["draws_reused"] == 0
    assert any("were replaced" in warning for warning in facts["warnings"])
    run(job, UPath(tmp_path / "fresh"))
    assert_same_results(earlier, tmp_path / "fresh")
    assert len(checkpoints(earlier)) == len(checkpoints(tmp_path / "fresh"))
    assert (earlier / "notes.txt").read_text() == "mine"
    assert not (earlier / REPORT).exists()


def test_an_upgrade_keeps_the_draws_unless_its_numbers_differ(tmp_path, earlier, monkeypatch):
    monkeypatch.setattr("distmark.version.VERSION", "9.0.0")
    assert run(job_in(tmp_path), earlier)["tasks"] == 0
    for module in ("pipeline.keys", "pipeline.target", "panel.shard.stamp"):
        monkeypatch.setattr(f"distmark.{module}.REVISION", -1)
    facts = run(job_in(tmp_path), earlier)
    assert facts["draws_reused"] == 0
    assert any("that of distmark 9.0.0" in warning for warning in facts["warnings"])


def test_another_model_leaves_the_first_ones_draws(tmp_path, earlier):
    job = with_models(job_in(tmp_path), base={}, linear={"degree": 1})
    assert run(job, earlier)["draws_reused"] == CELLS * 13
    run(job, UPath(tmp_path / "fresh"))
    assert_same_results(earlier, tmp_path / "fresh")


def test_damaged_and_missing_files_are_made_again(tmp_path, earlier, inline_result):
    checkpoint = sorted(checkpoints(earlier))[1]
    checkpoint.write_bytes(checkpoint.read_bytes()[:100])
    max(earlier.glob("markups.parquet/*")).write_bytes(b"")
    next(earlier.glob("shards/*/*.parquet")).write_bytes(b"PAR1")
    shutil.rmtree(next(earlier.glob(f"checkpoints/fits/*/{checkpoint.parent.name}")))
    assert run(job_in(tmp_path), earlier)["draws_computed"] == 12
    assert_same_results(earlier, inline_result())


def test_bad_input_destroys_no_result_and_leaves_no_new_folder(tmp_path, earlier):
    job, before = job_in(tmp_path, panel().drop(columns="capital")), contents(earlier)
    for folder in (earlier, UPath(tmp_path / "new")):
        with pytest.raises((DataError, JobError), match="capital"):
            run(job, folder)
    assert contents(earlier) == before
    assert not (tmp_path / "new").exists()


def test_a_missing_cluster_destroys_no_result(tmp_path, earlier):
    before = contents(earlier)
    with silent_port() as port, pytest.raises(DistmarkError, match="No Ray answers"):
        run_job(job_in(tmp_path, seed=1), earlier, address=f"127.0.0.1:{port}")
    with pytest.raises(JobError, match="distmark submit"):
        run_job(job_in(tmp_path, seed=1), earlier, address=f"http://127.0.0.1:{port}")
    assert contents(earlier) == before


@pytest.mark.skipif(gpu_problem() is None, reason="this machine has a GPU")
def test_asking_for_a_missing_gpu_destroys_no_result(tmp_path, earlier):
    before = contents(earlier)
    with pytest.raises(DistmarkError, match="No GPU can be used"):
        run(job_in(tmp_path, seed=1), earlier, device="gpu")
    assert contents(earlier) == before


def test_a_gpu_that_fails_at_work_gives_one_warning(tmp_path, out, inline_result, monkeypatch):
    monkeypatch.setattr(engine, "find_spec", lambda name: True)
    monkeypatch.setattr(engine, "gpu_problem", lambda: None)
    monkeypatch.setitem(sys.modules, "cupy", None)  # So the first task fails to import it.
    assert sum("not on a GPU" in text for text in run(job_in(tmp_path), out)["warnings"]) == 1
    assert_same_results(out, inline_result())


@pytest.mark.parametrize("name", ["thesis.tex", "manifest.json", "cells.parquet", ".git"])
def test_a_foreign_folder_is_left_untouched(name, tmp_path, out):
    out.mkdir()
    (out / name).write_text('{"format_version": 1}')
    before = contents(out)
    with pytest.raises(JobError, match="not a distmark result folder"):
        run(job_in(tmp_path), out)
    with pytest.raises(JobError, match="is a file"):
        run(job_in(tmp_path), out / name)
    assert contents(out) == before


def test_two_runs_cannot_write_one_folder(tmp_path, earlier):
    with FolderLock(earlier), pytest.raises(DistmarkError, match="Another run is writing"):
        run(job_in(tmp_path, seed=1), earlier)
    assert manifest(earlier)["complete"]


@pytest.mark.parametrize(
    ("fault", "message"),
    [(OSError(errno.EDQUOT, "quota"), "disk is full"), (MemoryError(), "Memory ran out")],
)
def test_a_run_that_stops_resumes(fault, message, tmp_path, out, inline_result, monkeypatch):
    def save_batch(folder, batch, save=work.save_batch):
        if len(checkpoints(out)) == 5:
            raise fault
        save(folder, batch)

    with monkeypatch.context() as patch, pytest.raises(DistmarkError, match=message):
        patch.setattr(work, "save_batch", save_batch)
        run(job_in(tmp_path, draws_per_task=5), out)
    assert run(job_in(tmp_path), out)["draws_reused"] == 13 + 1
    assert_same_results(out, inline_result())


def test_shards_made_beforehand_are_used_where_they_lie(tmp_path, out, inline_result):
    job = job_in(tmp_path)
    write_shards(job, UPath(tmp_path / "shards"))
    before = contents(tmp_path / "shards")
    sharded = job.panel.model_copy(update={"path": str(tmp_path / "shards")})
    assert run(job.model_copy(update={"panel": sharded}), out)["shards"] is None
    assert_same_results(out, inline_result())
    assert contents(tmp_path / "shards") == before


def test_a_run_without_an_estimate_writes_its_tables_and_says_why(tmp_path, out):
    frame = panel()
    with pytest.raises(NothingEstimated, match="too_small"):
        run(job_in(tmp_path, frame[frame["firm"].isin(frame["firm"].unique()[:3])]), out)
    assert set(table(out, "cells")["status"]) == {"too_small"}


def test_a_small_job_never_imports_ray(tmp_path, out):
    script = "import distmark, sys; distmark.run(*sys.argv[1:]); print('ray' in sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", script, write_job(tmp_path), out.path])
    assert (printed.strip(), manifest(out)["engine"]) == (b"False", "inline")

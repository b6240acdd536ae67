"""No command or call costs the user a file, writes into an export, or leaves firm rows behind."""

import os
import shutil
import signal
import stat
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import tomli_w
from typer.testing import CliRunner
from upath import UPath

import distmark
from distmark.cli import app
from distmark.errors import DistmarkError, JobError
from distmark.export import publish
from distmark.report import document
from distmark.results import custody
from distmark.storage import Record, scratch_folder
from distmark.storage.spreadsheet import csv_text
from tests.support.export import OLS, panel

pytestmark = pytest.mark.filterwarnings("ignore:A different export")

JOB = {"panel": {"firm": "firm", "year": "year", "revenue": "revenue"}, "models": {"ols": OLS}}
FRAME = panel(years=1, all=20).assign(v=lambda rows: rows["revenue"] * rows["a"])


def command(*words):
    def call(out, force):
        given = [str(out) + word[1:] if word[0] == "@" else word for word in words]
        outcome = CliRunner().invoke(app, [*given, *["--force"] * force])
        if outcome.exception:
            raise outcome.exception

    return call


def once(function):
    found = []

    def first_answer(*arguments):
        found[:] = found or [function(*arguments)]
        return found[0]

    return first_answer


def load():
    return distmark.load("results")


SIZES = ("--firms", "10", "--years", "2", "--industries", "1")
INLINE = ("--engine", "inline")
# How each writer writes to a place, and a file of its own there.
WRITERS = {
    "simulate": (command("simulate", *SIZES, "--out", "@"), "panel.parquet"),
    "shard": (command("shard", "job.toml", "--out", "@"), "industry-00000-2000.parquet"),
    "run": (command("run", "job.toml", *INLINE, "--out", "@"), "aggregates.parquet"),
    "report": (command("report", "results", "--out", "@"), "report/tables/headline.csv"),
    "export": (command("export", "results", "--format", "csv", "--out", "@"), "aggregates.csv"),
    "--review": (
        command("export", "results", "--format", "csv", "--out", "@-2", "--review", "@/why.csv"),
        "why.csv",
    ),
    "--firms": (command("export", "results", "--firms", "@/firms.dta"), "firms.dta"),
    "run()": (lambda out, force: distmark.run("job.toml", out, force=force), "markups.parquet/*"),
    "estimate()": (
        lambda out, force: distmark.estimate(FRAME, JOB, out=out, force=force),
        "groups.parquet",
    ),
    "report()": (lambda out, force: load().report(out, force=force), "report.html"),
    "export()": (lambda out, force: load().export(out, formats="csv", force=force), "export.json"),
    "to_stata()": (lambda out, force: load().to_stata(out / "f.dta", force=force), "f.dta"),
}


@pytest.fixture(scope="module", autouse=True)
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        # Only where files go is at stake, so a single table will do for a report.
        patch.setattr(document, "contents", lambda _: [])
        patch.setattr(document, "_files", lambda *_: {"tables/headline.csv": b"1"})
        FRAME.to_parquet("panel.parquet")
        Path("job.toml").write_text(
            tomli_w.dumps(JOB | {"panel": JOB["panel"] | {"path": "panel.parquet"}})
        )
        for name in ("make_decisions", "public_tables", "publishable"):
            patch.setattr(publish, name, once(getattr(publish, name)))
        distmark.run("job.toml", "results").export("public", formats="csv")
        yield folder


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_every_command_that_writes_is_listed():
    names = {each.callback.__name__ for each in app.registered_commands}
    # `demo` is `simulate` and then `run`, and `submit` is a `run` on the cluster.
    others = {"check", "status", "logs", "cancel", "doctor", "demo", "submit", "run_submitted"}
    assert names - others <= {*WRITERS, "init"}


def test_init_replaces_no_file_and_stays_out_of_an_export():
    before = Path("job.toml").read_bytes()
    for out, refusal in (("job.toml", "exists already"), ("public/job.toml", "public folder")):
        with pytest.raises(JobError, match=refusal):
            command("init", "panel.parquet", "--out", out)(None, False)
    assert Path("job.toml").read_bytes() == before and not Path("public/job.toml").exists()


@pytest.mark.parametrize("name", WRITERS)
def test_an_edited_or_foreign_file_survives_and_nothing_enters_an_export(name, project, tmp_path):
    (write, own), out = WRITERS[name], tmp_path / "out"
    write(out, False)
    file = next(out.glob(own))
    file.chmod(0o640)
    if "(" not in name:  # The calls share this path with their commands.
        write(out, False)
    original = file.read_bytes()
    mine = out / "industry-names.parquet"
    mine.write_bytes(b"mine")
    file.write_bytes(original + b" edited ")
    before = contents(out)
    with pytest.raises(DistmarkError, match=rf"(?s){file.name}.*--force") as refusal:
        write(out, False)
    assert refusal.value.exit_status == 2 and contents(out) == before

    if is_export := name.startswith("export"):  # It holds nothing but what was checked.
        mine.unlink()
    write(out, True)
    assert b" edited " not in file.read_bytes() and stat.S_IMODE(file.stat().st_mode) == 0o640
    assert is_export or mine.read_bytes() == b"mine"

    foreign = tmp_path / "foreign" / file.relative_to(out)
    foreign.parent.mkdir(parents=True)
    foreign.write_bytes(b"mine")
    with pytest.raises(DistmarkError):
        write(tmp_path / "foreign", False)
    assert foreign.read_bytes() == b"mine"

    public, before = project / "public", contents(project / "public")
    (tmp_path / "link").symlink_to(public / "report")
    for place in (public / "below", tmp_path / "link", *[public] * (not is_export)):
        with pytest.raises(DistmarkError, match=r"public folder|not a distmark result folder"):
            write(place, True)
    assert contents(public) == before


def test_a_run_keeps_its_input_and_leaves_no_report_of_another_job(tmp_path):
    out = Path(shutil.copytree("results", tmp_path / "out"))
    distmark.load(out).report()
    FRAME.to_parquet(out / "groups.parquet")
    with pytest.raises(JobError, match="would replace"):
        distmark.run(
            JOB | {"panel": JOB["panel"] | {"path": str(out / "groups.parquet")}}, out, force=True
        )
    (out / "groups.parquet").unlink()
    edited, changed = out / "report/tables/headline.csv", JOB | {"bootstrap": {"draws": 2}}
    edited.write_text("mine")
    with pytest.raises(JobError, match=r"headline\.csv"):
        distmark.estimate(FRAME, changed, out=out)
    edited.rename(out / "report/mine.csv")
    distmark.estimate(FRAME, changed, out=out)
    assert [path.name for path in out.glob("report*/**/*")] == ["mine.csv"]


@pytest.mark.parametrize("name", ["run", "shard", "export"])
def test_a_folder_that_was_emptied_but_for_hidden_files_is_taken_again(name, tmp_path):
    write, own = WRITERS[name]
    write(tmp_path / "out", False)
    for path in (tmp_path / "out").glob("[!.]*"):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    write(tmp_path / "out", False)
    assert (tmp_path / "out" / own).exists()


def test_a_folder_of_the_first_release_is_taken_unless_a_file_is_younger_or_wider(tmp_path):
    kept = Path(
        shutil.copytree(
            Path(__file__).parent / "fixtures/format-1",
            tmp_path / "kept",
            copy_function=shutil.copy,
        )
    )
    for file in kept.rglob("*"):
        os.utime(file, (1e9, 1e9))
    job = distmark.load(kept / "results").job
    check = custody.check
    check(UPath(kept / "results"), job)
    os.utime(kept / "results/cells.parquet", (1e9 + 60, 1e9 + 60))
    wider = kept / "results/changes.parquet"
    pd.read_parquet(wider).assign(note="mine").to_parquet(wider)
    os.utime(wider, (1e9, 1e9))
    with pytest.raises(JobError, match=r"cells\.parquet.*changes\.parquet"):
        check(UPath(kept / "results"), job)


def test_a_record_works_on_an_object_store_and_reaches_nowhere_outside():
    folder = UPath("memory://records/here")
    Record(folder).write({"a/b.csv": b"one"})
    Record(folder).check(["a/b.csv", "absent"])
    (folder / "a/b.csv").write_bytes(b"two")
    with pytest.raises(JobError, match="changed after"):
        Record(folder).check(["a/b.csv"])
    Record(folder).file.write_text('{"open": null, "files": {"../x": ["*"], "/x": ["*"]}}')
    assert Record(folder).names == []


KILLED = """
import os, sys
from upath import UPath
from distmark.storage import replacing, scratch_folder
with scratch_folder() as folder, replacing(UPath(sys.argv[1]) / "firms.dta") as stream:
    (folder / "rows").write_text("secret")
    os.kill(os.getpid(), int(sys.argv[2]))
"""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_a_stopped_process_leaves_no_firm_rows_for_long(number, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    words = [sys.executable, "-c", KILLED, tmp_path, str(int(number))]
    # Under nohup the signal would be ignored, also in the child.
    reset = lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)  # noqa: E731
    ended = subprocess.run(
        words,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        cwd=Path(__file__).parents[1],
        preexec_fn=reset,
    )
    assert ended.returncode == -number
    assert len(list(tmp_path.iterdir())) == (2 if number == signal.SIGKILL else 0)
    with scratch_folder() as first, scratch_folder() as second:
        assert set(tmp_path.iterdir()) == {first, second}
        assert stat.S_IMODE(first.stat().st_mode) == 0o700
    assert not list(tmp_path.iterdir())


def test_no_heading_or_label_of_a_csv_is_a_formula():
    frame = pd.DataFrame({"=model": ["a\t=1", "b;+1", "-1"], "value": -1.5})
    assert csv_text(frame, "\n") == "'=model,value\na\t'=1,-1.5\nb;'+1,-1.5\n-1,-1.5\n"

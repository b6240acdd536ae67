"""`distmark run` as a user starts it, in this code or version 0.1.0, with time and memory."""

import compileall
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import tomllib
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil
import tomli_w

TODAY, RELEASE_COMMIT = Path(__file__).parents[2], "c7b59f4"
EARLIER = {"year_effects": False, "correct_shock": True}
"""The settings under which both versions give the same numbers."""
DEFAULTS = {"year_effects": True, "correct_shock": "fitted"}
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Usage(NamedTuple):
    seconds: float
    cpu_seconds: float
    """Of the first process, which is all there is in an inline run."""
    peak_bytes: int
    """Of that process; or if watched, of all together, with shared pages counted once."""


def release(scratch: Path, options: Namespace) -> Path:
    """A folder with the package of version 0.1.0. Both versions get bytecode, as if installed."""
    folder = scratch / "version-0.1.0"
    if options.release:
        shutil.copytree(options.release / "distmark", folder / "distmark")
    else:
        command = ["git", "archive", RELEASE_COMMIT, "distmark"]
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command, cwd=TODAY))) as files:
            files.extractall(folder, filter="data")
    for code in (folder, TODAY):
        compileall.compile_dir(code / "distmark", quiet=1)
    return folder


def distmark(*words: object, code: Path = TODAY, watch: bool = False) -> Usage:
    command = [sys.executable, "-m", "distmark", *map(str, words)]
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(code)}
    began, together = time.perf_counter(), 0
    errors = tempfile.TemporaryFile()  # noqa: SIM115
    process = psutil.Popen(
        command, cwd=code, env=environment, stdout=subprocess.DEVNULL, stderr=errors
    )
    while not (ended := os.wait4(process.pid, os.WNOHANG if watch else 0))[0]:
        with suppress(psutil.Error):
            family = (process, *process.children(recursive=True))
            together = max(together, sum(one.memory_full_info().pss for one in family))
        time.sleep(0.5)
    _, status, used = ended
    with errors:
        if status:
            errors.seek(0)
            raise SystemExit(f"{' '.join(command)} failed:\n{errors.read().decode()}")
    peak = together or used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Usage(time.perf_counter() - began, used.ru_utime + used.ru_stime, peak)


def economy(folder: Path, firms: int, years: int, industries: int, *settings: str) -> dict:
    """Write a baseline panel with entry and exit, and return the tables of its `acf` job."""
    sizes = ["--firms", firms, "--years", years, "--industries", industries]
    words = [word for setting in settings for word in ("--set", setting)]
    distmark("simulate", "--out", folder, "--entry-exit", *sizes, *words)
    tables = tomllib.loads((folder / "job.toml").read_text())
    model = {key: value for key, value in tables["models"]["acf"].items() if key not in DEFAULTS}
    panel = tables["panel"] | {"path": str(folder / tables["panel"]["path"])}
    return {"panel": panel, "models": {"acf": model}, "bootstrap": {"draws": 250}}


def with_settings(tables: dict, settings: dict) -> dict:
    return tables | {"models": {name: m | settings for name, m in tables["models"].items()}}


def run(
    tables: dict, out: Path, options: Namespace, engine: str = "inline", code: Path = TODAY
) -> tuple[Usage, dict]:
    """Run a job afresh into `out`. Returns what it took, and its manifest."""
    shutil.rmtree(out, ignore_errors=True)
    job = out.with_suffix(".toml")
    job.write_text(tomli_w.dumps(tables))
    flags = ("--out", out, "--engine", engine, "--device", options.device)
    usage = distmark("run", job, *flags, code=code, watch=engine == "ray")
    return usage, json.loads((out / "manifest.json").read_text())

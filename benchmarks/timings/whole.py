"""Whole runs as a user starts them: their time, and the memory of all their processes."""

import json
import shutil
import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

COMMAND = [sys.executable, "-m", "distmark"]
DEPENDENCIES = (
    "numpy, scipy.linalg, pandas, pyarrow.parquet, dask.dataframe, ray, pydantic, typer, rich"
)


class Usage(NamedTuple):
    seconds: float
    total_gb: float
    """The peak of all processes together, with shared pages counted once."""
    driver_gb: float


def measure(command: list, watch: bool = True) -> Usage:
    began, total, driver = time.perf_counter(), 0, 0
    process = psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL)
    while watch and process.poll() is None:
        with suppress(psutil.Error):
            sizes = [p.memory_full_info().pss for p in (process, *process.children(recursive=True))]
            total, driver = max(total, sum(sizes)), max(driver, sizes[0])
        with suppress(psutil.TimeoutExpired):
            process.wait(1.0)
    if process.wait():
        raise SystemExit(f"{command} failed")
    return Usage(time.perf_counter() - began, total / 1e9, driver / 1e9)


def economy(folder: Path, rows: int, years: int, industries: int, *options: str) -> Path:
    """Write a baseline panel with entry and exit, and return its job file."""
    sizes = ["--firms", rows // (years * industries), "--years", years, "--industries", industries]
    settings = [word for option in ("labour=absent", *options) for word in ("--set", option)]
    measure([*COMMAND, "simulate", "--out", folder, "--entry-exit", *sizes, *settings], watch=False)
    return folder / "job.toml"


def run(job: Path, options: Namespace, *flags: object, keep: bool = False) -> tuple[Usage, dict]:
    out = job.parent / "results"
    usage = measure([*COMMAND, "run", job, "--out", out, "--device", options.device, *flags])
    manifest = json.loads((out / "manifest.json").read_text())
    if not keep:
        shutil.rmtree(out)
    return usage, manifest


def variant(job: Path, draws: int = 250, width: int | None = None) -> Path:
    text = job.read_text().replace("draws = 250", f"draws = {draws}")
    changed = job.with_name(f"job-{draws}-{width}.toml")
    changed.write_text(text + (f"\n[windows]\nwidth = {width}\n" if width else ""))
    return changed


def small(scratch: Path, options: Namespace) -> Iterator[str]:
    job = options.small_job or variant(economy(scratch, 6600, 11, 1), width=5)
    commands = [
        lambda _: [sys.executable, "-c", f"import {DEPENDENCIES}"],
        lambda repeat: [*COMMAND, "run", job, "--out", scratch / f"results-{repeat}"],
        lambda _: [*COMMAND, "--help"],
    ]
    times = [
        [measure(make(repeat), watch=False).seconds for make in commands] for repeat in range(5)
    ]
    imports, whole, usage = map(min, zip(*times, strict=True))
    yield (
        f"the job {whole:.2f} s, importing the dependencies {imports:.2f} s, "
        f"ratio {whole / imports:.2f}; --help {usage:.2f} s"
    )


def scaling(scratch: Path, options: Namespace) -> Iterator[str]:
    inline, ray = ("--engine", "inline"), ("--engine", "ray")
    few, many = (economy(scratch / str(rows), rows, 10, 1) for rows in (100_000, 1_000_000))
    base = run(few, options, *inline)
    for name, job in (("rows", many), ("draws", variant(few, draws=2500))):
        usage, manifest = run(job, options, *inline)
        yield (
            f"ten times the {name} of 100,000 rows and 250 draws: {usage.seconds:.1f} s against "
            f"{base[0].seconds:.1f}, ratio {usage.seconds / base[0].seconds:.1f}; tasks alone "
            f"{manifest['task_seconds'] / base[1]['task_seconds']:.1f}; "
            f"{usage.total_gb:.2f} GB against {base[0].total_gb:.2f}"
        )

    job = variant(economy(scratch / "ten", 1_000_000, 20, 10, "inequality=1"), width=5)
    (one, alone), (two, together) = (run(job, options, *ray, "--workers", n) for n in (1, 2))
    yield (
        f"1,000,000 rows, 160 cells: one worker {one.seconds:.0f} s, two {two.seconds:.0f}, "
        f"ratio {one.seconds / two.seconds:.2f}; estimation alone "
        f"{alone['timings']['estimate'] / together['timings']['estimate']:.2f}; "
        f"{two.total_gb:.1f} GB"
    )

    usage, manifest = run(economy(scratch / "one", 5_000_000, 10, 1), options, *ray)
    busy = manifest["task_seconds"] / manifest["timings"]["estimate"] / manifest["workers"]
    yield (
        f"one cell of 5,000,000 rows on Ray: {usage.seconds:.0f} s, {manifest['workers']} workers "
        f"busy for {busy:.0%} of the estimation; {usage.total_gb:.1f} GB"
    )


def census(scratch: Path, options: Namespace) -> Iterator[str]:
    pooled = economy(scratch, options.census_rows, 20, 100, "inequality=1")
    job = variant(pooled, width=5)
    usage, manifest = run(job, options, "--engine", "ray", keep=True)
    report = measure([*COMMAND, "report", scratch / "results"])
    total, ideal = usage.seconds + report.seconds, manifest["task_seconds"] / manifest["workers"]
    stages = manifest["timings"] | {"report": report.seconds}
    yield (
        f"{options.census_rows:,} rows, 100 industries, 20 years, 5-year windows, 250 draws: "
        f"{total:.0f} s from Parquet to report; tasks {manifest['task_seconds']:.0f} s over "
        f"{manifest['workers']} workers; ratio {total / ideal:.2f}"
    )
    yield "  seconds: " + ", ".join(f"{stage} {spent:.0f}" for stage, spent in stages.items())
    yield (
        f"  peak memory {max(usage.total_gb, report.total_gb):.1f} GB in all, "
        f"{usage.driver_gb:.2f} GB in the driver"
    )
    shutil.rmtree(scratch / "results")
    alone = run(job, options, "--engine", "ray", "--workers", 1)[0]
    yield (
        f"  the run with one worker {alone.seconds:.0f} s, with {manifest['workers']} "
        f"{usage.seconds:.0f} s; ratio {alone.seconds / usage.seconds:.2f}"
    )
    points = run(variant(pooled, draws=0, width=5), options, "--engine", "ray")[1]
    yield f"  without draws, the tasks take {points['task_seconds']:.0f} s"

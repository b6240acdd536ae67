"""Each method on one cell: its time and memory, and what `distmark check` foresees of them."""

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from upath import UPath

from benchmarks.timings.draws import one_thread, run_cell, seconds
from benchmarks.timings.processes import economy, run
from distmark.panel.shard.shards import write_shards
from distmark.pipeline import plan
from distmark.pipeline.source import Task
from distmark.simulate import simulate
from distmark.spec.job import parse_job

YEARS = 10
GROSS = {"output": "output", "flexible": ["materials"], "fixed": ["labour", "capital"]}
PRICED = {"proxy": ["materials", "materials_price"], "instruments": ["materials_price"]}
MODELS = {
    "acf": {"method": "acf", "proxy": ["materials_price"]},
    "acf, cubic Markov": {"method": "acf", "proxy": ["materials_price"], "markov_degree": 3},
    "fgt": {"method": "fgt"},
    "ols": {"method": "ols"},
    "wooldridge": {"method": "wooldridge", **PRICED},
    "lp": {"method": "lp", **PRICED},
    "lp, cubic Markov, exit": {"method": "lp", **PRICED, "markov_degree": 3, "exit": True},
    "gnr": {"method": "gnr"},
    "blundell-bond": {"method": "blundell-bond"},
    "blundell-bond, two steps": {"method": "blundell-bond", "steps": 2},
    "demirer": {"method": "demirer"},
    "demirer, nested CES": {"method": "demirer", "form": "nested-ces"},
}


def forecast(tables: dict, scratch: Path) -> tuple[float, int]:
    """The core-seconds and bytes that `check` foresees for one worker."""
    job = parse_job(tables)
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        foreseen = plan.forecast(job, write_shards(job, UPath(folder) / "shards"))
    return foreseen.core_seconds, foreseen.peak_bytes


def _jobs(scratch: Path, rows: int, options: Namespace) -> dict[str, dict]:
    tables = economy(scratch / f"panel-{rows}", rows // YEARS, YEARS, 1)
    augmenting = simulate("labour-augmenting", firms=rows // YEARS, years=YEARS)
    augmenting.frame.to_parquet(path := scratch / f"augmenting-{rows}.parquet")
    own, *_ = augmenting.job["models"].values()
    roles = {key: own[key] for key in (*GROSS, "spending")} | {"returns_to_scale": 1.0}
    jobs = {}
    for name, model in MODELS.items():
        if model["method"] == "demirer":
            panel, model = augmenting.job["panel"] | {"path": str(path)}, roles | model
        else:
            panel, model = tables["panel"], GROSS | model
            model["spending"] = {"materials": "materials_cost"}
        jobs[name] = {"panel": panel, "models": {"timed": model}}
    return {name: tables for name, tables in jobs.items() if options.only in name}


def _seconds(tables: dict, scratch: Path, options: Namespace) -> tuple[float, float, float, float]:
    """Setting the one cell up and one draw, each as measured and as foreseen."""
    job = parse_job(tables)
    with tempfile.TemporaryDirectory(dir=scratch) as folder, one_thread():
        shards = write_shards(job, UPath(folder) / "shards")
        (cell,) = plan.plan_cells(job, shards)
        task = Task(job, shards.folder, cell.industry, cell.key)
        count = int(np.clip(2 / cell.draw_seconds, 8, 250))  # About two seconds of draws.
        run_cell(task, 1, options.device)
        point, whole = seconds(
            options, *(partial(run_cell, task, n, options.device) for n in (0, count))
        )
    return point, cell.setup_seconds, (whole - point) / count, cell.draw_seconds


def times(scratch: Path, options: Namespace) -> Iterator[str]:
    yield f"one cell of {options.method_rows:,} rows, defaults; in brackets, what check foresees"
    for name, tables in _jobs(scratch, options.method_rows, options).items():
        setup, setup_foreseen, draw, draw_foreseen = _seconds(tables, scratch, options)
        ratio = (setup_foreseen + 250 * draw_foreseen) / (setup + 250 * draw)
        yield (
            f"{name}: set-up {setup:.2f} s ({setup_foreseen:.2f}), a draw {1e3 * draw:.2f} ms "
            f"({1e3 * draw_foreseen:.2f}); forecast over time for 250 draws {ratio:.2f}"
        )


def memory(scratch: Path, options: Namespace) -> Iterator[str]:
    """The peak of an inline run with two draws, at four and at eight times `--method-rows`."""
    rows = 4 * options.method_rows
    low, high = (_jobs(scratch, size, options) for size in (rows, 2 * rows))
    yield f"bytes for a further row, from {rows:,} to {2 * rows:,} (and the forecast)"
    for name in low:
        jobs = [tables[name] | {"bootstrap": {"draws": 2}} for tables in (low, high)]
        peaks = [run(job, scratch / "results", options)[0].peak_bytes for job in jobs]
        foreseen = np.diff([forecast(job, scratch)[1] for job in jobs])[0]
        yield f"{name}: {np.diff(peaks)[0] / rows:,.0f} ({foreseen / rows:,.0f})"

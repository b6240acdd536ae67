"""Each method on one cell: its time and memory, and what `distmark check` foresees of them."""

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from upath import UPath

from benchmarks.timings.processes import economy, run
from distmark.panel.shard.shards import write_shards
from distmark.pipeline import plan
from distmark.simulate import simulate
from distmark.spec.job import parse_job

DRAWS, YEARS = 100, 10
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


def _jobs(scratch: Path, rows: int) -> dict[str, dict]:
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
        jobs[name] = {"panel": panel, "models": {"timed": model}, "bootstrap": {"draws": DRAWS}}
    return jobs


def forecasts(scratch: Path, options: Namespace) -> Iterator[str]:
    """Memory is compared on a few draws, at four and at eight times the rows."""
    rows, out = options.method_rows, scratch / "results"
    timed, *larger = (_jobs(scratch, times * rows) for times in (1, 4, 8))
    yield f"one cell of {rows:,} rows, {DRAWS} draws, defaults; in brackets, what check foresaw"
    for name in (name for name in MODELS if options.only in name):
        took = min(
            run(timed[name], out, options)[1]["task_seconds"] for _ in range(options.repeats)
        )
        few = [jobs[name] | {"bootstrap": {"draws": 4}} for jobs in larger]
        low, high = (run(job, out, options)[0].peak_bytes for job in few)
        yield (
            f"{name}: {took:.2f} s ({forecast(timed[name], scratch)[0]:.2f}); a further row "
            f"{(high - low) / (4 * rows):,.0f} bytes; at {8 * rows:,} rows {high / 1e9:.2f} GB "
            f"({forecast(few[1], scratch)[1] / 1e9:.2f} and the process's own)"
        )

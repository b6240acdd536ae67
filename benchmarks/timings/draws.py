"""The time of one draw on one thread, beside plain code and StatsPAI."""

import os
import subprocess
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from upath import UPath

from benchmarks.timings import plain_demirer, plain_gnr
from benchmarks.timings.plain_acf import PlainAcf
from benchmarks.timings.processes import DEFAULTS, EARLIER, ONE_THREAD
from distmark.kernels.compiled import SWITCH
from distmark.kernels.device import device_array
from distmark.kernels.weights import firm_counts
from distmark.panel.shard.shards import write_shards
from distmark.pipeline.plan import plan_cells
from distmark.pipeline.source import Task
from distmark.pipeline.task import CellWork
from distmark.simulate import simulate
from distmark.spec.job import parse_job

FIRMS, DRAWS = 5000, 250
Case = tuple[str, pd.DataFrame, dict, dict]
"""A name, the panel, its table in the job, and the model."""


@contextmanager
def one_thread() -> Iterator[None]:
    """With the compiled kernels from the start, as in any job whose draws take long."""
    switch = {SWITCH: os.environ.get(SWITCH, "always")}
    with patch.dict(os.environ, switch), threadpool_limits(1), np.errstate(all="ignore"):
        yield


def seconds(options: Namespace, *works: Callable[[], object]) -> list[float]:
    """The shortest time of each, taken in turns so that other load falls on all alike."""
    clock = time.process_time if options.device == "cpu" else time.perf_counter
    times = np.empty((options.repeats, len(works)))
    for turn, place in np.ndindex(times.shape):
        began = clock()
        works[place]()
        times[turn, place] = clock() - began
    return times.min(axis=0).tolist()


def _baseline(settings: dict, **economy: object) -> tuple[pd.DataFrame, dict, dict]:
    """Exactly identified, so that `fsolve` solves the same equations."""
    made = simulate("baseline", firms=FIRMS, years=10, industries=1, **economy)
    model = made.job["models"]["acf"] | {"instruments": [], "overidentify": False} | settings
    return made.frame, made.job["panel"], model


def targets(scratch: Path, options: Namespace) -> Iterator[str]:
    def cases() -> Iterator[Case]:
        for name, law in (("AR(1)", {}), ("cubic Markov", {"markov_degree": 3})):
            frame, panel, model = _baseline(law, labour="absent", bend=0.2 if law else 0.0)
            yield f"acf, {name}", frame, panel, model | EARLIER
            yield f"acf, {name}, defaults", frame, panel, model | DEFAULTS
        yield "gnr", *_baseline({})[:2], plain_gnr.MODEL

    return _compare(cases(), scratch, options)


def wide(scratch: Path, options: Namespace) -> Iterator[str]:
    def cases() -> Iterator[Case]:
        frame, panel, model = _baseline({"fixed": ["labour", "capital", "land"]}, curvature=0.05)
        rng = np.random.default_rng(0)
        land = np.exp(rng.normal(0, 0.5, (FIRMS, 1)) + rng.normal(0, 0.3, (FIRMS, 10))).ravel()
        frame = frame.assign(land=land, output=frame["output"] * land**0.1)
        yield "acf, translog, four inputs, defaults", frame, panel, model | DEFAULTS
        made = simulate("labour-augmenting", firms=1000, years=10)
        yield "demirer", made.frame, made.job["panel"], plain_demirer.MODEL | EARLIER

    return _compare(cases(), scratch, options)


def _compare(cases: Iterator[Case], scratch: Path, options: Namespace) -> Iterator[str]:
    with one_thread():
        for number, (name, frame, panel, model) in enumerate(cases):
            if options.only not in name:
                continue
            job = parse_job({"panel": panel, "models": {"timed": model}})
            shards = write_shards(job, UPath(scratch / f"shards-{number}"), frame=frame)
            (cell,) = plan_cells(job, shards)
            task = Task(job, shards.folder, cell.industry, cell.key)
            plain_draws, count, gap = _plain(frame, model, CellWork(task))
            runs = (partial(run_cell, task, draws, options.device) for draws in (0, DRAWS))
            point, whole, plain = seconds(options, *runs, plain_draws)
            draw, plain = (whole - point) / DRAWS, plain / count
            yield (
                f"{name}, {len(frame):,} rows: a draw {1e3 * draw:.2f} ms, "
                f"plain {1e3 * plain:.1f} ms, ratio {plain / draw:.1f}; with reading, the point "
                f"estimate and firm rows ({1e3 * point:.0f} ms) shared over {DRAWS} draws, "
                f"{plain * DRAWS / whole:.1f}; elasticities differ by {gap:.0e}"
            )
            if options.statspai and model["method"] == "acf" and not model["year_effects"]:
                yield _statspai(options.statspai, frame, model, scratch / "panel.csv", draw)


def run_cell(task: Task, draws: int, device: str) -> None:
    CellWork(task).run(range(draws + 1), device_array(device))


def _plain(frame: pd.DataFrame, model: dict, work: CellWork) -> tuple[Callable, int, float]:
    """Some plain draws, their number, and their largest gap to distmark's elasticity."""
    assert work.solved
    (estimator, point), cell = work.solved, work.cell
    counts = firm_counts(cell.keys, 0, range(1, 2 if model["method"] == "demirer" else 6))
    place = np.empty(cell.firms, dtype=int)
    place[cell.firm] = np.searchsorted(frame["firm"].unique(), cell.frame["_firm"])
    by_id = counts[:, np.argsort(place)]
    if model["method"] == "acf":
        # Both centre their inputs, so the point estimate's coefficients carry over as the start.
        draw = partial(PlainAcf(frame, model).draw, start=point.fit.parameters.beta[0])
    else:
        plain = {"gnr": plain_gnr, "demirer": plain_demirer}[model["method"]].plain_draw
        draw = partial(plain, frame, start=plain(frame, np.ones(cell.firms, dtype=int)))
    theirs = [draw(one).elasticity for one in by_id]
    terms = [estimator.terms.index(f"elasticity[{name}]") for name in model["flexible"]]
    ours = estimator.refit(point, counts).estimates[:, terms].sum(axis=1)
    return lambda: [draw(one) for one in by_id], len(counts), float(np.abs(ours - theirs).max())


def _statspai(python: Path, frame: pd.DataFrame, model: dict, file: Path, draw: float) -> str:
    """The same first stage and moments. Its draws compute no markups or aggregates."""
    names = (model["output"], *model["flexible"], *model["fixed"], *model["proxy"])
    logs = np.log(frame[list(names)]).set_axis(["y", "m", "k", "price"], axis=1)
    logs.assign(id=frame["firm"], year=frame["year"]).to_csv(file, index=False)
    script = Path(__file__).with_name("statspai_draw.py")
    command = [python, script, file, str(model.get("markov_degree", 1))]
    version, theirs = subprocess.check_output(command, env=os.environ | ONE_THREAD).split()[-2:]
    ratio = float(theirs) / draw
    return f"  StatsPAI {version.decode()}: {1e3 * float(theirs):.0f} ms, ratio {ratio:.0f}"

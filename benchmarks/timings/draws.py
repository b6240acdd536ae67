"""The time of one draw on one thread, beside plain code, pymkp and the machine's matrix product."""

import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from upath import UPath

from benchmarks.timings import plain_demirer, plain_gnr
from benchmarks.timings.plain_acf import PlainAcf
from distmark.kernels.device import device_array, to_device, to_host
from distmark.kernels.weights import firm_counts
from distmark.panel.shard.shards import write_shards
from distmark.pipeline.plan import plan_cells
from distmark.pipeline.task import CellWork, Task
from distmark.simulate import simulate
from distmark.spec.job import parse_job

FIRMS, DRAWS, REPEATS, LEAST_SECONDS = 5000, 250, 3, 6.0


def seconds(work: Callable[[], object]) -> float:
    """The shortest of many wall times, since other load on a machine only adds."""
    times: list[float] = []
    while len(times) < REPEATS or sum(times) < LEAST_SECONDS:
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def economies() -> Iterator[tuple[str, pd.DataFrame, dict]]:
    """Exactly identified models, so that `fsolve` solves the same equations."""

    def baseline(settings: dict, **options: object) -> tuple[pd.DataFrame, dict]:
        economy = simulate("baseline", firms=FIRMS, years=10, industries=1, **options)
        economy.job["models"]["acf"] |= {"instruments": [], "overidentify": False} | settings
        return economy.frame, economy.job

    yield "Cobb-Douglas, AR(1)", *baseline({}, labour="absent")
    frame, job = baseline(
        {"fixed": ["labour", "capital", "land"], "year_effects": True}, curvature=0.05
    )
    rng = np.random.default_rng(0)
    land = np.exp(rng.normal(0, 0.5, (FIRMS, 1)) + rng.normal(0, 0.3, (FIRMS, 10))).ravel()
    frame = frame.assign(land=land, output=frame["output"] * land**0.1)
    yield "translog, four inputs, year effects", frame, job
    yield "cubic Markov", *baseline({"markov_degree": 3}, labour="absent", bend=0.2)
    frame, job = baseline({})
    yield "gnr", frame, job | {"models": {"gnr": plain_gnr.MODEL}}
    economy = simulate("labour-augmenting", firms=1000, years=10)
    yield "demirer", economy.frame, economy.job | {"models": {"demirer": plain_demirer.MODEL}}


def compare(scratch: Path, options: Namespace) -> Iterator[str]:
    with threadpool_limits(1), np.errstate(all="ignore"):
        for number, (name, frame, tables) in enumerate(economies()):
            job = parse_job(tables)
            shards = write_shards(job, UPath(scratch / f"shards-{number}"), frame=frame)
            (cell,) = plan_cells(job, shards)
            task = Task(job, shards.folder, cell.industry, cell.key)
            point, whole = (
                seconds(partial(_run, task, count, options.device)) for count in (0, DRAWS)
            )
            draw = (whole - point) / DRAWS
            work = CellWork(task)
            plain, gap = _plain(frame, *tables["models"].values(), work)
            yield (
                f"{name}, {len(frame):,} rows: a draw {1e3 * draw:.2f} ms, "
                f"plain {1e3 * plain:.1f} ms, ratio {plain / draw:.1f}; with reading, the point "
                f"estimate and firm rows ({1e3 * point:.0f} ms) shared over {DRAWS} draws, "
                f"{plain * DRAWS / whole:.1f}; elasticities differ by {gap:.0e}"
            )
            if number == 0:
                yield _pymkp(frame, draw, whole / DRAWS)
                yield from _profile(work, options.device)


def _run(task: Task, draws: int, device: str) -> None:
    CellWork(task).run(range(draws + 1), device_array(device))


def _plain(frame: pd.DataFrame, model: dict, work: CellWork) -> tuple[float, float]:
    """Seconds for a plain draw, and its largest gap to distmark's elasticity on the same draws."""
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
    elapsed = seconds(lambda: [draw(one) for one in by_id])
    theirs = [draw(one).elasticity for one in by_id]
    terms = [estimator.terms.index(f"elasticity[{name}]") for name in model["flexible"]]
    ours = estimator.refit(point, counts).estimates[:, terms].sum(axis=1)
    return elapsed / len(counts), float(np.abs(ours - theirs).max())


def _pymkp(frame: pd.DataFrame, draw: float, all_in: float) -> str:
    """pymkp has no bootstrap, so a draw is one fit, without resampling or aggregates."""
    try:
        from PyMarkup.estimators.acf import ACFEstimator
    except ImportError as error:
        return f"  pymkp: not timed ({error})"
    names = {"firm": "gvkey", "output": "sale_D", "materials": "cogs_D", "capital": "capital_D"}
    warnings.filterwarnings("ignore", module="PyMarkup")  # It warns of its own design at each fit.
    peer = ACFEstimator(include_market_share=False)
    prepared = peer._preprocess(frame.rename(columns=names)[[*names.values(), "year"]])
    if peer._estimate_window(prepared) is None:
        return "  pymkp: not timed (its optimiser did not converge)"
    fit = seconds(lambda: peer._estimate_window(prepared))
    return f"  pymkp {1e3 * fit:.0f} ms, ratio {fit / draw:.0f}; all in, {fit / all_in:.0f}"


def _profile(work: CellWork, device: str) -> Iterator[str]:
    """Where a draw's time goes, and the rate of the matrix-product stage."""
    assert work.solved
    (estimator, point), like = work.solved, device_array(device)
    keys, draws = to_device(work.cell.keys, like), range(1, DRAWS + 1)
    counts = firm_counts(keys, 0, draws)
    estimator.refit(point, counts)  # Builds the firm blocks, which are then kept.
    stages = (estimator.design.first_products, estimator.design.second_products)
    weights = seconds(lambda: to_host(firm_counts(keys, 0, draws)[:1, :1]))
    products = seconds(lambda: [to_host(stage(counts)[:1, ...]) for stage in stages])
    refit = seconds(lambda: to_host(estimator.refit(point, counts).ok))
    whole = seconds(lambda: work.run(draws, like))
    parts = {"weights": weights, "matrix products": products, "solving": refit - products}
    parts["sums for the aggregates"] = whole - refit - weights
    yield "  ms a draw, blocks built: " + ", ".join(
        f"{name} {1e3 * part / DRAWS:.2f}" for name, part in parts.items()
    )
    square = to_device(np.random.default_rng(0).random((2000, 2000)), like)
    peak = 2 * 2000**3 / seconds(lambda: to_host((square @ square)[:1, :1]))
    columns = sum(stage.distinct for stage in stages)
    rate = 2 * DRAWS * work.cell.firms * columns / products
    yield (
        f"  matrix products ({columns} a firm): {rate / 1e9:.1f} GFLOP/s, "
        f"{rate / peak:.0%} of this device's {peak / 1e9:.1f}"
    )

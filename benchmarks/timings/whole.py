"""Whole runs, beside the same runs of version 0.1.0."""

import shutil
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timings.methods import forecast
from benchmarks.timings.processes import EARLIER, TODAY, economy, release, run, with_settings

WINDOWS = {"windows": {"width": 5}}
COMPARED = {"estimates": "estimate", "aggregates": "value"}


def _against_release(tables: dict, scratch: Path, options: Namespace) -> Iterator[str]:
    """Inline, in turns, so that other load falls on all alike."""
    earlier, old = with_settings(tables, EARLIER), release(scratch, options)
    jobs = {"release": (earlier, old), "same": (earlier, TODAY), "defaults": (tables, TODAY)}
    turns = [
        [run(job, scratch / name, options, code=code) for name, (job, code) in jobs.items()]
        for _ in range(options.repeats)
    ]
    (wall, cpu, _), *today = np.min([[usage for usage, _ in turn] for turn in turns], axis=0)
    yield f"version 0.1.0: {wall:.1f} s ({cpu:.1f} s of CPU)"
    for name, (seconds, cpu_seconds, _) in zip(("its settings", "defaults"), today, strict=True):
        yield (
            f"today, with {name}: {seconds:.1f} s ({cpu_seconds:.1f}), "
            f"{wall / seconds:.2f} times as fast ({cpu / cpu_seconds:.2f})"
        )
    gap = _gap(scratch / "release", scratch / "same")
    yield f"  with its settings, results differ by {gap:.0e}"
    yield _forecast_line(tables, scratch, turns[-1][-1][1])


def _gap(*folders: Path) -> float:
    """The largest in the estimates, the aggregates and their intervals."""
    gaps = []
    for table, value in COMPARED.items():
        old, new = (pd.read_parquet(folder / f"{table}.parquet") for folder in folders)
        keys = [name for name in old if old[name].dtype.kind != "f" and name in new]
        both = old.merge(new, on=keys, how="left", validate="one_to_one")
        for name in (value, "lower", "upper"):
            gaps.append((both[f"{name}_x"] - both[f"{name}_y"].fillna(np.inf)).abs().max())
    return float(np.nanmax(gaps))


def _forecast_line(tables: dict, scratch: Path, manifest: dict) -> str:
    foreseen, took = forecast(tables, scratch)[0], manifest["task_seconds"]
    return f"  estimating took {took:.1f} core-seconds; check foresaw {foreseen:.1f}"


def windows(scratch: Path, options: Namespace) -> Iterator[str]:
    yield "3 industries of 8,000 firms, 20 years, 5-year windows, 250 draws, one thread"
    tables = economy(scratch / "panel", 8000, 20, 3, "labour=absent") | WINDOWS
    yield from _against_release(tables, scratch, options)


def small(scratch: Path, options: Namespace) -> Iterator[str]:
    if options.colombia:
        yield "Colombian food plants, fgt, 5-year windows, 250 draws"
        frame = pd.read_csv(options.colombia).assign(cost=lambda rows: rows["share"] + rows["RGO"])
        frame.to_csv(path := scratch / "plants.csv", index=False)
        panel = {"path": str(path), "firm": "id", "year": "year", "revenue": "RGO"}
        model = {"method": "fgt", "output": "RGO", "flexible": ["RI"], "fixed": ["L", "K"]}
        tables = {
            "panel": panel | {"logs": ["RGO", "RI", "L", "K", "cost"]},
            "models": {"fgt": model | {"spending": {"RI": "cost"}}},
            "bootstrap": {"draws": 250},
        }
    else:
        yield "600 firms, 11 years, 5-year windows, 250 draws"
        tables = economy(scratch / "panel", 600, 11, 1, "labour=absent")
    yield from _against_release(tables | WINDOWS, scratch, options)


def memory(scratch: Path, options: Namespace) -> Iterator[str]:
    sizes, peaks = (500_000, 2_000_000), []
    for rows in sizes:
        tables = economy(scratch / str(rows), rows // 10, 10, 1, "labour=absent")
        usage = run(tables, scratch / "results", options)[0]
        peaks.append(usage.peak_bytes)
        yield f"one cell of {rows:,} rows, inline: {usage.seconds:.0f} s, {peaks[-1] / 1e9:.2f} GB"
    yield f"a further row takes {(peaks[1] - peaks[0]) / (sizes[1] - sizes[0]):.0f} bytes"


def large(scratch: Path, options: Namespace) -> Iterator[str]:
    tables = economy(scratch / "panel", 500_000, 10, 1, "labour=absent")
    usage, manifest = run(tables, scratch / "results", options, "ray")
    yield (
        f"one cell of 5,000,000 rows on Ray, {manifest['workers']} workers: {usage.seconds:.0f} s, "
        f"{usage.peak_bytes / 1e9:.2f} GB in all"
    )
    yield _forecast_line(tables, scratch, manifest)


def census(scratch: Path, options: Namespace) -> Iterator[str]:
    rows, out = options.census_rows, scratch / "results"
    industries = max(rows // 100_000, 2)
    yield f"{rows:,} rows, {industries} industries, 20 years, 5-year windows, 250 draws, on Ray"
    tables = economy(
        scratch / "panel",
        rows // (20 * industries),
        20,
        industries,
        "labour=absent",
        "inequality=1",
    )
    today, earlier = tables | WINDOWS | {"pooling": {}}, with_settings(tables | WINDOWS, EARLIER)
    jobs = {"today, with defaults and pooling": (today, TODAY)}
    jobs["version 0.1.0, without them"] = earlier, release(scratch, options)
    times = []
    for name, (job, code) in jobs.items():
        usage, manifest = run(job, out, options, "ray", code)
        shutil.rmtree(out)
        times.append(usage.seconds)
        stages = ", ".join(f"{stage} {spent:.0f}" for stage, spent in manifest["timings"].items())
        yield f"{name}: {usage.seconds:.0f} s ({stages}), {usage.peak_bytes / 1e9:.1f} GB in all"
        if code == TODAY:
            yield _forecast_line(job, scratch, manifest)
    yield f"today is {times[1] / times[0]:.2f} times as fast"

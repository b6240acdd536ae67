"""Running one measurement for many seeds, and describing how its results spread."""

import argparse
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import pandas as pd
from threadpoolctl import threadpool_limits

from distmark.cluster.connect import ray_engine
from distmark.pipeline.settings import Settings

Figures = dict[tuple[str, ...], float]
Sampler = Callable[[Callable[[int], Figures], int], pd.DataFrame]
"""(measure, number of seeds) -> a row for each seed, a column for each figure."""


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seeds", type=_at_least_two, help="use seeds 0 to this, less one")
    parser.add_argument("--engine", choices=["ray", "inline"], default="ray")
    parser.add_argument("--workers", type=int, help="cores for Ray; all by default")


def _at_least_two(text: str) -> int:
    if int(text) < 2:
        raise argparse.ArgumentTypeError("a spread needs at least 2 seeds")
    return int(text)


@contextmanager
def sampler(engine: str, workers: int | None) -> Iterator[Sampler]:
    if engine == "inline":
        with threadpool_limits(1):
            yield lambda measure, seeds: _collect(map(measure, range(seeds)))
    else:
        with ray_engine(Settings("ray", workers=workers)) as on_ray:
            yield lambda measure, seeds: _collect(on_ray.map(measure, range(seeds)))


def _collect(rows: Iterable[Mapping[tuple[str, ...], float]]) -> pd.DataFrame:
    samples = pd.DataFrame([pd.Series(row) for row in rows])
    return samples.sort_index(axis=1)


def spread(values: pd.Series, digits: int = 3) -> str:
    """The median over seeds, and the 10th and 90th percentiles."""
    low, median, high = (f"{value:z.{digits}f}" for value in values.quantile([0.1, 0.5, 0.9]))
    return f"{median} [{low}, {high}]" + _missing(values)


def average(values: pd.Series, digits: int = 3) -> str:
    """The mean over seeds, and its Monte Carlo standard error."""
    return f"{values.mean():z.{digits}f} ({values.sem():.{digits}f})" + _missing(values)


def _missing(values: pd.Series) -> str:
    return f", {values.isna().sum()} missing" if values.hasnans else ""


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    return "\n".join([f"**{title}**", "", lines[0], "|" + "---|" * len(header), *lines[1:], ""])

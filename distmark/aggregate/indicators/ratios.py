"""Every indicator is a ratio, so the economy's is the ratio of the industries' summed parts."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from distmark.aggregate.draws.intervals import intervals
from distmark.aggregate.run_reader import FEW_FIRMS
from distmark.aggregate.tables import Sheets

UNLISTED = "_"
"""Begins the name of a ratio that gets no row."""


class Ratio(NamedTuple):
    parts: np.ndarray
    """(2, 1 + draws) numerator and denominator; (2, 1) for an indicator without draws."""
    firms: int
    drawn: np.ndarray | bool = True
    """(1 + draws,) in a total: whether any industry's draw succeeded."""


Found = dict[str, Ratio]
"""The indicators of one industry and year, by name."""
Ratios = dict[tuple[str | None, int, str], Ratio]
"""By model, year and name. The model is None where none is needed."""


def ratio(numerator: np.ndarray | float, denominator: np.ndarray | float, firms: int) -> Ratio:
    return Ratio(np.array([numerator, denominator], dtype=float).reshape(2, -1), firms)


def weighted(value: np.ndarray | float, sales: float, firms: int) -> Ratio:
    """An indicator of which the economy has the industries' mean, weighted by their sales."""
    return ratio(value * sales, np.full(np.shape(value), sales), firms)


def add_up(*industries: Ratios) -> Ratios:
    """As in the aggregates, an industry's point estimate stands in for its failed draws."""
    total: Ratios = {}
    for ratios in industries:
        for place, (parts, firms, drawn) in ratios.items():
            good = np.isfinite(parts).all(axis=0)
            if not good[0]:
                continue
            own = Ratio(np.where(good, parts, parts[:, :1]), firms, good & drawn)
            if (sofar := total.get(place)) is not None:
                own = Ratio(sofar.parts + own.parts, sofar.firms + firms, sofar.drawn | own.drawn)
            total[place] = own
    return total


def add_rows(
    sheets: Sheets, industry: str | None, ratios: Mapping[tuple, Ratio], level: float
) -> None:
    """A block of rows for each model and indicator."""
    blocks: dict[tuple[str | None, str], dict[int, Ratio]] = defaultdict(dict)
    for (model, year, name), found in ratios.items():
        if not name.startswith(UNLISTED):
            blocks[model, name][year] = found
    for (model, name), by_year in blocks.items():
        series = _series(list(by_year.values()))
        firms = np.array([found.firms for found in by_year.values()])
        if name != "profit_rate":  # Like the markup, it varies with the elasticities' draws.
            series[firms < FEW_FIRMS, 1:] = np.nan
        sheets.add(
            "indicators",
            model=model,
            industry=industry,
            year=list(by_year),
            statistic=name,
            value=series[:, 0],
            firms=firms,
            **intervals(series, level),
        )


def _series(ratios: Sequence[Ratio]) -> np.ndarray:
    return np.array([np.where(r.drawn, r.parts[0] / r.parts[1], np.nan) for r in ratios])

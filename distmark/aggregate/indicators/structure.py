"""Concentration, entry, exit and persistence at the top, which need no model."""

import numpy as np
import pandas as pd

from distmark.aggregate.indicators.ratios import Found, Ratios, ratio, weighted
from distmark.aggregate.rows.distribution import percentiles
from distmark.aggregate.run_reader import Rows, Source
from distmark.kernels.device import pieces

TOP = (4, 20)
HORIZONS = (1, 5)
_FIRM_YEARS = 2**20


def concentration(firms: Rows) -> Found:
    """A firm with survey weight w stands for w firms of its size, which may share a last place."""
    revenue, weight, count = firms["revenue"], firms["weight"], len(firms["_key"])
    sales = float(weight @ revenue)
    share = revenue / sales
    found = {"hhi": weighted(weight @ share**2, sales, count)}
    for places in TOP:
        found[f"cr{places}"] = weighted(min(top_weights(firms, places) @ share, 1), sales, count)
    return found


def top_weights(firms: Rows, places: int) -> np.ndarray:
    """How much of each firm's survey weight lies among the `places` largest."""
    order, taken = np.argsort(-firms["revenue"]), np.empty(len(firms["revenue"]))
    weight = firms["weight"][order]
    taken[order] = np.clip(places - (np.cumsum(weight) - weight), 0, weight)
    return taken


def top_decile(firms: Rows, values: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    limit = percentiles(values[order], firms["weight"][order], [90])[0]
    return values > limit * (1 + 1e-9)  # Markups that differ by rounding alone have no top.


def turnover(source: Source, frame: pd.DataFrame) -> Ratios:
    """Entrants are in the file for the first time, and exiters for the last.

    In the panel's first year nobody is seen to enter, and in its last nobody to leave.
    """
    key, year, weight = (frame[name].to_numpy() for name in ("_key", "_year", "_weight"))
    years, position, firms = np.unique(year, return_inverse=True, return_counts=True)
    sizes = np.array([weight, weight * frame["_revenue"].to_numpy()])
    totals, found = _yearly_sums(source, key, position, len(years), sizes), Ratios()
    for move, column, end in (("entry", "_first_year", 0), ("exit", "_last_year", -1)):
        rows = np.flatnonzero(frame[column].to_numpy() == year)
        moved = _yearly_sums(source, key[rows], position[rows], len(years), sizes[:, rows])
        for at in np.flatnonzero(years != source.years_with_sales[end]):
            for name, part, whole in zip(("rate", "share"), moved, totals, strict=True):
                found[None, int(years[at]), f"{move}_{name}"] = ratio(
                    part[at], whole[at], firms[at]
                )
    return found


def _yearly_sums(
    source: Source, keys: np.ndarray, position: np.ndarray, years: int, values: np.ndarray
) -> np.ndarray:
    """(columns, years, 1 + draws) from (columns, rows). Each firm's counts are drawn only once."""
    firm, distinct = pd.factorize(keys)
    total = np.zeros((len(values), years, 1 + source.job.bootstrap.draws))
    for some in pieces(0, len(distinct), _FIRM_YEARS // years):
        rows = np.flatnonzero((firm >= some.start) & (firm < some.stop))
        block = np.zeros((some.stop - some.start, len(values), years))
        block[firm[rows] - some.start, :, position[rows]] = values[:, rows].T
        total += source.resample(distinct[some], block.transpose(1, 2, 0))
    return total


class Leaders:
    """Follows an industry's top decile by sales or by markup through the years."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._tops: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def persistence(self, year: int, firms: Rows, values: np.ndarray) -> Found:
        """The share of earlier top deciles that is in this year's. A firm that left is not."""
        top = top_decile(firms, values)
        self._tops = {then: v for then, v in self._tops.items() if then >= year - max(HORIZONS)}
        found = {}
        for horizon in HORIZONS:
            keys, weight = self._tops.get(year - horizon, (np.empty(0), np.empty(0)))
            if len(keys) and top.any():
                stayed = weight @ np.isin(keys, firms["_key"][top])
                name = f"{self._name}_persistence_{horizon}"
                found[name] = ratio(stayed, weight.sum(), len(keys))
        self._tops[year] = firms["_key"][top], firms["weight"][top]
        return found

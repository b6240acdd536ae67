"""Concentration, entry, exit and persistence at the top, which need no model."""

import numpy as np
import pandas as pd

from distmark.aggregate.indicators.ratios import Found, Ratios, ratio, weighted
from distmark.aggregate.rows.distribution import percentiles
from distmark.aggregate.run_reader import Rows, Source

TOP = (4, 20)
HORIZONS = (1, 5)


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
    from scipy.sparse import csc_array

    key, year, weight = (frame[name].to_numpy() for name in ("_key", "_year", "_weight"))
    years, position, counts = np.unique(year, return_inverse=True, return_counts=True)
    entrants, exiters = (np.flatnonzero(frame[c] == year) for c in ("_first_year", "_last_year"))
    rows = np.concatenate([np.arange(len(key)), entrants, exiters])
    kind = np.repeat(range(3), [len(key), len(entrants), len(exiters)])
    # One matrix for all years, so that each firm's counts are drawn once.
    firm, keys = pd.factorize(key)
    line = 2 * (3 * position[rows] + kind)
    values = np.concatenate([weight[rows], (weight * frame["_revenue"].to_numpy())[rows]])
    places = np.concatenate([line, line + 1]), np.tile(firm[rows], 2)
    matrix = csc_array((values, places), shape=(6 * len(years), len(keys)))
    sums, found = source.resample(keys, matrix).reshape(len(years), 3, 2, -1), Ratios()
    for number, count, (totals, *moves) in zip(years.tolist(), counts, sums, strict=True):
        for move, parts, end in zip(("entry", "exit"), moves, (0, -1), strict=True):
            if number != source.years_with_sales[end]:
                for name, part, whole in zip(("rate", "share"), parts, totals, strict=True):
                    found[None, number, f"{move}_{name}"] = ratio(part, whole, count)
    return found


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
                stayed = weight @ np.isin(keys, firms["_key"][top], assume_unique=True)
                name = f"{self._name}_persistence_{horizon}"
                found[name] = ratio(stayed, weight.sum(), len(keys))
        self._tops[year] = firms["_key"][top], firms["weight"][top]
        return found

"""Concentration, entry, exit and persistence at the top, which need no model."""

import numpy as np

from distmark.aggregate.indicators.ratios import Found, ratio, weighted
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


def turnover(source: Source, year: int, firms: Rows) -> Found:
    """Entrants are in the file for the first time, and exiters for the last.

    In the panel's first year nobody is seen to enter, and in its last nobody to leave.
    """
    first, last = source.years_with_sales[[0, -1]]
    moves = {"entry": firms["_first_year"] == year} if year > first else {}
    moves |= {"exit": firms["_last_year"] == year} if year < last else {}
    sizes = {"rate": firms["weight"], "share": firms["weight"] * firms["revenue"]}
    values = np.array([[size * moved for moved in (1, *moves.values())] for size in sizes.values()])
    sums = source.resample(firms["_key"], values)
    return {
        f"{move}_{name}": ratio(own[1 + at], own[0], len(firms["_key"]))
        for at, move in enumerate(moves)
        for name, own in zip(sizes, sums, strict=True)
    }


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

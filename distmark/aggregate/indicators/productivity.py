"""Aggregate productivity, its Olley-Pakes split, and the dispersion of marginal revenue products.

A level of productivity depends on the elasticities that define it, so it jumps from one window to
the next and means nothing between industries. Both kinds of series are therefore chained.
"""

from typing import NamedTuple

import numpy as np

from distmark.aggregate.indicators.ratios import UNLISTED, Found, Ratios, ratio, weighted
from distmark.aggregate.run_reader import Rows
from distmark.results.batch import CellKey


class Year(NamedTuple):
    """One year's firms that have revenue and an estimate of their productivity."""

    number: int
    cell: CellKey
    firms: Rows
    output: np.ndarray
    """(firms,) in logs, net of the shock."""
    inputs: np.ndarray
    """(inputs, firms) in logs."""
    elasticities: np.ndarray
    """(inputs, firms)"""


class Productivity:
    """Follows one model's productivity in one industry through the years."""

    def __init__(self) -> None:
        self._before: Year | None = None
        self._offset = self._level = 0.0

    def __call__(self, now: Year) -> Found:
        firms, before, count = now.firms, self._before, len(now.output)
        if before is not None and before.cell != now.cell:
            self._offset -= _jump(before, now)
        sales = firms["sales"].sum()
        level = firms["sales"] @ firms["productivity"] / sales
        covariance = level - np.average(firms["productivity"], weights=firms["weight"])
        level += self._offset
        found = {
            "productivity": weighted(level, sales, count),
            "productivity_mean": weighted(level - covariance, sales, count),
            "productivity_covariance": weighted(covariance, sales, count),
        }
        if before is not None:
            growth = weighted(level - self._level, sales + before.firms["sales"].sum(), count)
            found[_since(before.number)] = growth
            if before.number == now.number - 1:
                found["productivity_growth"] = growth
        self._before, self._level = now, level
        return found


def _since(year: int) -> str:
    """Growth since an industry's last year with estimates, which serves only for chaining."""
    return f"{UNLISTED}since {year}"


def _jump(before: Year, now: Year) -> float:
    """What a change of window adds to productivity; NaN if no firm is there to show it.

    It is the part of the survivors' measured growth that a Törnqvist index does not find.
    """
    _, then, later = np.intersect1d(
        before.firms["_key"], now.firms["_key"], assume_unique=True, return_indices=True
    )
    elasticities = (before.elasticities[:, then] + now.elasticities[:, later]) / 2
    explained = (elasticities * (now.inputs[:, later] - before.inputs[:, then])).sum(axis=0)
    growth = now.output[later] - before.output[then] - explained
    measured = now.firms["productivity"][later] - before.firms["productivity"][then]
    weight = now.firms["weight"][later]
    return weight @ (measured - growth) / weight.sum()


def chained(economy: Ratios) -> Ratios:
    """The economy's indicators, with productivity cumulated from its industries' growth."""
    found, before = dict(economy), dict[str | None, tuple[int, float]]()

    def value(*place: object) -> float:
        parts = economy[place].parts if place in economy else np.full((2, 1), np.nan)
        return parts[0, 0] / parts[1, 0]

    for model, year, name in sorted(economy, key=lambda place: place[1]):
        if name == "productivity":
            level, firms = value(model, year, name), economy[model, year, name].firms
            if model in before:
                level = before[model][1] + value(model, year, _since(before[model][0]))
            before[model] = year, level
            mean = level - value(model, year, "productivity_covariance")
            found[model, year, name] = ratio(level, 1, firms)
            found[model, year, "productivity_mean"] = ratio(mean, 1, firms)
    return found


def dispersion(now: Year, names: tuple[str, ...]) -> Found:
    """The standard deviation of log(elasticity x revenue / input), net of the output shock."""
    firms, found = now.firms, {}
    planned = np.log(firms["revenue"]) - firms["shock"]
    for name, amount, elasticity in zip(names, now.inputs, now.elasticities, strict=True):
        if (valid := elasticity > 0).sum() > 1:
            product = np.log(elasticity[valid]) + (planned - amount)[valid]
            weight = firms["weight"][valid]
            variance = np.average((product - weight @ product / weight.sum()) ** 2, weights=weight)
            sales = firms["sales"][valid].sum()
            found[f"mrp_sd[{name}]"] = weighted(np.sqrt(variance), sales, len(weight))
    return found

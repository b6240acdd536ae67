"""Profit rates, and the markdowns that compare two inputs' markups.

Both are sums over firms times elasticities. A draw resamples the sums and moves every firm's
elasticity in proportion to the cell's mean one, which is exact where firms share their elasticity.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from distmark.aggregate.indicators.ratios import Found, ratio, weighted
from distmark.aggregate.run_reader import Rows, Source
from distmark.panel.sample import level_values
from distmark.results.batch import Batch
from distmark.spec.job import Job


def cost_columns(job: Job) -> dict[str, float]:
    """The columns that add up to total cost, each with its factor; none where the job has none."""
    if job.aggregates.costs:
        return dict.fromkeys(job.aggregates.costs, 1.0)
    if (growth := job.aggregates.returns_to_scale) is not None:
        return dict.fromkeys(growth.spending.values(), 1.0) | growth.rental
    for model in job.models.values():
        spent = model.spending | getattr(model, "capital_cost", {})
        rented = getattr(model, "user_cost", {})
        if model.fixed and set(model.inputs) == {*spent, *rented}:
            return dict.fromkeys(spent.values(), 1.0) | rented
    return {}


def total_cost(source: Source, frame: pd.DataFrame) -> np.ndarray:
    """NaN for a firm that does not report every cost."""
    panel, cost = source.job.panel, np.zeros(len(frame))
    for name, factor in cost_columns(source.job).items():
        amount = level_values(frame, name, panel) if name in panel.logs else frame[name].to_numpy()
        cost += factor * np.where(amount >= 0, amount, np.nan)
    return cost


def accounting_profit(source: Source, frame: pd.DataFrame) -> Found:
    """Revenue less all costs, over revenue, among the firms that report every cost."""
    cost = total_cost(source, frame)
    known = frame[cost > 0]
    if known.empty:
        return {}
    revenue, weight = known["_revenue"].to_numpy(), known["_weight"].to_numpy()
    values = weight * np.array([revenue - cost[cost > 0], revenue])
    profit, sales = source.resample(known["_key"].to_numpy(), values)
    return {"accounting_profit_rate": ratio(profit, sales, len(known))}


def _moved(batch: Batch, inputs: Sequence[str]) -> np.ndarray:
    """(1 + draws,) the inputs' summed mean elasticity, relative to the point estimate's."""
    terms = [f"elasticity[{name}]" for name in inputs]
    if not set(terms) <= set(batch.terms):
        return np.append(1.0, np.full(len(batch.ok) - 1, np.nan))
    total = batch.estimates[:, [batch.terms.index(term) for term in terms]].sum(axis=1)
    return np.where(batch.ok, total / total[0], np.nan)


def profit_rate(firms: Rows, inputs: Sequence[str], batch: Batch, year: int) -> Found:
    """One less returns to scale over the markup, weighted by sales."""
    returns = sum(firms[f"elasticity[{name}]"] for name in inputs)
    sums = batch.sums[:, batch.cell.served.index(year)]
    sales, inverse = (sums[:, batch.sum_names.index(f"{m}*sales")] for m in ("one", "inverse"))
    cost = firms["sales"] @ (returns / firms["used"]) * _moved(batch, inputs) * inverse / inverse[0]
    return {"profit_rate": ratio(sales - cost, sales, len(firms["_key"]))}


def markdowns(source: Source, firms: Rows, flexible: Sequence[str], batch: Batch) -> Found:
    """For each pair of flexible inputs, the ratio of their markups and Raval's correlation."""
    found = {}
    for pair in combinations(flexible, 2):
        markups = np.array([firms[f"markup[{name}]"] for name in pair])
        valid = (markups > 0).all(axis=0)
        markups, weight, count = markups[:, valid], firms["weight"][valid], int(valid.sum())
        if np.allclose(markups[0], markups[1], rtol=1e-9):
            continue  # No firm, or a method that assumes that they agree.
        bills = weight * np.array([firms[f"spending[{name}]"][valid] for name in pair])
        x, y = np.log(markups) - np.log(markups[:, :1])
        moments = weight * np.array([np.ones(count), x, y, x * x, y * y, x * y])
        values = np.vstack([bills * markups / markups[::-1], bills, moments])
        sums = source.resample(firms["_key"][valid], values)
        for at, (name, other) in enumerate((pair, pair[::-1])):
            moved = _moved(batch, [name]) / _moved(batch, [other])
            moved[~(moved > 0)] = np.nan
            found[f"markdown[{name}/{other}]"] = ratio(moved * sums[at], sums[2 + at], count)
        if count > 2:
            name = f"raval_correlation[{'/'.join(pair[::-1])}]"
            found[name] = weighted(_correlations(sums[4:]), firms["sales"][valid].sum(), count)
    return found


def _correlations(sums: np.ndarray) -> np.ndarray:
    """(1 + draws,) from the sums of 1, x, y, xx, yy and xy; NaN where either does not vary."""
    x, y, xx, yy, xy = sums[1:] / sums[0]
    variances = np.array([xx - x * x, yy - y * y])
    variances[variances < 1e-13] = np.nan
    return np.clip((xy - x * y) / np.sqrt(variances.prod(axis=0)), -1, 1)

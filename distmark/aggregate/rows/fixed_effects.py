"""Weighted least squares with firm and year effects and errors clustered by firm, on Dask.

Rows are regrouped so that each firm lies in one partition. Firm effects then come out exactly by
demeaning, year effects are dummies, and partitions hand on only small cross-products: one pass
for the coefficients, one for the firms' scores.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask import delayed
from dask.delayed import Delayed

from distmark.aggregate.run_reader import Rows, split, stack, take
from distmark.errors import DistmarkError

Subset = tuple[str, int] | None
"""The rows with one `industry` (its position) or `year`; None for all rows."""

_COLLINEAR = 1e-11


@dataclass(frozen=True)
class Design:
    """How to regress rows that have `_key`, `year`, `industry`, `weight` and `values`.

    `values` is (rows, 1 + regressors), outcome first. A row with a NaN is counted and skipped.
    """

    firm_effects: bool
    years: tuple[int, ...]
    """The years that get a dummy. Without any, there is a constant."""
    split_by: tuple[str, ...]
    """Beside the regression on all rows, there is one for each value of these columns."""


@dataclass(frozen=True)
class Fit:
    coefficients: np.ndarray
    """NaN for a regressor that the effects or earlier regressors explain."""
    errors: np.ndarray
    rows: int
    firms: int
    skipped: int
    r2_within: float
    outcome_varies: bool
    """Where it does not, as with one markup for all firms, the coefficients are exactly zero."""

    def inference(self, level: float) -> dict[str, Any]:
        """Intervals and p-values from Student's t with one degree of freedom less than firms."""
        from scipy.special import stdtr, stdtrit

        margin = stdtrit(self.firms - 1, (1 + level) / 2) * self.errors
        with np.errstate(all="ignore"):
            p_value = 2 * stdtr(self.firms - 1, -np.abs(self.coefficients / self.errors))
        return {
            "estimate": self.coefficients,
            "se": self.errors,
            "lower": self.coefficients - margin,
            "upper": self.coefficients + margin,
            "p_value": p_value if self.outcome_varies else 1.0,
            "rows": self.rows,
            "firms": self.firms,
            "skipped": self.skipped,
        }


@dataclass(frozen=True)
class _Sample:
    """A subset's rows in one partition, with firm effects taken out."""

    columns: np.ndarray
    """(rows, outcome + regressors + dummies)"""
    weight: np.ndarray
    starts: np.ndarray
    """Each firm's first row."""
    raw_squares: np.ndarray
    skipped: int


@dataclass(frozen=True)
class _Solution:
    coefficients: np.ndarray
    residual: np.ndarray
    """(columns,) gives a row's residual."""
    influence: np.ndarray
    """(columns, regressors) gives a row's effect on the coefficients for a unit residual."""
    parameters: int
    counts: np.ndarray
    """Rows, firms, and skipped rows."""
    r2_within: float
    outcome_varies: bool


def regress(blocks: Sequence[Delayed], design: Design, partitions: int) -> tuple[Delayed, Delayed]:
    """From lazy blocks of rows, a lazy `dict[Subset, Fit]` and the keys of industry switchers."""
    dealt = [delayed(_deal, nout=partitions + 1)(block, partitions) for block in blocks]
    parts = [delayed(_by_firm)(*(deal[p] for deal in dealt)) for p in range(partitions)]
    products = [delayed(partial(_products, design))(part) for part in parts]
    solutions = delayed(partial(_solve_all, design))(products, [d[partitions] for d in dealt])
    scores = [delayed(partial(_scores, design))(part, solutions) for part in parts]
    switchers = delayed(np.concatenate)([delayed(_switchers)(part) for part in parts])
    return delayed(_fits)(solutions, scores), switchers


def _switchers(rows: Rows) -> np.ndarray:
    keys = rows["_key"].astype(np.uint64)
    return np.unique(keys[1:][(keys[1:] == keys[:-1]) & (np.diff(rows["industry"]) != 0)])


def _deal(rows: Rows, partitions: int) -> list[Rows | int]:
    """The rows of each partition, then their total number."""
    owner = rows["_key"] % partitions
    return [*(take(rows, owner == partition) for partition in range(partitions)), len(owner)]


def _by_firm(*parts: Rows) -> Rows:
    rows = stack(parts)
    return take(rows, np.lexsort((rows["year"], rows["_key"])))


def _samples(design: Design, rows: Rows) -> Iterator[tuple[Subset, _Sample]]:
    yield None, _sample(design, rows, np.arange(len(rows["_key"])))
    for column in design.split_by:
        for label, members in split(rows[column]):
            yield (column, label), _sample(design, rows, members)


def _sample(design: Design, rows: Rows, members: np.ndarray) -> _Sample:
    used = members[np.isfinite(rows["values"][members]).all(axis=1)]
    sizes = np.unique(rows["_key"][used], return_counts=True)[1]
    if design.firm_effects:  # A firm seen once is fitted exactly, and would only pad the counts.
        used, sizes = used[np.repeat(sizes > 1, sizes)], sizes[sizes > 1]
    starts = np.cumsum(sizes) - sizes
    values, weight = rows["values"][used], rows["weight"][used]
    dummies = rows["year"][used, None] == design.years if design.years else np.ones((len(used), 1))
    columns = np.concatenate([values, dummies], axis=1)
    raw_squares = weight @ columns**2
    if design.firm_effects:
        totals = np.add.reduceat(weight[:, None] * columns, starts)
        columns -= np.repeat(totals / np.add.reduceat(weight, starts)[:, None], sizes, axis=0)
    return _Sample(columns, weight, starts, raw_squares, len(members) - len(used))


def _products(design: Design, rows: Rows) -> dict[Subset, tuple[np.ndarray, ...]]:
    return {
        subset: (
            sample.columns.T @ (sample.weight[:, None] * sample.columns),
            sample.raw_squares,
            np.array([len(sample.weight), len(sample.starts), sample.skipped]),
        )
        for subset, sample in _samples(design, rows)
    }


def _solve_all(
    design: Design, products: Sequence[dict[Subset, tuple[np.ndarray, ...]]], dealt: Sequence[int]
) -> dict[Subset, _Solution]:
    solutions = {}
    for subset in [None, *sorted({s for part in products for s in part if s is not None})]:
        found = [part[subset] for part in products if subset in part]
        solutions[subset] = _solve(design, *(np.sum(term, 0) for term in zip(*found, strict=True)))
    rows, _, skipped = solutions[None].counts
    if rows + skipped != sum(dealt):
        raise DistmarkError(
            f"{sum(dealt)} rows were regrouped by firm, but {rows + skipped} arrived. "
            "Check that Dask runs on one scheduler, and run the job again."
        )
    return solutions


def _solve(
    design: Design, gram: np.ndarray, raw_squares: np.ndarray, counts: np.ndarray
) -> _Solution:
    size = len(gram)
    raw_squares = raw_squares + 1e-9 * counts[0]  # The log of a markup of 1 is all rounding error.
    width = size - max(len(design.years), 1)
    effects = _independent(gram, raw_squares, [], range(width, size))
    both = _independent(gram, raw_squares, effects, range(1, width))
    inverse = np.linalg.inv(gram[np.ix_(both, both)])
    influence = np.zeros((size, size))
    influence[np.ix_(both, both)] = inverse
    residual = np.eye(size)[0] - influence @ gram[0]

    explained = gram[0, effects] @ np.linalg.solve(gram[np.ix_(effects, effects)], gram[effects, 0])
    with np.errstate(all="ignore"):
        r2_within = 1 - residual @ gram @ residual / (gram[0, 0] - explained)
    varies = 0 in _independent(gram, raw_squares, effects, range(1))
    if not varies:  # Rounding error would have coefficients, and tiny errors to go with them.
        residual, r2_within = np.zeros(size), np.nan
    coefficients = np.where(np.isin(range(1, width), both), 0.0 - residual[1:width], np.nan)
    # Firm effects lie within clusters, so together they count as one parameter.
    parameters = len(both) + design.firm_effects
    influence = influence[:, 1:width]
    return _Solution(coefficients, residual, influence, parameters, counts, r2_within, varies)


def _independent(
    gram: np.ndarray, raw_squares: np.ndarray, chosen: list[int], candidates: range
) -> list[int]:
    """`chosen`, and each candidate column that those before it do not explain."""
    for column in candidates:
        overlap = gram[chosen, column]
        explained = overlap @ np.linalg.solve(gram[np.ix_(chosen, chosen)], overlap)
        if gram[column, column] - explained > _COLLINEAR * raw_squares[column]:
            chosen = [*chosen, column]
    return chosen


def _scores(
    design: Design, rows: Rows, solutions: dict[Subset, _Solution]
) -> dict[Subset, np.ndarray]:
    """The sum over firms of their squared effect on each coefficient."""
    found = {}
    for subset, sample in _samples(design, rows):
        solution = solutions[subset]
        pull = sample.weight * (sample.columns @ solution.residual)
        by_firm = np.add.reduceat(
            pull[:, None] * (sample.columns @ solution.influence), sample.starts
        )
        found[subset] = (by_firm**2).sum(axis=0)
    return found


def _fits(
    solutions: dict[Subset, _Solution], scores: Sequence[dict[Subset, np.ndarray]]
) -> dict[Subset, Fit]:
    fits = {}
    for subset, solution in solutions.items():
        rows, firms, skipped = map(int, solution.counts)
        correction = np.nan
        if firms > 1 and rows > solution.parameters:
            correction = firms / (firms - 1) * (rows - 1) / (rows - solution.parameters)
        variance = correction * np.sum([part[subset] for part in scores if subset in part], axis=0)
        errors = np.sqrt(variance)
        fits[subset] = Fit(
            solution.coefficients,
            errors,
            rows,
            firms,
            skipped,
            solution.r2_within,
            solution.outcome_varies,
        )
    return fits

"""Regressions whose loss depends on one linear index, for a batch of draws.

All draws share the rows. A pass takes them a tile at a time, so that gradients and Hessians are
matrix products of (draws, rows) weights with the tile's columns.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distmark.kernels.compiled import twin
from distmark.kernels.conditional_cdf import logistic, softplus
from distmark.kernels.device import Array, Resident, namespace, to_device
from distmark.kernels.linalg import select
from distmark.kernels.minimise import Minimum, Surface, minimise
from distmark.kernels.outer import Outer
from distmark.kernels.powers import row_weights, tiles
from distmark.kernels.products import Columns, CrossProducts
from distmark.kernels.recent import Recent

FLOOR = 1e-50
"""An index that must be positive is raised to this, so that a row of weight zero stays finite."""
FEW_DRAWS = 16
"""So few do not repay summing the rows by firm."""
SHRINK = 1e-4
"""A penalty on the squared index, which keeps a logit finite where its classes separate."""


class Loss(NamedTuple):
    """A loss and its first two derivatives in the index, each (draws, rows)."""

    value: Array
    slope: Array
    bend: Callable[[], Array]


def log_gap(coefficients: Array, basis: Array, target: Array) -> Array:
    """(draws, rows) log index less `target`; finite even where the index is negative."""
    xp, index = namespace(basis), coefficients @ basis
    if compiled := twin("shares", index, 3e-9 * index.size):
        compiled.log_gap(index, np.ascontiguousarray(target), FLOOR)
        return index
    return xp.log(xp.maximum(index, FLOOR)) - target


def log_squares(index: Array, target: Array) -> Loss:
    """Half the square of `target` - log `index`; prohibitive where the index is not positive."""
    xp = namespace(index)
    safe = xp.maximum(index, FLOOR)
    residual = xp.log(safe)
    residual -= target
    value = 0.5 * residual
    value *= residual
    value += (safe - index) / FLOOR
    return Loss(value, residual / safe, lambda: (1 - residual) / (safe * safe))


def logit(index: Array, target: Array) -> Loss:
    """Minus the log likelihood of a `target` of 0 or 1."""
    chance = logistic(index)
    value = softplus(index) + (SHRINK / 2 * index - target) * index
    return Loss(value, chance - target + SHRINK * index, lambda: chance * (1 - chance) + SHRINK)


class IndexRegression:
    """Minimise the weighted mean of loss(coefficients' basis, target) over rows.

    `basis` (terms, rows) should be orthonormal. `firm` and `weight` (rows,) are each row's firm
    number and survey weight.
    """

    def __init__(
        self,
        loss: Callable[[Array, Array], Loss],
        basis: np.ndarray,
        target: np.ndarray,
        firm: np.ndarray,
        weight: np.ndarray,
    ) -> None:
        self._loss, self.basis = loss, Resident(basis)
        self._target, self._firm = Resident(target), Resident(firm)
        self._weight = Resident(weight / weight.sum())
        self._outer = Outer(len(basis))
        self._by_firm: tuple[np.ndarray, Resident, CrossProducts] | None = None

    def constant(self, level: float) -> np.ndarray:
        """(1, terms) the coefficients of an index that is `level` in every row."""
        return level * self.basis.host.mean(axis=1)[None]

    def fit(self, counts: Array, start: Array, radius: float) -> Minimum:
        """For firm counts (draws, firms), from one `start` (1, terms) on the host."""
        xp, recent = namespace(counts), Recent()
        starts = xp.repeat(to_device(start, counts), counts.shape[0], axis=0)

        def objective(coefficients: Array, index: Array) -> Surface:
            curved = recent.stale(coefficients, index)
            if coefficients is starts and counts.shape[0] > FEW_DRAWS:
                criterion, gradient, hessian = self._at_start(start, counts)
            else:
                criterion, gradient, hessian = self._pass(
                    coefficients, select(counts, index), curved
                )
            return Surface(criterion, gradient, recent.merge(hessian))

        return minimise(objective, starts, radius, exact=True)

    def _at_start(self, start: np.ndarray, counts: Array) -> Surface:
        """All draws begin at the same place, where each firm's part is summed once for them all."""
        if self._by_firm is None or not np.array_equal(self._by_firm[0], start):
            basis, firm, weight = self.basis.host, self._firm.host, self._weight.host
            loss = self._loss(start @ basis, self._target.host)
            value, slope, bend = (weight * v[0] for v in (loss.value, loss.slope, loss.bend()))
            columns = Resident(np.ascontiguousarray(basis.T))
            sums = [np.bincount(firm, part, counts.shape[1]) for part in (value, *(slope * basis))]
            hessians = CrossProducts([Columns(columns)], [], firm, counts.shape[1], bend)
            self._by_firm = start, Resident(np.array(sums).T), hessians
        xp, (_, sums_on, hessians) = namespace(counts), self._by_firm
        totals = xp.astype(counts, xp.float64) @ sums_on.on(counts)
        return Surface(totals[:, 0], totals[:, 1:], hessians(counts))

    def _pass(self, coefficients: Array, counts: Array, curved: bool) -> Surface:
        """One pass over the rows; without the Hessian unless `curved`."""
        basis, criterion, gradient, products = self.basis.on(counts), 0.0, 0.0, 0.0
        for rows in tiles(basis.shape[1], max(counts.shape[0], 2 * basis.shape[0]), counts):
            columns = basis[:, rows]
            loss = self._weighted(counts, coefficients @ columns, rows)
            criterion += loss.value
            gradient += loss.slope @ columns.mT
            if curved:
                products += self._outer(loss.bend(), columns)
        return Surface(criterion, gradient, self._outer.unpack(products) if curved else None)

    def _weighted(self, counts: Array, index: Array, rows: slice) -> Loss:
        """The loss times the rows' weights, with its value summed over them."""
        firm, weight, target = (
            v.on(counts)[rows] for v in (self._firm, self._weight, self._target)
        )
        weights = row_weights(counts, firm, weight)
        if self._loss is log_squares and (compiled := twin("shares", index, 8e-9 * index.size)):
            value = np.empty(len(index))
            compiled.log_squares(weights, index, target, FLOOR, value)
            return Loss(value, index, lambda: weights)
        loss = self._loss(index, target)
        value = namespace(counts).vecdot(weights, loss.value)
        return Loss(value, weights * loss.slope, lambda: weights * loss.bend())

"""Regressions whose loss depends on one linear index, for a batch of draws.

All draws share the rows. A pass takes them a tile at a time, so that gradients and Hessians are
matrix products of (draws, rows) weights with the tile's columns.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distmark.kernels.device import Array, Resident, namespace, pieces, tile
from distmark.kernels.linalg import select
from distmark.kernels.minimise import Minimum, Surface, minimise
from distmark.kernels.outer import Outer
from distmark.kernels.recent import Recent

FLOOR = 1e-50
"""An index that must be positive is raised to this, so that a row of weight zero stays finite."""
SHRINK = 1e-4
"""A penalty on the squared index, which keeps a logit finite where its classes separate."""


class Loss(NamedTuple):
    """A loss and its first two derivatives in the index, each (draws, rows)."""

    value: Array
    slope: Array
    bend: Callable[[], Array]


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


def logistic(index: Array) -> Array:
    return (1 + namespace(index).tanh(index / 2)) / 2


def logit(index: Array, target: Array) -> Loss:
    """Minus the log likelihood of a `target` of 0 or 1."""
    xp, chance = namespace(index), logistic(index)
    softplus = xp.maximum(index, 0.0) + xp.log1p(xp.exp(-xp.abs(index)))
    value = softplus + (SHRINK / 2 * index - target) * index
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

    def constant(self, level: float) -> np.ndarray:
        """(1, terms) the coefficients of an index that is `level` in every row."""
        return level * self.basis.host.mean(axis=1)[None]

    def fit(self, counts: Array, start: Array, radius: float) -> Minimum:
        """For firm counts (draws, firms), from one `start` (1, terms)."""
        recent = Recent()

        def objective(coefficients: Array, index: Array) -> Surface:
            curved = recent.stale(coefficients, index)
            criterion, gradient, hessian = self._pass(coefficients, select(counts, index), curved)
            return Surface(criterion, gradient, recent.merge(hessian))

        starts = namespace(counts).repeat(start, counts.shape[0], axis=0)
        return minimise(objective, starts, radius, exact=True)

    def _pass(self, coefficients: Array, counts: Array, curved: bool) -> Surface:
        """One pass over the rows; without the Hessian unless `curved`."""
        xp, (draws, terms) = namespace(counts), coefficients.shape
        basis, firm = self.basis.on(counts), self._firm.on(counts)
        criterion = gradient = products = 0.0
        for rows in pieces(0, basis.shape[1], tile(counts) // max(2 * draws, 4 * terms)):
            weights = xp.astype(xp.take(counts, firm[rows], axis=1), xp.float64)
            weights *= self._weight.on(counts)[rows]
            columns = basis[:, rows]
            loss = self._loss(coefficients @ columns, self._target.on(counts)[rows])
            criterion += xp.vecdot(weights, loss.value)
            gradient += (weights * loss.slope) @ columns.mT
            if curved:
                products += self._outer(weights * loss.bend(), columns)
        return Surface(criterion, gradient, self._outer.unpack(products) if curved else None)

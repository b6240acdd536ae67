"""The moments of `PolynomialMoments` where draws differ only in their outcome and their weights.

The terms are then shared by all draws, and are their own instruments. Every sum over rows is a
matrix product of (draws, rows) weights with a tile of the terms. Fitting the law in a pass of its
own keeps those products narrow, which pays where the terms are many.
"""

from collections.abc import Iterator
from typing import NamedTuple

from distmark.kernels.device import Array, namespace, pieces, tile
from distmark.kernels.linalg import apply, join, select, solve_normal, whitener
from distmark.kernels.minimise import Surface
from distmark.kernels.outer import cross
from distmark.kernels.recent import Recent

ALMOST_ROOT = 1e-6
"""Moments this small are a step from a root. Elsewhere the search needs exact derivatives."""


class _Law(NamedTuple):
    """The law of motion. Its regressors are the shifts, then powers of the lag."""

    gram: Array
    """(draws, regressors, regressors)"""
    with_known: Array
    """(draws, regressors, shifts + k) their products with the known columns."""
    coefficients: Array
    """(draws, regressors)"""


class SharedMoments:
    """`now`, `before` and `weights` are (draws, pairs), where `draws` may be 1.

    `known` (shifts + k, pairs) holds the shifts, the constant first, and then this year's terms;
    `lagged` (k, pairs) holds last year's.
    """

    def __init__(
        self, now: Array, before: Array, weights: Array, known: Array, lagged: Array, degree: int
    ) -> None:
        self._now, self._before, self._weights = now, before, weights
        self._known, self._lagged, self._degree = known, lagged, degree
        self._shifts = known.shape[0] - lagged.shape[0]
        self._gram = self._with_outcome = 0.0
        for rows in self._tiles(weights.shape[0]):
            self._gram += cross(weights[:, rows], known[:, rows], known[:, rows])
            self._with_outcome += (weights[:, rows] * now[:, rows]) @ known[:, rows].mT
        self._whiten, self._recent = whitener(self._gram), Recent()

    def _tiles(self, draws: int) -> list[slice]:
        return pieces(0, self._known.shape[1], tile(self._known) // max(2 * draws, 16))

    def _rows(
        self, theta: Array, index: Array | None
    ) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Tiles of rows, with their weights, outcome and last year's productivity."""
        if index is not None and index.shape[0] == self._now.shape[0]:
            index = None  # Every draw, in order.
        for rows in self._tiles(theta.shape[0]):
            stacks = (self._weights, self._now, self._before)
            weights, now, before = (select(stack[:, rows], index) for stack in stacks)
            yield rows, weights, now, before - theta @ self._lagged[:, rows]

    def _law(self, theta: Array, index: Array | None) -> _Law:
        xp, s, degree = namespace(theta), self._shifts, self._degree
        sums: Array = 0.0
        with_known = with_outcome = 0.0
        for rows, weights, now, lag in self._rows(theta, index):
            powers = [weights * lag]
            for _ in range(2 * degree - 2):
                powers.append(powers[-1] * lag)
            known = self._known[:, rows].mT
            with_known += xp.stack([power @ known for power in powers[:degree]], axis=1)
            with_outcome += xp.stack([xp.vecdot(power, now) for power in powers[:degree]], axis=1)
            sums += xp.stack([xp.vecdot(power, lag) for power in powers], axis=1)
        among = xp.stack([sums[:, first : first + degree] for first in range(degree)], axis=1)
        both = join([select(self._gram, index)[:, :s, :], with_known], axis=1)
        gram = join([both[:, :, :s], join([both[:, s:, :s].mT, among], axis=1)], axis=2)
        outcome = select(self._with_outcome, index)[:, :s, None]
        target = join([outcome, xp.expand_dims(with_outcome, axis=2)], axis=1)
        coefficients = solve_normal(gram, target - both[:, :, s:] @ theta[:, :, None])
        return _Law(gram, both, coefficients[:, :, 0])

    def persistence(self, theta: Array) -> Array:
        """(draws,) the mean slope of the law of motion, which is rho for an AR(1)."""
        law, s = self._law(theta, None), self._shifts
        higher = range(1, self._degree)
        bends = ((j + 1) * law.coefficients[:, s + j] * law.gram[:, 0, s + j - 1] for j in higher)
        return sum(bends, start=law.coefficients[:, s])

    def _through_lag(self, theta: Array, index: Array, law: Array) -> tuple[Array, Array]:
        """How theta, by moving last year's productivity, moves the innovation's products with the
        known columns (draws, shifts + k, k) and with the powers (draws, degree, k)."""
        xp, s, degree = namespace(theta), self._shifts, self._degree
        linear = xp.concat([law[:, :s], theta], axis=1)
        on_known = on_powers = 0.0
        for rows, weights, now, lag in self._rows(theta, index):
            known, lagged = self._known[:, rows], self._lagged[:, rows]
            # Horner's rule gives the law's polynomial and its slope together.
            slope = law[:, -1:]
            value = slope * lag
            for j in range(degree - 2, -1, -1):
                value += law[:, s + j, None]
                slope = slope * lag + value
                value *= lag
            innovation, slope = weights * (now - linear @ known - value), weights * slope
            on_known += cross(slope, known, lagged)
            # Power j has the derivative lag^(j - 1) (slope lag - j innovation).
            parts, slope = [], slope * lag
            for j in range(degree):
                slope -= innovation
                parts.append(slope @ lagged.mT)
                if j + 1 < degree:
                    slope, innovation = slope * lag, innovation * lag
            on_powers += xp.stack(parts, axis=1)
        return on_known, on_powers

    def __call__(self, theta: Array, index: Array) -> Surface:
        xp, s, law = namespace(theta), self._shifts, self._law(theta, index)
        terms, whiten = select(self._gram, index)[:, :, s:], select(self._whiten, index)
        explained = apply(terms, theta) + apply(law.with_known.mT, law.coefficients)
        moments = apply(whiten, select(self._with_outcome, index) - explained)
        jacobian = None
        if self._recent.stale(theta, index, xp.max(xp.abs(moments), axis=1) < ALMOST_ROOT):
            on_known, on_powers = self._through_lag(theta, index, law.coefficients)
            push = xp.concat([on_known[:, :s, :], on_powers], axis=1) - law.with_known[:, :, s:]
            jacobian = whiten @ (
                on_known - terms - law.with_known.mT @ solve_normal(law.gram, push)
            )
        return Surface.of(moments, self._recent.merge(jacobian))

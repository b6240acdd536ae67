"""Moments of productivity that follows a polynomial in its own lag. These need the rows."""

from typing import NamedTuple

from distmark.kernels.ar1 import contrast
from distmark.kernels.device import Array, namespace, to_device
from distmark.kernels.linalg import apply, join, select, solve_normal, whitener
from distmark.kernels.minimise import Surface


class Motion(NamedTuple):
    """The fitted law of motion of productivity."""

    regressors: Array
    """(draws, shifts + degree, pairs) the shifts, then powers of last year's productivity."""
    weighted: Array
    """The regressors times the weights."""
    gram: Array
    """(draws, shifts + degree, shifts + degree)"""
    innovation: Array
    """(draws, 1, pairs)"""
    slope: Array
    """(draws, 1, pairs) the derivative of expected productivity in last year's."""


class PolynomialMoments:
    """Instruments times the innovation, with the law of motion fitted by least squares.

    Shapes: `now` and `before` (draws, 1 + k, pairs) hold [outcome, terms], best centred; `shifts`
    (shifts, pairs) begin with the constant; `instruments` (draws, m, pairs); `weights`
    (draws, pairs) add up to one. Any `draws` may be 1.
    """

    def __init__(
        self,
        now: Array,
        before: Array,
        shifts: Array,
        instruments: Array,
        weights: Array,
        degree: int,
    ) -> None:
        self._now, self._before, self._shifts, self._degree = now, before, shifts, degree
        self._weights = weights[:, None, :]
        instruments = join([shifts, instruments], axis=1)
        weighted = instruments * self._weights
        self._instruments = whitener(weighted @ instruments.mT) @ weighted
        self._orders = to_device([[float(order)] for order in range(1, degree + 1)], weights)

    def motion(self, theta: Array, index: Array | None) -> Motion:
        shifts = self._shifts.shape[0]
        u = contrast(theta)[:, None, :]
        productivity = u @ select(self._now, index)
        powers = [u @ select(self._before, index)]
        for _ in range(1, self._degree):
            powers.append(powers[-1] * powers[0])
        regressors = join([self._shifts, *powers], axis=1)
        weighted = regressors * select(self._weights, index)
        gram = weighted @ regressors.mT
        law = solve_normal(gram, weighted @ productivity.mT)
        productivity -= law.mT @ regressors
        slopes = (law[:, shifts:, :] * self._orders).mT
        slope = slopes[:, :, 1:] @ regressors[:, shifts:-1, :] + slopes[:, :, :1]
        return Motion(regressors, weighted, gram, productivity, slope)

    def persistence(self, theta: Array) -> Array:
        """(draws,) the mean slope of the law of motion, which is rho for an AR(1)."""
        return (self.motion(theta, None).slope @ self._weights.mT)[:, 0, 0]

    def __call__(self, theta: Array, index: Array) -> Surface:
        xp, shifts = namespace(theta), self._shifts.shape[0]
        motion = self.motion(theta, index)
        instruments, lagged = (
            select(self._instruments, index),
            select(self._before, index)[:, 1:, :],
        )
        # How the innovation moves with theta while the law of motion stands still ...
        direct = motion.slope * lagged
        direct -= select(self._now, index)[:, 1:, :]
        # ... and how the law moves, through its residual and through its regressors.
        lower = xp.concat([motion.weighted[:, :1, :], motion.weighted[:, shifts:-1, :]], axis=1)
        lower *= motion.innovation
        bend = (lower @ lagged.mT) * self._orders
        push = motion.weighted @ direct.mT
        push = xp.concat([push[:, :shifts, :], push[:, shifts:, :] - bend], axis=1)
        refit = (instruments @ motion.regressors.mT) @ solve_normal(motion.gram, push)
        moments = apply(instruments, motion.innovation[:, 0, :])
        return Surface.of(moments, instruments @ direct.mT - refit)

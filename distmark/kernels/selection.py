"""Olley and Pakes's second stage: productivity's law of motion among the firms that survive."""

from typing import NamedTuple

from distmark.kernels.ar1 import contrast
from distmark.kernels.device import Array, namespace
from distmark.kernels.linalg import join, select, solve_normal, whitener
from distmark.kernels.minimise import Surface

EXIT_DEGREE = 3
"""Of the terms that hold the chance of exit."""


class _Law(NamedTuple):
    regressors: Array
    """(draws, terms, pairs) net of the shifts, and times the root of the weights."""
    bends: Array
    """(draws, terms, pairs) the terms' derivatives in last year's productivity; unweighted."""
    gram: Array
    innovation: Array
    """(draws, 1, pairs)"""
    slope: Array
    """(draws, 1, pairs) of expected productivity in last year's; unweighted."""


class SurvivorResiduals:
    """Innovation plus output shock, with the law of motion fitted by least squares.

    The law is a polynomial in last year's productivity and, if given, in `leaving`, the chance that
    the firm would exit. The criterion is the sum of squares, or with `instruments` the moments.
    `now` and `before` (draws, 1 + k, pairs) hold [outcome, terms]. `shifts` (shifts, pairs) are the
    constant and dummies that do not overlap. `instruments` is
    (draws, m, pairs), `weights` (draws, pairs), and the last two (draws, 1, pairs).
    """

    def __init__(
        self,
        now: Array,
        before: Array,
        shifts: Array,
        instruments: Array | None,
        weights: Array,
        degree: int,
        shock: Array,
        leaving: Array | None,
    ) -> None:
        xp = namespace(weights)
        self._root = root = xp.sqrt(weights)[:, None, :]
        self._before, self._weights = before, weights[:, None, :]
        self._shock, self._leaving = shock * root, leaving
        # As dummies that do not overlap, the shifts are taken out by subtracting means.
        first = shifts[:1, :] - xp.sum(shifts[1:, :], axis=0, keepdims=True)
        self._groups = xp.concat([first, shifts[1:, :]], axis=0)
        self._sizes = xp.maximum(weights @ self._groups.mT, 1e-300)[:, None, :]
        self._now = self._net(now, None)
        self._exponents = [(own, 0) for own in range(1, degree + 1)]
        if leaving is not None:
            chances = range(1, EXIT_DEGREE + 1)
            self._exponents += [(a, b) for b in chances for a in range(EXIT_DEGREE + 1 - b)]
        self._instruments = None
        if instruments is not None:
            rooted = join([shifts, instruments], axis=1) * root
            self._instruments = whitener(rooted @ rooted.mT) @ rooted

    def _net(self, values: Array, index: Array | None) -> Array:
        """`values` (draws, columns, pairs) net of the shifts, times the root of the weights."""
        xp, root = namespace(values), select(self._root, index)
        weighted = values * select(self._weights, index)
        shape, flat = (*weighted.shape[:2], -1), (-1, weighted.shape[2])
        means = xp.reshape(xp.reshape(weighted, flat) @ self._groups.mT, shape)
        means = xp.reshape(means / select(self._sizes, index), (-1, means.shape[2]))
        net = xp.reshape(-means @ self._groups, shape)
        net += values
        net *= root
        return net

    def _law(self, theta: Array, index: Array | None) -> _Law:
        xp, u = namespace(theta), contrast(theta)[:, None, :]
        lag = u @ select(self._before, index)
        terms = {(0, 0): xp.ones_like(lag)}
        for a, b in self._exponents:
            terms[a, b] = (
                terms[a - 1, b] * lag if a else terms[0, b - 1] * select(self._leaving, index)
            )
        values = xp.concat([terms[at] for at in self._exponents], axis=1)
        bends = xp.concat([a * terms[max(a - 1, 0), b] for a, b in self._exponents], axis=1)
        regressors = self._net(values, index)
        productivity, gram = u @ select(self._now, index), regressors @ regressors.mT
        law = solve_normal(gram, regressors @ productivity.mT).mT
        return _Law(regressors, bends, gram, productivity - law @ regressors, law @ bends)

    def persistence(self, theta: Array) -> Array:
        """(draws,) the mean slope of the law of motion, which is rho for an AR(1)."""
        return (self._law(theta, None).slope @ (self._root**2).mT)[:, 0, 0]

    def __call__(self, theta: Array, index: Array | None) -> Surface:
        if index is not None and index.shape[0] == self._root.shape[0]:
            index = None  # Every draw, in order, so nothing need be copied.
        law, lagged = self._law(theta, index), select(self._before, index)[:, 1:, :]
        direct = self._net(law.slope * lagged, index) - select(self._now, index)[:, 1:, :]
        # Theta also moves the fitted law, through its target and through its regressors.
        bent = law.bends @ (lagged * (law.innovation * select(self._root, index))).mT
        refit = solve_normal(law.gram, law.regressors @ direct.mT - bent)
        residuals = law.innovation + select(self._shock, index)
        jacobian = direct - refit.mT @ law.regressors
        if self._instruments is not None:
            instruments = select(self._instruments, index).mT
            residuals, jacobian = residuals @ instruments, jacobian @ instruments
        return Surface.of(residuals[:, 0, :], jacobian.mT)

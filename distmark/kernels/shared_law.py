"""The moments of `PolynomialMoments` where draws differ only in their outcome and their weights.

The terms are then shared by all draws, and are their own instruments. Fitting the law in a pass of
its own keeps the products with the terms narrow, which pays where the terms are many.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from distmark.kernels.compiled import twin
from distmark.kernels.device import Array, namespace
from distmark.kernels.linalg import apply, join, select, solve_normal, whitener
from distmark.kernels.linear import Linear, multiplied
from distmark.kernels.minimise import Surface
from distmark.kernels.outer import cross
from distmark.kernels.powers import PowerSums, by_shift, row_weights
from distmark.kernels.recent import LastRho, Recent

ALMOST_ROOT = 1e-6
"""Moments this small are a step from a root. Elsewhere the search needs exact derivatives."""
LAG, NOW = range(2)


class Tile(NamedTuple):
    """n pairs of the `year` of this number."""

    year: int
    firm: Array
    weight: Array
    now: Array
    """(draws or 1, n) the outcome, as is `before` last year's."""
    before: Array
    terms: Array
    """(1 + k, n) the constant, then this year's terms."""
    lagged: Array
    """(k, n) last year's."""


class _Law(NamedTuple):
    """The law of motion. Its regressors are the shifts, then powers of the lag."""

    gram: Array
    """(draws, regressors, regressors)"""
    with_known: Array
    """(draws, regressors, shifts + k) their products with the known columns."""
    coefficients: Array
    """(draws, regressors)"""


class SharedMoments:
    """`counts` are (draws, firms), and `gram` (draws, shifts + k, shifts + k) holds the weighted
    products of the known columns: the shifts, the constant first, then the terms. `draws` may be 1.
    """

    def __init__(self, tiles: Sequence[Tile], counts: Array, gram: Array, degree: int) -> None:
        self._tiles, self._counts, self._degree = tiles, counts, degree
        wide = tiles[0].terms.shape[0]
        self._shifts, self._total = gram.shape[1] - wide + 1, gram[:, :1, :1]
        self._gram = gram / self._total
        self._whiten, self._recent = whitener(self._gram), Recent()
        widths = {(LAG,) * j: 1 for j in range(1, 2 * degree + 1)} | {(): 0}
        for j in range(1, degree + 1):
            widths |= {(LAG,) * j: wide, (*(LAG,) * j, NOW): 1}
        self._powers, outcome = PowerSums(widths), PowerSums({(): 0, (0,): wide})
        sums = [outcome(counts, t.firm, t.weight, [t.now], t.terms) for t in tiles]
        self._last = LastRho()
        self._with_outcome = self._known(self._by_shift(sums, None))

    def _by_shift(self, sums: list[Array], index: Array | None) -> Array:
        """(draws, shifts, n) means, from each tile's sums (draws, n)."""
        years: dict[int, Array] = {}
        for tile, part in zip(self._tiles, sums, strict=True):
            years[tile.year] = years.get(tile.year, 0.0) + part
        return by_shift(list(years.values()), self._shifts > 1) / select(self._total, index)

    def _known(self, sums: Array) -> Array:
        """(draws, shifts + k) from products with a tile's `terms`, (draws, shifts, 1 + k)."""
        return namespace(sums).concat([sums[:, :, 0], sums[:, 0, 1:]], axis=1)

    def _rows(
        self, theta: Array, index: Array | None
    ) -> Iterator[tuple[Tile, Array, Array, Linear]]:
        """Each tile, with the draws' counts, outcome and last year's productivity."""
        xp = namespace(theta)
        if index is not None and index.shape[0] == self._counts.shape[0]:
            index = None  # Every draw, in order.
        counts = select(self._counts, index)
        if counts.shape[0] < theta.shape[0]:
            counts = xp.repeat(counts, theta.shape[0], axis=0)
        for tile in self._tiles:
            lag = Linear(-theta, tile.lagged, select(tile.before, index))
            yield tile, counts, select(tile.now, index), lag

    def _law(self, theta: Array, index: Array | None) -> _Law:
        xp, s, orders = namespace(theta), self._shifts, range(1, self._degree + 1)
        sums = [
            self._powers(counts, t.firm, t.weight, [lag, now], t.terms)
            for t, counts, now, lag in self._rows(theta, index)
        ]
        found = self._powers.split(self._by_shift(sums, index))
        with_known = xp.stack([self._known(found[(LAG,) * j]) for j in orders], axis=1)
        among = [[found[(LAG,) * (i + j)][:, :1, :1] for j in orders] for i in orders]
        square = xp.concat([xp.concat(row, axis=2) for row in among], axis=1)
        both = join([select(self._gram, index)[:, :s, :], with_known], axis=1)
        gram = join([both[:, :, :s], join([both[:, s:, :s].mT, square], axis=1)], axis=2)
        outcome = [found[(*(LAG,) * j, NOW)][:, :1, :] for j in orders]
        target = join([select(self._with_outcome, index)[:, :s, None], *outcome], axis=1)
        coefficients = solve_normal(gram, target - both[:, :, s:] @ theta[:, :, None])
        return _Law(gram, both, coefficients[:, :, 0])

    def _mean_slopes(self, law: _Law) -> Array:
        """(draws, degree) the means of the powers' derivatives in the lag."""
        xp, s = namespace(law.gram), self._shifts
        means = [
            law.gram[:, 0, 0],
            *((j + 2) * law.gram[:, 0, s + j] for j in range(self._degree - 1)),
        ]
        return xp.stack(means, axis=1)

    def _rho(self, law: _Law) -> Array:
        xp = namespace(law.gram)
        return xp.vecdot(law.coefficients[:, self._shifts :], self._mean_slopes(law))

    def persistence(self, theta: Array) -> Array:
        """(draws,) the mean slope of the law of motion, which is rho for an AR(1)."""
        if self._last.noted is None:
            return self._rho(self._law(theta, None))
        return self._last.at(theta)

    def _through_lag(self, theta: Array, index: Array, law: Array) -> tuple[Array, Array, Array]:
        """How theta, by moving last year's productivity, moves the innovation's products with the
        known columns (draws, shifts + k, k) and with the powers (draws, degree, k); and how much
        it lowers the law's mean slope (draws, 1, k)."""
        xp, s, (draws, k), sums = namespace(theta), self._shifts, theta.shape, []
        for t, counts, now, lag in self._rows(theta, index):
            level = law[:, :1] + law[:, t.year : t.year + 1] if 0 < t.year < s else law[:, :1]
            rest = multiplied(Linear(xp.concat([-level, -theta], axis=1), t.terms, now))
            parts = _slopes(counts, t, multiplied(lag), rest, law[:, s:])
            on_known = xp.reshape(cross(parts[0, ...], t.terms, t.lagged), (draws, -1))
            on_powers = [parts[j + 1, ...] @ t.lagged.mT for j in range(self._degree + 1)]
            sums.append(xp.concat([on_known, *on_powers], axis=1))
        means = xp.reshape(self._by_shift(sums, index), (draws, s, -1, k))
        on_known = xp.concat([means[:, :, 0, :], means[:, 0, 1 : 1 + k, :]], axis=1)
        return on_known, means[:, 0, 1 + k : -1, :], means[:, 0, -1:, :]

    def __call__(self, theta: Array, index: Array) -> Surface:
        xp, s, law = namespace(theta), self._shifts, self._law(theta, index)
        terms, whiten = select(self._gram, index)[:, :, s:], select(self._whiten, index)
        explained = apply(terms, theta) + apply(law.with_known.mT, law.coefficients)
        moments = apply(whiten, select(self._with_outcome, index) - explained)
        derivatives = None
        if self._recent.stale(theta, index, xp.max(xp.abs(moments), axis=1) < ALMOST_ROOT):
            on_known, on_powers, on_slope = self._through_lag(theta, index, law.coefficients)
            push = xp.concat([on_known[:, :s, :], on_powers], axis=1) - law.with_known[:, :, s:]
            refit = solve_normal(law.gram, push)
            jacobian = whiten @ (on_known - terms - law.with_known.mT @ refit)
            of_rho = self._mean_slopes(law)[:, None, :] @ refit[:, s:, :] - on_slope
            derivatives = xp.concat([jacobian, of_rho], axis=1)
        derivatives = self._recent.merge(derivatives)
        self._last.note(index, self._rho(law), derivatives[:, -1, :], theta)
        return Surface.of(moments, derivatives[:, :-1, :])


def _slopes(counts: Array, tile: Tile, lag: Array, rest: Array, law: Array) -> Array:
    """(2 + degree, draws, n) weighted: the slope of the `law` (draws, degree) in the lag, then
    lag^(j - 1) (slope x lag - j x innovation) for each power j, then the slope's own slope.
    The innovation is `rest` less the law."""
    xp, degree = namespace(lag), law.shape[1]
    weights = row_weights(counts, tile.firm, tile.weight)
    if compiled := twin("shares", lag, 8e-9 * lag.size):
        parts = np.empty((5, *lag.shape))
        compiled.law_slopes(
            weights, lag, rest, np.pad(law, ((0, 0), (0, 3 - degree))), degree, parts
        )
        return parts
    # Horner's rule gives the law's polynomial and its slope together.
    slope = law[:, -1:]
    value = slope * lag
    for j in range(degree - 2, -1, -1):
        value += law[:, j, None]
        slope = slope * lag + value
        value *= lag
    innovation, found = weights * (rest - value), [weights * slope]
    slope = found[0] * lag
    for _ in range(degree):
        found.append(slope - innovation)
        slope, innovation = found[-1] * lag, innovation * lag
    bends = (j * (j + 1) * law[:, j, None] * lag ** (j - 1) for j in range(1, degree))
    return xp.stack([*found, weights * sum(bends, start=0.0)])

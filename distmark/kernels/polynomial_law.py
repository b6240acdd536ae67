"""Moments of productivity that follows a polynomial in its own lag.

These do not compress, so each evaluation passes over the pairs of consecutive years, a tile at a
time. With L for last year's productivity, everything that the moments and their derivatives need is
a sum of weight x L^j x column, where the columns are data. Each such sum is one matrix product for
all draws, and no draws x pairs array is ever held whole.
"""

from collections.abc import Callable
from typing import NamedTuple

from distmark.kernels.device import Array, namespace, pieces, tile, to_device
from distmark.kernels.linalg import apply, select, solve_normal, update, whitener
from distmark.kernels.minimise import Surface


class Tile(NamedTuple):
    """Some pairs. What varies by draw is (pairs, draws); data is (pairs, columns)."""

    weights: Array
    productivity: Array
    """Best centred, as is `lag`."""
    lag: Array
    fit: Array | None
    """One more instrument, which varies by draw."""
    known: Array
    """The shifts of the law of motion, the constant first, and then the instruments."""
    terms: Array
    """The technology's terms; productivity falls by them as their coefficients rise."""
    lagged: Array


Tiles = Callable[[Array, Array], Callable[[slice], Tile]]
"""From parameters (draws, k) and the draws' places, to the function that makes their tiles."""


class _Sums(NamedTuple):
    """Products with the instruments, which are [known, fit, L, ..., L^degree]."""

    powers: Array
    """(draws, instruments, degree) x L^j, from j = 1."""
    productivity: Array
    """(draws, instruments)"""
    lagged: Array
    """(draws, instruments, degree, terms) x L^j x last year's terms, from j = 0."""
    own_terms: Array
    """(draws, degree, terms) the powers alone x this year's terms."""
    bends: Array
    """(draws, degree, terms) productivity x L^j x last year's terms, from j = 0."""


def _outer(left: Array, right: Array) -> Array:
    """(pairs, a x b) from (pairs, a) and (pairs, b)."""
    return namespace(left).reshape(left[:, :, None] * right[:, None, :], (left.shape[0], -1))


class PolynomialMoments:
    """Instruments times the innovation, with the law of motion fitted by least squares.

    `free` (draws or 1, terms, k) says how the terms' coefficients move with the parameters, and
    `start` (draws, k) is any value of those.
    """

    def __init__(
        self, tiles: Tiles, pairs: int, shifts: int, degree: int, free: Array, start: Array
    ) -> None:
        self._tiles, self._pairs, self._shifts, self._degree = tiles, pairs, shifts, degree
        self._free = free
        self._orders = to_device([float(order) for order in range(1, degree + 1)], start)
        self._all = namespace(start).arange(start.shape[0], device=start.device)
        self._fixed = self._sum_fixed(start)
        """(draws, known + fit, known + fit + terms) the sums that no parameter moves."""
        self._last = namespace(start).concat([start[:, :1], start, start], axis=1)
        self._total = self._fixed[:, :1, :1]
        self._whiten = whitener(self._fixed[:, :, : self._fixed.shape[1]] * self._total)

    def _pass(self, theta: Array, index: Array, add: Callable[[Tile], list[Array]]) -> list[Array]:
        make, totals = self._tiles(theta, index), None
        for rows in pieces(0, self._pairs, tile(theta) // max(2 * theta.shape[0], 16)):
            parts = add(make(rows))
            totals = [a + b for a, b in zip(totals, parts, strict=True)] if totals else parts
        return totals or []

    def _sum_fixed(self, start: Array) -> Array:
        xp = namespace(start)

        def add(t: Tile) -> list[Array]:
            columns = xp.concat([t.known, t.terms], axis=1)
            plain = t.weights.mT @ _outer(t.known, columns)
            sums = [xp.reshape(plain, (-1, t.known.shape[1], columns.shape[1]))]
            if t.fit is not None:
                weighted = t.weights * t.fit
                sums += [weighted.mT @ columns, xp.sum(weighted * t.fit, axis=0)]
            return sums

        plain, *of_fit = self._pass(start, self._all, add)
        if not of_fit:
            return plain
        (cross, square), known = of_fit, plain.shape[1]
        rows = xp.concat([plain, cross[:, None, :]], axis=1)
        column = xp.concat([cross[:, :known], square[:, None]], axis=1)[:, :, None]
        return xp.concat([rows[:, :, :known], column, rows[:, :, known:]], axis=2)

    def _add(self, t: Tile) -> list[Array]:
        """A tile's sums, each (products, draws, columns)."""
        xp, degree = namespace(t.lag), self._degree
        narrow = xp.concat([t.known[:, :1], t.lagged], axis=1)
        wide = xp.concat([_outer(t.known, narrow), t.terms], axis=1)
        powers = [t.weights]
        for _ in range(2 * degree):
            powers.append(powers[-1] * t.lag)
        mixed = [power * t.productivity for power in powers[: degree + 1]]
        fitted = [] if t.fit is None else [p * t.fit for p in (*powers[: degree + 1], mixed[0])]
        groups = ((*powers[: degree + 1], mixed[0]), (*powers[degree + 1 :], *mixed[1:], *fitted))
        return [
            xp.stack([columns.mT @ values for values in group]).mT
            for group, columns in zip(groups, (wide, narrow), strict=True)
        ]

    def _sums(self, theta: Array, index: Array) -> _Sums:
        xp, d = namespace(theta), self._degree
        wide, narrow = self._pass(theta, index, self._add)
        terms = narrow.shape[2] - 1
        # (products, draws, known, [1, last year's terms]) for 1, L, ..., L^d and productivity.
        known = xp.reshape(wide[:, :, :-terms], (d + 2, theta.shape[0], -1, terms + 1))
        powers = xp.concat([known[: d + 1, :, 0, :], narrow[:d, ...]])
        mixed = xp.concat([known[d + 1 :, :, 0, :], narrow[d : 2 * d, ...]])
        fit = [narrow[2 * d :, :, None, :]] if narrow.shape[0] > 2 * d else []
        own = [
            xp.concat([powers[i : i + d + 1, ...], mixed[i : i + 1, ...]])[:, :, None, :]
            for i in range(1, d + 1)
        ]
        sums = xp.permute_dims(xp.concat([known, *fit, *own], axis=2), (1, 2, 0, 3))
        return _Sums(
            powers=sums[:, :, 1 : d + 1, 0],
            productivity=sums[:, :, d + 1, 0],
            lagged=sums[:, :, :d, 1:],
            own_terms=xp.permute_dims(wide[1 : d + 1, :, -terms:], (1, 0, 2)),
            bends=xp.permute_dims(mixed[:d, :, 1:], (1, 0, 2)),
        )

    def _law_rows(self, matrix: Array) -> Array:
        """The rows of the law's own regressors, out of all instruments' (draws, instruments, n)."""
        parts = [matrix[:, : self._shifts, :], matrix[:, -self._degree :, :]]
        return namespace(matrix).concat(parts, axis=1)

    def _regress(self, sums: _Sums, index: Array) -> tuple[Array, Array]:
        """Instruments x regressors (draws, instruments, regressors), and the law's coefficients."""
        xp, s = namespace(index), self._shifts
        shifts = xp.concat([select(self._fixed, index)[:, :, :s], sums.powers[:, :s, :].mT], axis=1)
        regressors = xp.concat([shifts, sums.powers], axis=2)
        target = self._law_rows(sums.productivity[:, :, None])
        return regressors, solve_normal(self._law_rows(regressors), target)[:, :, 0]

    def persistence(self, theta: Array) -> Array:
        """(draws,) the mean slope of the law of motion, which is rho for an AR(1).

        `theta` is where the searches ended, which is one very short step from where each was last
        evaluated. A first-order term covers that step, and saves a pass.
        """
        xp, k, last = namespace(theta), theta.shape[1], self._last
        return last[:, 0] + xp.sum(last[:, 1 : k + 1] * (theta - last[:, k + 1 :]), axis=1)

    def _note(self, theta: Array, index: Array, sums: _Sums, law: Array, change: Array) -> None:
        """Keep rho, its gradient and theta. `change` is the law's derivative in beta."""
        xp, total = namespace(theta), select(self._total, index)[:, 0, :]
        means = xp.concat([total, sums.powers[:, 0, :-1]], axis=1) * self._orders / total
        slopes = law[:, self._shifts :]
        bends = slopes[:, 1:] * self._orders[1:] * self._orders[:-1] / total
        gradient = means[:, None, :] @ change[:, self._shifts :, :]
        gradient -= bends[:, None, :] @ sums.lagged[:, 0, :-1, :]
        rho = xp.sum(slopes * means, axis=1, keepdims=True)
        new = xp.concat([rho, (gradient @ select(self._free, index))[:, 0, :], theta], axis=1)
        self._last = update(self._last, xp.any(self._all[:, None] == index, axis=1), new)

    def __call__(self, theta: Array, index: Array) -> Surface:
        xp, s, d, sums = namespace(theta), self._shifts, self._degree, self._sums(theta, index)
        regressors, law = self._regress(sums, index)
        fixed = select(self._fixed, index)
        outside = fixed.shape[1]
        # How the moments move with the terms' coefficients while the law stands still ...
        direct = ((law[:, s:] * self._orders)[:, None, None, :] @ sums.lagged)[:, :, 0, :]
        direct -= xp.concat([fixed[:, :, outside:], sums.own_terms], axis=1)
        # ... and how the law moves, through its residual and through its regressors.
        lagged = xp.concat([sums.lagged[:, :s, ...], sums.lagged[:, -d:, ...]], axis=1)
        innovation = sums.bends - xp.sum(law[:, :, None, None] * lagged, axis=1)
        bend = xp.concat([0.0 * direct[:, :s, :], innovation * self._orders[:, None]], axis=1)
        refit = solve_normal(self._law_rows(regressors), self._law_rows(direct) - bend)

        self._note(theta, index, sums, law, refit)

        whiten, regressors = select(self._whiten, index), regressors[:, :outside, :]
        moments = sums.productivity[:, :outside] - apply(regressors, law)
        jacobian = (direct[:, :outside, :] - regressors @ refit) @ select(self._free, index)
        return Surface.of(apply(whiten, moments), whiten @ jacobian)

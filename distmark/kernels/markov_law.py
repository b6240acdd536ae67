"""Moments of productivity that follows a polynomial in its own lag.

These do not compress, so each evaluation passes over the pairs of consecutive years, a tile at a
time. With L for last year's productivity, everything that the moments and their derivatives need is
a sum of weight x L^j x column, where the columns are data. No draws x pairs array is held whole.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from distmark.kernels.device import Array, namespace, to_device
from distmark.kernels.linalg import apply, select, solve_normal, whitener
from distmark.kernels.linear import Linear
from distmark.kernels.minimise import Surface
from distmark.kernels.powers import Measure, PowerSums, by_shift, row_weights, tiles
from distmark.kernels.recent import LastRho

LAG, NOW, FIT = range(3)
"""The factors: last year's productivity, this year's, and the instrument that varies by draw."""


class Tile(NamedTuple):
    """Some pairs of one year. What varies by draw is (draws, n); data is (columns, n)."""

    firm: Array
    """(n,) places in the counts."""
    weight: Array
    """(n,) survey weights."""
    productivity: Array | Linear
    """Best centred, as is `lag`."""
    lag: Array | Linear
    fit: Array | Linear | None
    """One more instrument, which varies by draw."""
    instruments: Array
    """Without the constant and the time shifts."""
    terms: Array
    """The technology's terms; productivity falls by them as their coefficients rise."""
    lagged: Array


Tiles = Callable[[Array, Array], Callable[[int, slice], Tile]]
"""From parameters (draws, k) and the draws' places, to the function that makes their tiles out of
a year's number and a slice of its pairs."""


class _Sums(NamedTuple):
    """Products with the instruments, which are [shifts, instruments, fit, L, ..., L^degree]."""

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
    """(a x b, n) from (a, n) and (b, n)."""
    return namespace(left).reshape(left[:, None, :] * right, (-1, left.shape[1]))


def _power(order: int, *factors: int) -> Measure:
    return (*factors, *[LAG] * order)


class PolynomialMoments:
    """Instruments times the innovation, with the law of motion fitted by least squares.

    `sizes` counts each year's pairs. `free` (draws or 1, terms, k) says how the terms' coefficients
    move with the parameters, and `start` (draws, k) is where the search will begin. All draws may
    share one row of `counts` (draws, firms).
    """

    newton = True

    def __init__(
        self,
        tiles: Tiles,
        sizes: Sequence[int],
        time_shifts: bool,
        degree: int,
        free: Array,
        start: Array,
        counts: Array,
    ) -> None:
        xp = namespace(start)
        self._tiles, self._sizes, self._time_shifts = tiles, sizes, time_shifts
        self._shifts, self._degree = len(sizes) if time_shifts else 1, degree
        self._free, self._counts = free, counts
        self._orders = to_device([float(order) for order in range(1, degree + 1)], start)
        self._all = xp.arange(start.shape[0], device=start.device)
        sample = tiles(start, self._all)(0, slice(0, 1))
        self._m, self._k = sample.instruments.shape[0], sample.terms.shape[0]
        self._has_fit = sample.fit is not None
        self._powers = PowerSums(self._widths())
        self._plain: Array = None
        """(draws, shifts, columns) sums of the weight alone, which no parameter moves."""
        found = self._pass(start, self._all)
        self._first, self._fixed = (start, self._arrange(found)), self._arrange_fixed(found)
        """(draws, known + fit, known + fit + terms) the sums that no parameter moves."""
        self._last = LastRho()
        self._total = self._fixed[:, :1, :1]
        self._whiten = whitener(self._fixed[:, :, : self._fixed.shape[1]] * self._total)

    def _widths(self) -> dict[Measure, int]:
        """The columns are [1, lagged, instruments, terms, instruments x lagged]."""
        d, k, m = self._degree, self._k, self._m
        lagged, instruments, terms = 1 + k, 1 + k + m, 1 + 2 * k + m
        widths = {_power(j): terms + m * k for j in range(1, d)} | {_power(d): terms, (): 0}
        widths |= {_power(j): lagged if j < 2 * d else 1 for j in range(d + 1, 2 * d + 1)}
        widths |= {_power(j, NOW): lagged if j < d else 1 for j in range(d + 1)}
        widths[NOW,] = instruments
        if self._has_fit:
            widths |= {_power(j, FIT): lagged if j < d else 1 for j in range(d + 1)}
            widths |= {(FIT,): terms, (FIT, NOW): 1, (FIT, FIT): 1}
        return widths

    def _pass(self, theta: Array, index: Array) -> dict[Measure, Array]:
        """Each measure's sums (draws, shifts, columns). The first pass also sums the weight, and
        has instruments x [instruments, terms] as further columns for it."""
        xp, make, draws = namespace(theta), self._tiles(theta, index), theta.shape[0]
        counts = xp.broadcast_to(select(self._counts, index), (draws, self._counts.shape[1]))
        counts = xp.reshape(xp.reshape(counts, (-1,)), counts.shape)  # Contiguous, for all tiles.
        years, plain_years, is_first = [], [], self._plain is None
        for year, size in enumerate(self._sizes):
            total = products = 0.0
            for rows in tiles(size, draws, theta):
                t = make(year, rows)
                plain = [xp.ones_like(t.terms[:1, :]), t.lagged, t.instruments, t.terms]
                columns = xp.concat([*plain, _outer(t.instruments, t.lagged)], axis=0)
                factors = [t.lag, t.productivity, *([] if t.fit is None else [t.fit])]
                total += self._powers(counts, t.firm, t.weight, factors, columns)
                if is_first:
                    among = _outer(t.instruments, xp.concat(plain[2:], axis=0))
                    columns = xp.concat([columns, among], axis=0)
                    products += row_weights(counts, t.firm, t.weight) @ columns.mT
            years.append(total)
            plain_years.append(products)
        if is_first:
            self._plain = by_shift(plain_years, self._time_shifts)
        found = self._powers.split(by_shift(years, self._time_shifts))
        return found | {(): select(self._plain, index)}

    def _arrange_fixed(self, found: dict[Measure, Array]) -> Array:
        xp, k, m, s, ones = namespace(self._plain), self._k, self._m, self._shifts, self._plain
        among = ones[:, 0, 1 + 2 * k + m + m * k :]
        sizes, rest = ones[:, :, :1], ones[:, :, 1 + k : 1 + 2 * k + m]
        # Two shifts meet only where they are the same, or where one is the constant.
        eye = xp.eye(s, dtype=among.dtype, device=among.device)
        first = eye[:, :1]
        shifts = sizes * (eye + first.mT * (1 - first)) + sizes.mT * (first * (1 - first.mT))
        among = xp.reshape(among, (among.shape[0], m, m + k))
        rows = [xp.concat([shifts, rest], axis=2), xp.concat([rest[:, :, :m].mT, among], axis=2)]
        if not self._has_fit:
            return xp.concat(rows, axis=1)
        fit, known = found[FIT,], s + m
        cross = xp.concat([fit[:, :, :1].mT, fit[:, :1, 1 + k :]], axis=2)
        column = xp.concat([cross[:, :, :known].mT, found[FIT, FIT][:, :1, :]], axis=1)
        whole = xp.concat([*rows, cross], axis=1)
        return xp.concat([whole[:, :, :known], column, whole[:, :, known:]], axis=2)

    def _arrange(self, found: dict[Measure, Array]) -> _Sums:
        xp, d, k, m = namespace(found[()]), self._degree, self._k, self._m
        lagged, terms = slice(1, 1 + k), slice(1 + k + m, 1 + 2 * k + m)

        def with_all(order: int, *factors: int, wide: bool = False) -> Array:
            """(draws, instruments, 1) of a measure, or (draws, instruments, k) with the lags."""
            own, part = found[_power(order, *factors)], lagged if wide else slice(0, 1)
            outside = (
                own[:, 0, terms.stop : terms.stop + m * k]
                if wide
                else own[:, 0, 1 + k : terms.start]
            )
            others = [_power(order, FIT, *factors)] if self._has_fit else []
            others += [_power(order + j, *factors) for j in range(1, d + 1)]
            rows = [own[:, :, part], xp.reshape(outside, (own.shape[0], m, k if wide else 1))]
            return xp.concat([*rows, *(found[other][:, :1, part] for other in others)], axis=1)

        return _Sums(
            powers=xp.concat([with_all(j) for j in range(1, d + 1)], axis=2),
            productivity=with_all(0, NOW)[:, :, 0],
            lagged=xp.stack([with_all(j, wide=True) for j in range(d)], axis=2),
            own_terms=xp.stack([found[_power(j + 1)][:, 0, terms] for j in range(d)], axis=1),
            bends=xp.stack([found[_power(j, NOW)][:, 0, lagged] for j in range(d)], axis=1),
        )

    def _sums(self, theta: Array, index: Array) -> _Sums:
        start, sums = self._first
        return sums if theta is start else self._arrange(self._pass(theta, index))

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
        """(draws,) the law's mean slope, which is rho for an AR(1), where the searches ended."""
        return self._last.at(theta)

    def _note(self, theta: Array, index: Array, sums: _Sums, law: Array, change: Array) -> None:
        """Keep rho, its gradient and theta. `change` is the law's derivative in beta."""
        xp, total = namespace(theta), select(self._total, index)[:, 0, :]
        means = xp.concat([total, sums.powers[:, 0, :-1]], axis=1) * self._orders / total
        slopes = law[:, self._shifts :]
        bends = slopes[:, 1:] * self._orders[1:] * self._orders[:-1] / total
        gradient = means[:, None, :] @ change[:, self._shifts :, :]
        gradient -= bends[:, None, :] @ sums.lagged[:, 0, :-1, :]
        gradient = (gradient @ select(self._free, index))[:, 0, :]
        self._last.note(index, xp.sum(slopes * means, axis=1), gradient, theta)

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

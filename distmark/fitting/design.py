"""A cell's two stages as coordinates in one basis, so that a draw needs only cross-products.

The first-stage fit, the technology's terms and the instruments are all linear in a few fixed
columns. A draw changes their coordinates, never the columns.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distmark.fitting.compression import Compression
from distmark.fitting.estimator import require_rows
from distmark.fitting.shock import share_in_revenue
from distmark.fitting.technology import Technology
from distmark.kernels.ar1 import Ar1Moments
from distmark.kernels.device import Array, Resident, namespace, pieces
from distmark.kernels.linalg import RANK_TOLERANCE, join
from distmark.kernels.linear import Linear
from distmark.kernels.yearly.algebra import Combination, YearRegression, about_means, forms
from distmark.kernels.yearly.products import CHUNK, Gram
from distmark.panel.cell import Cell

FARTHEST = 4.0
"""A window whose mean is more standard deviations than this off a basis's centre needs its own."""


class Variables(NamedTuple):
    """A first stage's result. Any `draws` may be 1."""

    pair: Combination
    """In the columns of a pair: the constant, m instruments, then [outcome, free terms] of last
    year and of this. Outcomes are net of what restrictions fix."""
    shock: Combination | None
    share: Array | None
    """(draws,) the part of the shock that is in revenue, where that is estimated."""
    means: Array
    """(draws, lower terms) means of the technology's lower terms."""
    span: Array
    """(draws, terms, 1 + k)"""


def years_of(cell: Cell, whole: Cell) -> range:
    """The places of a cell's years among those of `whole`."""
    first = int(np.searchsorted(whole.years, cell.years[0]))
    return range(first, first + len(cell.years))


def suits(data: Compression, years: range) -> bool:
    """Whether a basis that was made for more years is well conditioned in these."""
    count = data.basis.variables + 1
    gram = data.first(None, years).total[:, :count, :count]
    spread, mean = about_means(gram, None)[0], gram[0, 0, 1:] / gram[0, 0, 0]
    if np.linalg.eigvalsh(spread)[0] < 0.01:
        return False
    return bool(mean @ np.linalg.solve(spread, mean) < FARTHEST**2)


class Design:
    """The years of `cell` in `data`, which was made of `whole`. Counts are of that one's firms."""

    def __init__(
        self, cell: Cell, whole: Cell, data: Compression, technology: Technology, time_shifts: bool
    ) -> None:
        self.data, self.technology, self.time_shifts = data, technology, time_shifts
        self.years = years_of(cell, whole)
        self._edges = data.rows.edges[self.years.start : self.years.stop + 1].tolist()
        self.start: int = self._edges[0]
        """The cell's first row in `whole`."""
        self._sample = data.first(None, self.years)
        self.regression = YearRegression(self._sample, data.regressors) if data.purged else None
        if self.regression:
            own = np.minimum(np.diff(self._edges), data.year_terms).sum()
            require_rows(cell.rows, self.regression.rank + int(own), "rows")

        # A window uses its own years only, so its first have no lags.
        first = int(np.searchsorted(whole.years, cell.years[0] + data.instruments.reach))
        self.pair_years = range(min(first, self.years.stop), self.years.stop)
        self.sizes = np.diff(data.pairs.edges)[self.pair_years.start : self.years.stop]
        self.pairs = int(self.sizes.sum())
        self.shifts = max(int(np.count_nonzero(self.sizes)), 1) if time_shifts else 1
        given = len(data.pairs.labels) - 2 * data.basis.width
        self.instruments = given + data.instruments.count
        require_rows(self.pairs, self.shifts + self.instruments + 1, "rows with the lags they need")
        self._place_columns(given)

    def _place_columns(self, given: int) -> None:
        data, technology, width = self.data, self.technology, self.data.basis.width
        centre, polynomial = technology.centre, data.basis.polynomial
        terms = np.hstack([polynomial(technology.monomials, centre), data.further_terms])
        self.terms = Resident(terms)
        """(width, terms)"""
        self._lower = Resident(polynomial(technology.lower_terms, centre))
        totals, columns = self._sample.total[0, 0], np.c_[data.output, data.target, data.fitted]
        columns[0] -= totals @ columns / totals[0]
        self._output, self._target, self._fitted = map(Resident, np.split(columns, 3, axis=1))
        places = np.eye(2 * width + given)
        now, before = places[:, :width], places[:, width : 2 * width]
        self._now, self._before = Resident(now), Resident(before)
        self._strips = Resident(places[:, data.second.strips])
        known = [now[:, :1], places[:, 2 * width :], now @ polynomial(data.instruments.now, centre)]
        known.append(before @ polynomial(data.instruments.before, centre))
        self.known = Resident(np.hstack(known))
        """(pair's width, 1 + instruments) the constant, and the instruments that no draw moves."""

    def variables(self, counts: Array | None) -> Variables:
        """Run the first stage for firm counts (draws, firms), or for the sample itself."""
        data = self.data
        gram = self._sample if counts is None else data.first(counts, self.years)
        like = gram.total
        means = (like[:, 0, :] @ self._lower.on(like)) / like[:, 0, :1]
        span = self.technology.span(means)
        terms = self.terms.on(like) @ span
        output, free = self._output.on(like) - terms[:, :, :1], terms[:, :, 1:]
        shock = self.regression.residual(gram, self._target.on(like)) if self.regression else None
        planned = output - shock.common if shock else output
        before = [planned, free]
        if shock and data.instruments.lagged_fit:
            before.insert(0, self._fitted.on(like) - shock.common)
        now = join([output if data.noisy_outcome else planned, free], axis=2)
        parts = [self._before.on(like) @ join(before, axis=2), self._now.on(like) @ now]
        common = join([self.known.on(like), *parts], axis=2)
        pair = Combination(common, self._yearly(shock, common.shape[2], now.shape[2]))
        return Variables(pair, shock, self._share(gram, counts, shock), means, span)

    def _yearly(self, shock: Combination | None, variables: int, each: int) -> Array | None:
        """The part of the pair's variables that the first stage's year terms make."""
        if shock is None or shock.yearly is None:
            return None
        xp, signs = namespace(shock.yearly), np.zeros((2, variables))
        signs[0, -each] = not self.data.noisy_outcome
        signs[1, -2 * each - self.data.instruments.lagged_fit : -2 * each + 1] = 1.0
        sides = Resident(-signs).on(shock.yearly)
        first = self.pair_years.start - self.years.start
        now, before = shock.yearly[:, first:, ...], shock.yearly[:, first - 1 : -1, ...]
        return xp.concat([now * sides[0, :], before * sides[1, :]], axis=2)

    def _share(self, gram: Gram, counts: Array | None, shock: Combination | None) -> Array | None:
        data = self.data
        if shock is None or data.ratio is None:
            return None
        like = gram.total
        gross = (self._target.on(like).mT @ like @ self._target.on(like))[:, 0, 0] / like[:, 0, 0]
        if data.unpriced:
            gram = gram.less(data.unpriced(counts, self.years))
        others = Resident(
            np.stack([np.eye(len(data.ratio))[0], 0 * data.ratio, data.ratio], axis=1)
        )
        middle = Resident(np.array([0.0, 1.0, 0.0])).on(like)
        yearly = None if shock.yearly is None else shock.yearly * middle
        three = Combination(others.on(like) + shock.common * middle, yearly)
        products = forms(gram, data.first.strips, three)[0]
        # Of a sample without a priced row, only rounding error is left.
        priced = products[:, 0, 0] > RANK_TOLERANCE * like[:, 0, 0]
        spread = about_means(namespace(like).where(priced[:, None, None], products, 1.0), None)
        return share_in_revenue(spread[:, 0, 1], spread[:, 0, 0], gross)

    def products(self, variables: Variables, counts: Array | None) -> tuple[Array, Array, Array]:
        """The pair's variables: cross-products, covariances net of any time shifts, and the sums
        (draws, years or 1, variables) in the groups that have a shift.

        In a draw, those of this year's outcome and terms with each other mean nothing.
        """
        second = self.data.second
        products, sums = forms(second(counts, self.pair_years), second.strips, variables.pair)
        sums = sums if self.time_shifts else products[:, :1, :]
        return products, about_means(products, sums), sums

    def ar1(self, variables: Variables, counts: Array | None) -> Ar1Moments:
        """The second stage from cross-products."""
        products, net, _ = self.products(variables, counts)
        xp, m, each = namespace(net), self.instruments, variables.span.shape[2]
        # What the shifts leave of an instrument that they absorb is rounding error.
        gross = xp.linalg.diagonal(products)[:, 1:] / products[:, 0, :1]
        is_other = xp.arange(net.shape[1], device=net.device) >= m
        kept = xp.astype((xp.linalg.diagonal(net) > RANK_TOLERANCE * gross) | is_other, xp.float64)
        net = net * kept[:, :, None] * kept[:, None, :]
        return Ar1Moments.of(net[:, : m + each, :], m, noisy=not self.data.purged)

    def in_pair_year(self, pair: Combination, year: int) -> Array:
        """(draws, pair's width, variables) for a place in `pair_years`."""
        if pair.yearly is None:
            return pair.common
        return pair.common + self._strips.on(pair.common) @ pair.yearly[:, year, ...]

    def by_year(self, rows: slice, size: int = CHUNK) -> Iterator[tuple[int, slice]]:
        """The cell's `rows` in pieces: each one's year in the cell, and its rows in `whole`."""
        edges = self._edges
        first, last = (self.start + row for row in rows.indices(edges[-1] - self.start)[:2])
        for year in range(bisect_right(edges, first) - 1, bisect_left(edges, last)):
            for part in pieces(max(first, edges[year]), min(last, edges[year + 1]), size):
                yield year, part

    def factors(self, variable: Combination, rows: slice, scale: Array | None) -> Linear:
        """`evaluate` for rows of one year, not yet multiplied out."""
        ((year, part),) = self.by_year(rows, self._edges[-1])
        coordinates = variable.in_year(year)[:, :, 0]
        if scale is not None:
            coordinates = scale[:, None] * coordinates
        return Linear(coordinates, self.data.basis(part, coordinates))

    def evaluate(self, variable: Combination, rows: slice, scale: Array | None = None) -> Array:
        """(draws, rows) one variable at some of the cell's rows, times any `scale` (draws,)."""
        like = variable.common
        size = CHUNK if isinstance(like, np.ndarray) else self._edges[-1]
        factor = 1.0 if scale is None else scale[:, None]
        parts = [
            (factor * variable.in_year(year)[:, :, 0]) @ self.data.basis(part, like)
            for year, part in self.by_year(rows, size)
        ]
        if len(parts) == 1:
            return parts[0]
        return namespace(like).concat([like[:, :0, 0], *parts], axis=1)

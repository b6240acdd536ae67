"""Cross-products of a basis, year by year, with each distinct product computed once.

A window's cross-products are the sum of its years', so overlapping windows share the work. Year
intercepts, slopes and shifts need no columns of their own: their cross-products are the `strips`
of each year's matrix. Products that are needed only in total are summed by firm first, which
divides the cost of a draw by the years that a firm is seen.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain, combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from distmark.kernels.basis import Monomial
from distmark.kernels.device import Array, Resident, namespace, pieces, tile, to_device, work_memory
from distmark.kernels.products import FirmSums
from distmark.kernels.yearly.basis import Rows, blank, multiply, runs

CHUNK = 4096
"""Observations in one step of a pass on the host."""


class Observations(NamedTuple):
    """Rows, or pairs of rows, in the order of their years."""

    columns: Callable[[Rows, Array], Array]
    """Gives some observations' values (width, observations) on the device of an array."""
    labels: Sequence[Monomial]
    """Each column as a product of factors; equal products of labels are equal sums."""
    edges: np.ndarray
    """(years + 1,) where each year begins."""
    firm: Resident
    firms: int
    weight: Resident | None
    """None where all survey weights are one."""

    def chunks(self, year: int, size: int = CHUNK) -> list[slice]:
        return pieces(int(self.edges[year]), int(self.edges[year + 1]), size)

    def weighted(self, values: Array, rows: slice) -> Array:
        return values if self.weight is None else values * self.weight.on(values)[rows]


class Gram(NamedTuple):
    total: Array
    """(draws, width, width)"""
    strips: Array | None
    """(draws, years, strips, width) some rows of each year's matrix."""

    def less(self, other: "Gram") -> "Gram":
        strips = None if self.strips is None else self.strips - other.strips
        return Gram(self.total - other.total, strips)


class Loan(NamedTuple):
    """Products that are cheaper as a difference: the sums over `every` row, less `others`."""

    every: "YearProducts"
    others: "YearProducts"
    """The same products, for the rows that the borrower leaves out."""
    lag: int
    """They are of so many years before the borrower's."""
    shift: int
    """What the borrower adds to each factor of their labels."""


class YearProducts:
    """The weighted sums of `left` x (`left` and `right`) columns; draws leave the others at zero.

    The products of the columns `strips` are given for each year too. `shared` says that several
    spans of years will be asked for with the same counts; otherwise only the whole span may be.

    Only shared products may have `loans` and `twins`. These are a range of left columns and a range
    of right ones whose block is only ever used between equal coordinates. Its symmetric part then
    serves, which takes half the products: 2 sym(a b') = a a' + b b' - (a - b)(a - b)'.
    """

    def __init__(
        self,
        observations: Observations,
        left: Sequence[int],
        right: Sequence[int],
        strips: Sequence[int],
        shared: bool,
        loans: Sequence[Loan] = (),
        twins: tuple[range, range] = (range(0), range(0)),
    ) -> None:
        self._seen, self._shared, self.strips = observations, shared, np.array(strips, dtype=int)
        width, every, self._twins = len(observations.labels), sorted({*left, *right}), twins
        gaps = range(width, width + len(twins[0]))
        labels = [*observations.labels, *((-column,) for column in gaps)]
        halved = list(combinations_with_replacement(range(len(gaps)), 2))
        squares = [[(side[i], side[j]) for i, j in halved] for side in (*twins, gaps)]
        pairs = [(i, j) for i in left for j in every if not (i in twins[0] and j in twins[1])]
        product = {(i, j): tuple(sorted(labels[i] + labels[j])) for i, j in chain(pairs, *squares)}
        factors: dict[Monomial, tuple[int, int]] = {}
        for pair, monomial in product.items():
            factors.setdefault(monomial, pair)
        borrowed = self._borrow(loans, factors)
        in_strips = {m for (i, j), m in product.items() if shared or i in strips or j in strips}
        yearly = [monomial for monomial in factors if monomial in in_strips]
        pooled = [monomial for monomial in factors if monomial not in in_strips]
        self.by_year, self.by_firm = len(yearly), len(pooled)
        """How many distinct products are summed in each way."""
        self._runs = runs([factors[monomial] for monomial in yearly])
        self._firm_sums = self._by_firm([factors[m] for m in pooled]) if pooled else None

        # Place 0 holds a zero, for the products that nobody needs.
        number = {m: at for at, m in enumerate([*yearly, *borrowed, *pooled], start=1)}
        self.number: dict[Monomial, int] = number
        places = np.zeros((width, width), dtype=np.int64)
        for i, j in pairs:
            places[i, j] = places[j, i] = number[product[i, j]]
        self._squares = [Resident(np.array([number[product[p]] for p in own])) for own in squares]
        for place, (i, j) in enumerate(halved, start=len(number) + 1):
            for a, b in ((twins[0][i], twins[1][j]), (twins[0][j], twins[1][i])):
                places[a, b] = places[b, a] = place
        self._places = Resident(places.ravel())
        self._strip_places = Resident(places[self.strips].ravel())
        self._sample: dict[int, np.ndarray] = {}
        self._counts: Array = None
        self._by_firm_counts: Array = None
        self._drawn: dict[int, Array] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_counts": None, "_by_firm_counts": None, "_drawn": {}}

    def _borrow(self, loans: Sequence[Loan], factors: dict[Monomial, Any]) -> list[Monomial]:
        """Take the products that the loans offer out of `factors`."""
        borrowed: list[Monomial] = []
        self._loans: list[tuple[Loan, Resident]] = []
        for loan in loans:
            offered = {tuple(f + loan.shift for f in m): at for m, at in loan.every.number.items()}
            taken = [monomial for monomial in offered if monomial and monomial in factors]
            for monomial in taken:
                del factors[monomial]
            self._loans.append((loan, Resident(np.array([offered[m] for m in taken], dtype=int))))
            borrowed += taken
        return borrowed

    def _by_firm(self, factors: list[tuple[int, int]]) -> FirmSums:
        left = sorted({i for i, _ in factors})
        order = [*left, *sorted({j for _, j in factors} - set(left))]
        seen, gather = self._seen, partial(_gather, self._seen, Resident(np.array(order)))
        entries = np.array([order.index(i) * len(order) + order.index(j) for i, j in factors])
        weight = None if seen.weight is None else seen.weight.host
        shape = (len(left), len(order))
        return FirmSums(gather, shape, entries, seen.firm.host, seen.firms, weight)

    def __call__(self, counts: Array | None, years: range) -> Gram:
        """For counts (draws, firms). None is the sample itself, for which all products are made."""
        if counts is None:
            each = np.stack([self._of_sample(year) for year in years])[None]
            return Gram(each.sum(axis=1), each[:, :, self.strips] if len(self.strips) else None)
        xp, draws, width = namespace(counts), counts.shape[0], len(self._seen.labels)
        parts = [xp.zeros((draws, 1), dtype=xp.float64, device=counts.device)]
        strips = None
        if self.by_year:
            if self._shared:
                each = xp.stack([self._of_draws(counts, year) for year in years], axis=1)
            else:
                by_firm = self._transposed(counts)
                each = xp.stack([self._sum(counts, by_firm, year) for year in years], axis=1)
            parts = [xp.sum(each, axis=1)]
            if len(self.strips):
                strips = xp.take(each, self._strip_places.on(counts), axis=2)
                strips = xp.reshape(strips, (draws, len(years), -1, width))
        if self._firm_sums:
            parts.append(self._firm_sums(counts))
        total = xp.take(xp.concat(parts, axis=1), self._places.on(counts), axis=1)
        return Gram(xp.reshape(total, (draws, width, width)), strips)

    def _of_sample(self, year: int) -> np.ndarray:
        if year not in self._sample:
            total = np.zeros((len(self._seen.labels),) * 2)
            for rows in self._seen.chunks(year):
                values = self._seen.columns(rows, total)
                total += self._seen.weighted(values, rows) @ values.T
            self._sample[year] = total
        return self._sample[year]

    def _of_draws(self, counts: Array, year: int) -> Array:
        if counts is not self._counts:
            self._counts, self._drawn = counts, {}
            self._by_firm_counts = self._transposed(counts)
        if year not in self._drawn:
            xp, parts = namespace(counts), [self._sum(counts, self._by_firm_counts, year)]
            for (every, others, lag, _), places in self._loans:
                rest = every._of_draws(counts, year - lag) - others._of_draws(counts, year - lag)
                parts.append(xp.take(rest, places.on(counts), axis=1))
            sums = xp.concat(parts, axis=1)
            if self._twins[0]:
                a, b, gap = (xp.take(sums, own.on(counts), axis=1) for own in self._squares)
                sums = xp.concat([sums, (a + b - gap) / 2], axis=1)
            self._drawn[year] = sums
        return self._drawn[year]

    def _transposed(self, counts: Array) -> Array:
        """(firms, draws), in which a firm's counts are quick to pick; None where they are picked
        too seldom for that to pay, or are too many to hold twice."""
        draws, firms = counts.shape
        if self._seen.edges[-1] < 3 * firms or draws * firms > work_memory(counts) // 4:
            return None
        xp = namespace(counts)
        return xp.reshape(xp.reshape(counts.mT, (-1,)), counts.mT.shape)

    def _sum(self, counts: Array, by_firm: Array | None, year: int) -> Array:
        """(draws, 1 + products) a zero, and one year's sums."""
        xp, seen, draws = namespace(counts), self._seen, counts.shape[0]
        total = xp.zeros((1 + self.by_year, draws), dtype=xp.float64, device=counts.device)
        for rows in seen.chunks(year, 8 * tile(counts) // max(self.by_year, draws)):
            values, products = seen.columns(rows, counts), blank(self.by_year, rows, counts)
            if self._twins[0]:
                a, b = (values[side.start : side.stop, :] for side in self._twins)
                values = xp.concat([values, a - b], axis=0)
            multiply(self._runs, seen.weighted(values, rows), values, products)
            firm = seen.firm.on(counts)[rows]
            if by_firm is None:
                drawn = xp.astype(xp.take(counts, firm, axis=1), xp.float64).mT
            else:
                drawn = xp.astype(xp.take(by_firm, firm, axis=0), xp.float64)
            total[1:, :] += products @ drawn  # A tenth faster than its transpose.
        return total.mT


def _gather(seen: Observations, columns: Resident, rows: np.ndarray, like: Array) -> Array:
    values = seen.columns(to_device(rows, like), like)
    return namespace(like).take(values, columns.on(like), axis=0).mT

"""Sums over rows of weight x a product of factors x column, for a batch of draws.

The weight and the factors differ between draws, and the columns are data. A polynomial law of
motion needs nothing else of its rows: its factors are this year's and last year's productivity.
"""

from collections.abc import Sequence

import numpy as np

from distmark.kernels.compiled import twin
from distmark.kernels.device import Array, namespace, pieces, tile
from distmark.kernels.linear import Linear, for_twin, multiplied

Measure = tuple[int, ...]
"""The factors that multiply the weight: (1, 0, 0) is factor 1 times the square of factor 0."""
TWIN_SAVES = 1e-9
"""Seconds for each row, draw and measure."""
MOST_FACTORS = 3


def _plain(counts: np.ndarray, firm: np.ndarray, *reals: np.ndarray) -> list[np.ndarray]:
    """In the types and the layout that the twins are compiled for."""
    whole: list[np.ndarray] = [
        np.ascontiguousarray(counts, np.int8),
        np.ascontiguousarray(firm, np.int64),
    ]
    return whole + [np.ascontiguousarray(part, np.float64) for part in reals]


def row_weights(counts: Array, firm: Array, weight: Array) -> Array:
    """(draws, n) from firm counts (draws, firms), and each row's firm and survey weight (n,)."""
    xp = namespace(counts)
    if compiled := twin("powers", counts, 0.0):
        weights = np.empty((len(counts), len(firm)))
        compiled.row_weights(*_plain(counts, firm, weight), weights)
        return weights
    weights = xp.astype(xp.take(counts, firm, axis=1), xp.float64)
    weights *= weight
    return weights


def tiles(rows: int, draws: int, like: Array) -> list[slice]:
    """Pieces of so many rows, of which a few draws x rows arrays fit the device's cache."""
    size = tile(like) // max(draws, 16)
    # A twin cuts its own blocks, so longer pieces only save it calls.
    return pieces(0, rows, max(size, 1024) if twin("powers", like, 0.0) else size)


def by_shift(years: Sequence[Array], time_shifts: bool) -> Array:
    """(draws, shifts, n) from each year's sums (draws, n): times a constant, then times a dummy for
    each year but the first. Summing by year is what makes the dummies free."""
    shifts = [sum(years[1:], start=years[0]), *(years[1:] if time_shifts else [])]
    return namespace(years[0]).stack(shifts, axis=1)


class PowerSums:
    """`widths` gives each measure the number of leading columns that it is summed with.

    Each measure less its last factor must be among them too.
    """

    def __init__(self, widths: dict[Measure, int]) -> None:
        self._widths = dict(sorted(widths.items(), key=lambda item: -item[1]))
        place = {measure: row for row, measure in enumerate(self._widths)}
        self._order = sorted(place, key=len)[1:]
        self._steps = np.array([(place[m], place[m[:-1]], m[-1]) for m in self._order])
        self._base, self._sizes = place[()], np.array(list(self._widths.values()))
        self._filled = np.arange(self._sizes[0] + 3) < np.append(self._sizes, [0, 0])[:, None]

    def __call__(
        self,
        counts: Array,
        firm: Array,
        weight: Array,
        factors: Sequence[Array | Linear],
        columns: Array,
    ) -> Array:
        """(draws, sums) over n rows, to be added up over tiles and then `split`.

        `counts` are (draws, firms), `factors` (draws, n) and `columns` (columns, n), of which
        the first is the constant.

        """
        xp, draws, n = namespace(counts), counts.shape[0], firm.shape[0]
        if compiled := twin("powers", counts, TWIN_SAVES * draws * n * len(self._widths)):
            sums = np.zeros((draws, *self._filled.shape))
            padded = [
                *factors,
                *[Linear(np.empty((1, 0)), columns[:0])] * (MOST_FACTORS - len(factors)),
            ]
            arrays = *_plain(counts, firm, weight, columns), *for_twin(padded, draws, n)
            compiled.add_powers(*arrays, self._base, self._steps, self._sizes, sums)
            return sums[:, self._filled]
        found: dict[Measure, Array] = {(): row_weights(counts, firm, weight)}
        factors = [multiplied(factor) for factor in factors]
        for measure in self._order:
            found[measure] = found[measure[:-1]] * factors[measure[-1]]
        parts = [columns[:width, :] @ found[m].mT for m, width in self._widths.items() if width]
        return xp.concat(parts, axis=0).mT

    def split(self, sums: Array) -> dict[Measure, Array]:
        """Each measure's (..., width) out of (..., sums)."""
        edges = np.cumulative_sum(self._sizes, include_initial=True).tolist()
        spans = zip(self._widths, edges, edges[1:], strict=False)
        return {measure: sums[..., start:stop] for measure, start, stop in spans if stop > start}

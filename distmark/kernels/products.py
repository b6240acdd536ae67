"""Compress a panel into cross-products by firm, so that a draw never touches the rows.

Weighted cross-products are linear in the firm weights. Summed by firm once, those of all draws are
one matrix product: (draws, firms) weights times (firms, products) blocks.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distmark.kernels.compiled import twin
from distmark.kernels.device import (
    Array,
    Resident,
    namespace,
    pieces,
    tile,
    to_device,
    work_memory,
)


class Columns(NamedTuple):
    """Columns of a (rows, width) matrix, at the given `rows` or else at all."""

    matrix: Resident
    rows: np.ndarray | None = None

    @property
    def width(self) -> int:
        return self.matrix.host.shape[1]


def _gather(parts: Sequence[Columns], rows: np.ndarray, like: Array) -> Array:
    """(len(rows), summed widths) on the device of `like`."""
    xp = namespace(like)
    taken = []
    for matrix, index in parts:
        places = to_device(rows if index is None else index[rows], like)
        taken.append(xp.take(matrix.on(like), places, axis=0))
    return taken[0] if len(taken) == 1 else xp.concat(taken, axis=1)


class FirmSums:
    """Some entries of the weighted sums left' [left, right], for any firm counts.

    `gather(observations, like)` gives their values (observations, left + right), `shape` is that of
    the sums, and `entries` are flat positions in it. `firm` (observations,) numbers each
    observation's firm, below `firms`; `weight` is its survey weight, or None for ones.
    Neighbouring firm numbers should have about equally many observations.
    """

    def __init__(
        self,
        gather: Callable[[np.ndarray, Array], Array],
        shape: tuple[int, int],
        entries: np.ndarray,
        firm: np.ndarray,
        firms: int,
        weight: np.ndarray | None,
    ) -> None:
        self._gather, self._shape, self._entries = gather, shape, Resident(entries)
        self._firm, self._firms, self._weight = firm, firms, weight
        self._kept: list[tuple[slice, Array]] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": []}

    def __call__(self, counts: Array) -> Array:
        """(draws, entries) for counts (draws, firms)."""
        xp = namespace(counts)
        total = 0.0
        for firms, block in self._blocks(counts):
            total += xp.astype(counts[:, firms], xp.float64) @ block
        return total

    def _blocks(self, like: Array) -> Iterator[tuple[slice, Array]]:
        """Blocks (some firms, entries); kept for the next batch where they fit."""
        if self._kept and type(self._kept[0][1]) is type(like):
            yield from self._kept
            return
        fits = 8 * self._firms * len(self._entries.host) <= work_memory(like) // 2
        built = []
        for item in self._build(like):
            if fits:
                built.append(item)
            yield item
        self._kept = built

    def _build(self, like: Array) -> Iterator[tuple[slice, Array]]:
        xp, (height, width) = namespace(like), self._shape
        order = np.argsort(self._firm, kind="stable")
        sizes = np.bincount(self._firm, minlength=self._firms)
        starts = np.cumsum(sizes) - sizes
        for firms in pieces(0, self._firms, max(256, 2 * tile(like) // (height * width))):
            # Firms with fewer observations than their neighbours are padded with weight zero.
            steps = np.arange(max(sizes[firms].max(), 1))
            real = steps < sizes[firms, None]
            rows = order[np.where(real, starts[firms, None] + steps, 0)]
            weight = real * (1.0 if self._weight is None else self._weight[rows])
            if compiled := twin("products", like, 1.5e-9 * len(rows) * height * width):
                values = np.ascontiguousarray(self._gather(rows.T.ravel(), like).T)
                block = np.empty((len(self._entries.host), len(rows)))
                by_step = values.reshape(width, *rows.T.shape), np.ascontiguousarray(weight.T)
                compiled.firm_products(*by_step, self._entries.host, block)
                yield firms, block.T
                continue
            values = xp.reshape(self._gather(rows.ravel(), like), (*rows.shape, -1))
            products = (values[:, :, :height] * to_device(weight[:, :, None], like)).mT @ values
            flat = xp.reshape(products, (rows.shape[0], -1))
            yield firms, xp.take(flat, self._entries.on(like), axis=1)


class CrossProducts:
    """The weighted sums left' [left, right] of stored columns. See `FirmSums` for the rest."""

    def __init__(
        self,
        left: Sequence[Columns],
        right: Sequence[Columns],
        firm: np.ndarray,
        firms: int,
        weight: np.ndarray,
    ) -> None:
        self._gather, self._weight = partial(_gather, (*left, *right)), weight
        height = sum(part.width for part in left)
        self.shape = (height, height + sum(part.width for part in right))
        # left' left is symmetric, so only its upper triangle is multiplied out.
        upper = np.triu(np.ones(self.shape, dtype=bool))
        place = np.cumsum(upper).reshape(self.shape) - 1
        place[:, :height] = np.where(upper[:, :height], place[:, :height], place[:, :height].T)
        self.distinct = int(upper.sum())
        self._sums = FirmSums(self._gather, self.shape, np.flatnonzero(upper), firm, firms, weight)
        self._unpack = Resident(place.ravel())

    def __call__(self, counts: Array | None) -> Array:
        """(draws, left, left + right) for counts (draws, firms); None is the sample itself."""
        if counts is None:
            return self._of_sample()[None]
        xp = namespace(counts)
        whole = xp.take(self._sums(counts), self._unpack.on(counts), axis=1)
        return xp.reshape(whole, (-1, *self.shape))

    def _of_sample(self) -> np.ndarray:
        total = np.zeros(self.shape)
        for rows in pieces(0, len(self._weight), tile(total) // self.shape[1]):
            values = self._gather(np.arange(rows.start, rows.stop), total)
            total += (values[:, : self.shape[0]] * self._weight[rows, None]).T @ values
        return total

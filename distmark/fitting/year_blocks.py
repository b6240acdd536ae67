"""A regression's rows in blocks that have coefficients of their own: its years, or all as one."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from distmark.kernels.basis import centred, orthonormal
from distmark.kernels.device import Array, Resident, namespace
from distmark.kernels.products import Columns, CrossProducts
from distmark.panel.cell import Cell

SPANNED = 1e-9
"""A column that keeps less of its standard deviation than this is absorbed by the blocks."""


class BlockProducts:
    """Each block's weighted sums left' [left, right], in any draws. Both are (n, columns)."""

    def __init__(
        self,
        left: list[Resident],
        right: list[Resident],
        firm: np.ndarray,
        weight: np.ndarray,
        blocks: list[np.ndarray],
    ) -> None:
        self._parts = []
        for rows in blocks:
            firms, place = np.unique(firm[rows], return_inverse=True)
            first, second = ([Columns(part, rows) for part in side] for side in (left, right))
            products = CrossProducts(first, second, place, len(firms), weight[rows])
            self._parts.append((Resident(firms), products))

    def __call__(self, counts: Array | None) -> Iterator[Array]:
        """(draws, left, left + right) for firm counts (draws, firms); None is the sample itself."""
        for firms, products in self._parts:
            if counts is None:
                yield products(None)
            else:
                yield products(namespace(counts).take(counts, firms.on(counts), axis=1))


class YearBlocks:
    """Of the cell's `rows`. With `yearly` (columns, n) a block is a year; else all are one."""

    def __init__(self, cell: Cell, rows: np.ndarray | slice, yearly: np.ndarray | None) -> None:
        year, self.firm, self.weight = cell.year[rows], cell.firm[rows], cell.weight[rows]
        starts = [0] if yearly is None else np.unique(year, return_index=True)[1].tolist()
        self.spans = [slice(*span) for span in pairwise([*starts, len(year)])]
        self.own = np.zeros((1 if yearly is None else 1 + len(yearly), len(year)))
        """(columns, n) the constant, then in each block an orthonormal basis of `yearly`."""
        self.own[0], self.rank = 1.0, len(self.spans)
        if yearly is None:
            return
        for span in self.spans:
            basis = orthonormal(centred(yearly[:, span]))
            self.own[1 : 1 + len(basis), span] = basis
            self.rank += len(basis)

    def net(self, columns: np.ndarray) -> np.ndarray:
        """What the blocks' own terms leave of `columns` (columns, n) in the sample."""
        columns = centred(columns)
        rest = np.empty_like(columns)
        for span in self.spans:
            own, part = self.own[:, span], columns[:, span]
            weighted = own * self.weight[span]
            rest[:, span] = part - np.linalg.lstsq(weighted @ own.T, weighted @ part.T)[0].T @ own
        rest[np.linalg.norm(rest, axis=1) <= SPANNED * np.linalg.norm(columns, axis=1)] = 0.0
        return rest

    def strips(self, own: Resident, others: Resident) -> BlockProducts:
        """Each block's products of its `own` columns with all."""
        blocks = [np.arange(span.start, span.stop) for span in self.spans]
        return BlockProducts([own], [others], self.firm, self.weight, blocks)

    def cut(self, rows: slice) -> list[tuple[int, slice]]:
        """The blocks that hold some of `rows`, by number, each with its part of them."""
        start, stop, _ = rows.indices(len(self.firm))
        parts = (slice(max(start, span.start), min(stop, span.stop)) for span in self.spans)
        found = [(number, part) for number, part in enumerate(parts) if part.stop > part.start]
        return found or [(0, slice(0, 0))]

"""A design's second stage under a polynomial law of motion, which passes over the pairs."""

from collections.abc import Callable

import numpy as np

from distmark.fitting.design import Design, Variables
from distmark.kernels.ar1 import contrast
from distmark.kernels.device import Array, namespace
from distmark.kernels.linalg import apply, select
from distmark.kernels.linear import Linear
from distmark.kernels.markov_law import PolynomialMoments, Tile
from distmark.kernels.yearly.algebra import Combination


def polynomial_moments(
    design: Design, variables: Variables, counts: Array, start: Array, degree: int
) -> PolynomialMoments:
    """All starts may share one row of `counts`."""
    xp, pairs, width = namespace(counts), design.data.pairs, design.data.basis.width
    places, each = np.flatnonzero(design.sizes).tolist(), variables.span.shape[2]
    has_fit = design.data.instruments.lagged_fit
    known, terms = design.known.on(counts)[:, 1:].mT, design.terms.on(counts).mT

    def tiles(theta: Array, index: Array) -> Callable[[int, slice], Tile]:
        u = contrast(theta)
        pair = Combination(
            *(part if part is None else select(part, index) for part in variables.pair)
        )
        years = []
        for place in places:
            own = design.in_pair_year(pair, place)
            now, before = own[:, :width, :], own[:, width : 2 * width, :]
            lag = apply(before[:, :, -2 * each : -each], u)
            fit = xp.broadcast_to(before[:, :, -2 * each - 1], lag.shape) + 0.0 if has_fit else None
            years.append((apply(now[:, :, -each:], u), lag, fit))

        def make(year: int, some: slice) -> Tile:
            first = int(pairs.edges[design.pair_years[places[year]]])
            rows = slice(first + some.start, first + some.stop)
            columns, (productivity, lag, fit) = pairs.columns(rows, counts), years[year]
            now, before = columns[:width, :], columns[width : 2 * width, :]
            return Tile(
                pairs.firm.on(counts)[rows],
                pairs.weighted(now[0, :], rows),
                Linear(productivity, now),
                Linear(lag, before),
                None if fit is None else Linear(fit, before),
                known @ columns,
                terms @ now,
                terms @ before,
            )

        return make

    sizes, free = design.sizes[places].tolist(), variables.span[:, :, 1:]
    return PolynomialMoments(tiles, sizes, design.time_shifts, degree, free, start, counts)

"""The twin of `kernels.powers`."""

import numpy as np
from numba import types

from distmark.kernels.compiled.blocks import (
    BLOCK,
    MATRIX,
    STRIDE,
    VECTOR,
    add_dots,
    copy_block,
    kernel,
    multiply_out,
    pick_counts,
    reads,
    work,
    writes,
)


@kernel(
    *(reads("int8", 2), reads("int64", 1), VECTOR, MATRIX),
    *(MATRIX, MATRIX, MATRIX, MATRIX, MATRIX, reads("int64", 1)),
    *(types.int64, reads("int64", 2), reads("int64", 1), writes(3)),
)
def add_powers(
    counts: np.ndarray,
    firm: np.ndarray,
    weight: np.ndarray,
    columns: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    third: np.ndarray,
    coefficients: np.ndarray,
    basis: np.ndarray,
    edges: np.ndarray,
    base: int,
    steps: np.ndarray,
    widths: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to `sums` (draws, measures + 2, columns + 3). The measures come widest first.

    From `first` to `edges` come three factors, as `linear.for_twin` gives them.
    Measure `base` is the weight. Each of `steps` is (measure, earlier measure, factor).
    """
    block, near, measures = work(len(columns)), work(len(basis)), work(len(widths))
    factors, used = np.zeros((3, 2, STRIDE)), 0
    for step in range(len(steps)):
        used = max(used, steps[step, 2] + 1)
    for start in range(0, len(firm), BLOCK):
        n, offset = min(BLOCK, len(firm) - start), np.uint64(start)
        copy_block(columns, 1, start, n, block)
        copy_block(basis, 0, start, n, near)
        for draw in range(len(counts)):
            for which in range(0 if draw % 2 else used):
                given = first if which == 0 else second if which == 1 else third
                terms = edges[which], edges[which + 1]
                multiply_out(given, coefficients, near, terms, draw, start, n, factors[which])
            pick_counts(counts, draw, firm, start, n, measures, base)
            total = 0.0
            for row in range(n):
                measures[base, row] *= weight[offset + np.uint64(row)]
                total += measures[base, row]
            sums[draw, base, 0] += total
            for step in range(len(steps)):
                new, old, which, total = steps[step, 0], steps[step, 1], steps[step, 2], 0.0
                for row in range(n):
                    value = measures[old, row] * factors[which, draw % 2, row]
                    measures[new, row] = value
                    total += value
                sums[draw, new, 0] += total
            own = sums[draw]
            for measure in range(0, len(widths), 3):
                for column in range(1, widths[measure], 4):
                    add_dots(measures, measure, block, column, n, own, measure, column)


@kernel(reads("int8", 2), reads("int64", 1), VECTOR, writes(2))
def row_weights(counts: np.ndarray, firm: np.ndarray, weight: np.ndarray, out: np.ndarray) -> None:
    for draw in range(out.shape[0]):
        for row in range(out.shape[1]):
            out[draw, row] = counts[draw, np.uint64(firm[row])] * weight[row]

"""The twin of `kernels.powers`."""

import numpy as np
from numba import types

from distmark.kernels.compiled.blocks import (
    BLOCK,
    MATRIX,
    VECTOR,
    add_dots,
    kernel,
    pick_counts,
    reads,
    work,
    writes,
)


@kernel(
    *(reads("int8", 2), reads("int64", 1), VECTOR, MATRIX, MATRIX, MATRIX, MATRIX),
    *(types.int64, reads("int64", 2), reads("int64", 1), writes(3)),
)
def add_powers(
    counts: np.ndarray,
    firm: np.ndarray,
    weight: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    third: np.ndarray,
    columns: np.ndarray,
    base: int,
    steps: np.ndarray,
    widths: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to `sums` (draws, measures + 2, columns + 3). The measures come widest first.

    Measure `base` is the weight. Each of `steps` is (measure, earlier measure, factor).
    """
    block, measures = work(widths[0]), work(len(widths))
    for start in range(0, len(firm), BLOCK):
        n, offset = min(BLOCK, len(firm) - start), np.uint64(start)
        for column in range(1, widths[0]):
            for row in range(n):
                block[column, row] = columns[column, offset + np.uint64(row)]
        for draw in range(len(first)):
            pick_counts(counts, draw, firm, start, n, measures, base)
            total = 0.0
            for row in range(n):
                measures[base, row] *= weight[offset + np.uint64(row)]
                total += measures[base, row]
            sums[draw, base, 0] += total
            for step in range(len(steps)):
                new, old, which = steps[step, 0], steps[step, 1], steps[step, 2]
                factor, total = first if which == 0 else second if which == 1 else third, 0.0
                for row in range(n):
                    value = measures[old, row] * factor[draw, offset + np.uint64(row)]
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

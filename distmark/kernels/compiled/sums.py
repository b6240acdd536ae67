"""The twin of `kernels.sums`: counts, markups and all their sums in one pass over the rows."""

from typing import Any

import numpy as np
from numba import types

from distmark.kernels.compiled.blocks import (
    BLOCK,
    MATRIX,
    VECTOR,
    add_dots,
    copy_block,
    exp_and_inverse,
    kernel,
    log,
    multiply_out,
    part,
    pick_counts,
    reads,
    work,
    writes,
)

SPARSE = 8
"""A column that is zero in all but one of so many rows is summed over the others alone."""
NEAR = 0.06
"""Up to here, the exponential's series to the seventh power has a relative error under 5e-15."""
WEIGHT, SALES, ELIGIBLE, POINT, LOG_MARKUP, MARKUP, INVERSE = range(7)
"""The rows of a block's data. The last three are the point estimate's, at an elasticity of 1."""


@part
def _sort_columns(
    values: Any, classes: Any, columns: Any, first: Any, n: int, dense: Any, rare: Any, notes: Any
) -> tuple[int, int]:
    """Fill `dense` with a block's full columns from the top, and its sparse ones from the bottom.

    Returns where the first end and the second begin. A sparse column keeps only its non-zero
    values, whose rows go in `rare`. `notes` gets each place's column, and its number of values.
    """
    full, sparse = 0, len(columns)
    for column in range(len(columns)):
        value, partition, level = columns[column, 0], columns[column, 1], columns[column, 2]
        filled = 0
        for row in range(n):
            at = first + np.uint64(row)
            dense[full, row] = values[value, at] * (classes[partition, at] == level)
            filled += dense[full, row] != 0
        if filled * SPARSE > n:
            notes[0, full] = column
            full += 1
        elif filled:
            sparse, kept = sparse - 1, 0
            notes[0, sparse], notes[1, sparse] = column, filled
            for row in range(n):
                if dense[full, row] != 0:
                    rare[sparse, kept], dense[sparse, kept] = row, dense[full, row]
                    kept += 1
    return full, sparse


@part
def _near_point(measures: Any, data: Any, shock: Any, own: int, n: int, shift: float) -> Any:
    """`_anywhere` for one log elasticity, `shift`, by a series around the point estimate.

    The markup and its inverse still lack the elasticity. The last value counts the rows at which
    the shock is too far off for the series.
    """
    far = s0 = s1 = s2 = s3 = s4 = s5 = 0.0
    for row in range(n):
        x = data[POINT, row] - shock[own, row]
        x = x if data[ELIGIBLE, row] else 0.0
        square, count = x * x, measures[0, row]
        far += 0.0 if square < NEAR**2 else 1.0
        cosh = 1 + square * (1 / 2 + square * (1 / 24 + square * (1 / 720)))
        sinh = x * (1 + square * (1 / 6 + square * (1 / 120 + square * (1 / 5040))))
        a, b, x = count * data[WEIGHT, row], count * data[SALES, row], x + data[LOG_MARKUP, row]
        measures[1, row] = count * data[MARKUP, row] * (cosh + sinh)
        measures[2, row] = count * data[INVERSE, row] * (cosh - sinh)
        s0, s2, s4 = s0 + a * x, s2 + a * (x * x), s4 + a
        s1, s3, s5 = s1 + b * x, s3 + b * (x * x), s5 + b
    s4, s5 = shift * s4, shift * s5
    return s0 + s4, s1 + s5, s2 + shift * (2 * s0 + s4), s3 + shift * (2 * s1 + s5), s4, s5, far


@part
def _anywhere(
    measures: Any,
    data: Any,
    elasticity: Any,
    shock: Any,
    draw: int,
    start: int,
    n: int,
    bounds: Any,
) -> Any:
    """Fill `measures` with count, count x markup and count / markup. Returns the sums of logs."""
    if elasticity.shape[1] == 1:
        positive = elasticity[draw, 0] > 0
        constant = log(elasticity[draw, 0]) if positive else 0.0
        for row in range(n):
            measures[0, row] *= positive
            measures[4, row] = constant
    else:
        for row in range(n):
            theta = elasticity[draw, np.uint64(start) + np.uint64(row)]
            measures[0, row] *= theta > 0
            measures[4, row] = log(theta if theta > 0 else 1.0)
    low, high = bounds
    for row in range(n):
        x = data[POINT, row] - shock[draw % 2, row]
        x = (x if data[ELIGIBLE, row] else 0.0) + data[LOG_MARKUP, row] + measures[4, row]
        x = low if x < low else x
        measures[3, row] = high if x > high else x
    for row in range(n):
        markup, inverse = exp_and_inverse(measures[3, row])
        measures[1, row], measures[2, row] = measures[0, row] * markup, measures[0, row] * inverse
    s0 = s1 = s2 = s3 = s4 = s5 = 0.0
    for row in range(n):
        a, b = measures[0, row] * data[WEIGHT, row], measures[0, row] * data[SALES, row]
        x, y = measures[3, row], measures[4, row]
        s0, s2, s4 = s0 + a * x, s2 + a * (x * x), s4 + a * y
        s1, s3, s5 = s1 + b * x, s3 + b * (x * x), s5 + b * y
    return s0, s1, s2, s3, s4, s5, 0.0


@kernel(
    *(reads("int8", 2), reads("int64", 1), MATRIX, MATRIX, MATRIX, MATRIX, reads("int64", 1)),
    *(VECTOR, VECTOR, MATRIX, reads("int8", 2), reads("int64", 2)),
    *(types.int64, types.float64, types.float64, writes(3), writes(2)),
)
def add_sums(
    counts: np.ndarray,
    firm: np.ndarray,
    elasticity: np.ndarray,
    shock: np.ndarray,
    coefficients: np.ndarray,
    basis: np.ndarray,
    edges: np.ndarray,
    log_ratio: np.ndarray,
    point: np.ndarray,
    values: np.ndarray,
    classes: np.ndarray,
    columns: np.ndarray,
    offset: int,
    low: float,
    high: float,
    linear: np.ndarray,
    logs: np.ndarray,
) -> None:
    """Add a tile's sums to `linear` (draws, 3, columns) and `logs` (draws, 6).

    The arguments up to `edges` are the tile's, with the shock as `linear.for_twin` gives it. The
    tile begins at row `offset` of the others. `low` and `high` bound the log markup.
    """
    width = len(columns)
    dense, data, measures = work(width), work(7), work(5)
    rare, notes = np.empty((width, BLOCK), np.uint64), np.empty((2, width), np.int64)
    dots, near, shocks = np.empty((3, width + 3)), work(len(basis)), work(2)
    simple = elasticity.shape[1] == 1 and low == -np.inf and high == np.inf
    for start in range(0, len(firm), BLOCK):
        n, first = min(BLOCK, len(firm) - start), np.uint64(offset + start)
        copy_block(basis, 0, start, n, near)
        for row in range(n):
            at = first + np.uint64(row)
            data[WEIGHT, row], data[SALES, row] = values[0, at], values[1, at]
            data[LOG_MARKUP, row], data[POINT, row] = log_ratio[at] - point[at], point[at]
            data[ELIGIBLE, row] = classes[0, at] == 0
            data[MARKUP, row], data[INVERSE, row] = exp_and_inverse(log_ratio[at] - point[at])
        full, sparse = _sort_columns(values, classes, columns, first, n, dense, rare, notes)

        for draw in range(len(counts)):
            if draw % 2 == 0:
                multiply_out(shock, coefficients, near, (0, edges[1]), draw, start, n, shocks)
            pick_counts(counts, draw, firm, start, n, measures, 0)
            theta, found = elasticity[draw, 0], (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)
            if simple and theta > 0:
                found = _near_point(measures, data, shocks, draw % 2, n, log(theta))
            if found[6]:
                found = _anywhere(measures, data, elasticity, shocks, draw, start, n, (low, high))
                theta = 1.0
            for place in range(6):
                logs[draw, place] += found[place]

            scales = 1.0, theta, 1 / theta
            for column in range(full + 3):
                dots[0, column] = dots[1, column] = dots[2, column] = 0.0
            for column in range(0, full, 4):
                add_dots(measures, 0, dense, column, n, dots, 0, column)
            for column in range(sparse, width):
                s0 = s1 = s2 = 0.0
                for place in range(notes[1, column]):
                    at, a = rare[column, place], dense[column, place]
                    s0, s1 = s0 + a * measures[0, at], s1 + a * measures[1, at]
                    s2 += a * measures[2, at]
                dots[0, column], dots[1, column], dots[2, column] = s0, s1, s2
            for column in range(width):
                if column < full or column >= sparse:
                    for measure in range(3):
                        linear[draw, measure, notes[0, column]] += (
                            scales[measure] * dots[measure, column]
                        )

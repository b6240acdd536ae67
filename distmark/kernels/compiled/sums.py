"""The twin of `kernels.sums`: counts, markups and all their sums in one pass over the rows."""

import numpy as np
from numba import types

from distmark.kernels.compiled.blocks import (
    BLOCK,
    MATRIX,
    VECTOR,
    add_dots,
    exp_and_inverse,
    kernel,
    log,
    pick_counts,
    reads,
    work,
    writes,
)

SPARSE = 8
"""A column that is zero in all but one of so many rows is summed over the others alone."""


@kernel(
    *(reads("int8", 2), reads("int64", 1), MATRIX, MATRIX),
    *(VECTOR, MATRIX, reads("int8", 2), reads("int64", 2)),
    *(types.int64, types.float64, types.float64, writes(3), writes(2)),
)
def add_sums(
    counts: np.ndarray,
    firm: np.ndarray,
    elasticity: np.ndarray,
    shock: np.ndarray,
    log_ratio: np.ndarray,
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

    `firm`, `elasticity` and `shock` are the tile's; a shock of no draws is none. The tile begins at
    row `offset` of the other arrays. `low` and `high` bound the log markup.
    """
    width = len(columns)
    dense, common, draw_rows = work(width), work(2), work(6)
    rare, found = np.empty((width, BLOCK), np.uint64), np.empty(width, np.int64)
    order, dots = np.empty(width, np.int64), np.empty((3, width + 3))
    for start in range(0, len(firm), BLOCK):
        n, first, own = min(BLOCK, len(firm) - start), np.uint64(offset + start), np.uint64(start)
        for row in range(n):
            at = first + np.uint64(row)
            common[0, row], common[1, row] = values[0, at], values[1, at]
            common[2, row], common[3, row] = log_ratio[at], classes[0, at] == 0

        # Full columns fill `dense` from the top, and sparse ones, packed, from the bottom.
        full, sparse = 0, width
        for column in range(width):
            value, partition, level = columns[column, 0], columns[column, 1], columns[column, 2]
            filled = 0
            for row in range(n):
                at = first + np.uint64(row)
                dense[full, row] = values[value, at] * (classes[partition, at] == level)
                filled += dense[full, row] != 0
            if filled * SPARSE > n:
                order[full] = column
                full += 1
            elif filled:
                sparse -= 1
                order[sparse], found[sparse] = column, 0
                for row in range(n):
                    if dense[full, row] != 0:
                        rare[sparse, found[sparse]] = row
                        dense[sparse, found[sparse]] = dense[full, row]
                        found[sparse] += 1

        # `draw_rows` holds count, count x markup, count / markup, log markup, log elasticity.
        for draw in range(len(counts)):
            pick_counts(counts, draw, firm, start, n, draw_rows, 0)
            if elasticity.shape[1] == 1:
                positive = elasticity[draw, 0] > 0
                constant = np.log(elasticity[draw, 0]) if positive else 0.0
                for row in range(n):
                    draw_rows[0, row] *= positive
                    draw_rows[4, row] = constant
            else:
                for row in range(n):
                    theta = elasticity[draw, own + np.uint64(row)]
                    draw_rows[0, row] *= theta > 0
                    draw_rows[4, row] = log(theta if theta > 0 else 1.0)
            if len(shock):
                for row in range(n):
                    taken = shock[draw, own + np.uint64(row)]
                    draw_rows[3, row] = common[2, row] - (taken if common[3, row] else 0.0)
            else:
                for row in range(n):
                    draw_rows[3, row] = common[2, row]
            for row in range(n):
                x = draw_rows[3, row] + draw_rows[4, row]
                x = low if x < low else x
                x = high if x > high else x
                markup, inverse = exp_and_inverse(x)
                draw_rows[1, row] = draw_rows[0, row] * markup
                draw_rows[2, row] = draw_rows[0, row] * inverse
                draw_rows[3, row] = x

            s0 = s1 = s2 = s3 = s4 = s5 = 0.0
            for row in range(n):
                a, b = draw_rows[0, row] * common[0, row], draw_rows[0, row] * common[1, row]
                x, y = draw_rows[3, row], draw_rows[4, row]
                s0, s2, s4 = s0 + a * x, s2 + a * (x * x), s4 + a * y
                s1, s3, s5 = s1 + b * x, s3 + b * (x * x), s5 + b * y
            for place, total in enumerate((s0, s1, s2, s3, s4, s5)):
                logs[draw, place] += total

            for column in range(full + 3):
                dots[0, column] = dots[1, column] = dots[2, column] = 0.0
            for column in range(0, full, 4):
                add_dots(draw_rows, 0, dense, column, n, dots, 0, column)
            for column in range(sparse, width):
                s0 = s1 = s2 = 0.0
                for place in range(found[column]):
                    at, a = rare[column, place], dense[column, place]
                    s0, s1 = s0 + a * draw_rows[0, at], s1 + a * draw_rows[1, at]
                    s2 += a * draw_rows[2, at]
                dots[0, column], dots[1, column], dots[2, column] = s0, s1, s2
            for column in range(width):
                if column < full or column >= sparse:
                    for measure in range(3):
                        linear[draw, measure, order[column]] += dots[measure, column]

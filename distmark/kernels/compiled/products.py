"""The twin of the step in `kernels.products` that multiplies columns and sums them by firm."""

import numpy as np

from distmark.kernels.compiled.blocks import MATRIX, kernel, reads, writes

FIRMS = 64
"""At a time, so that their values stay in the cache while every product is made."""


@kernel(reads("float64", 3), MATRIX, reads("int64", 1), writes(2))
def firm_products(
    values: np.ndarray, weight: np.ndarray, entries: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` (entries, firms) from `values` (width, steps, firms) and `weight` (steps, firms).

    An entry is left x width + right, for the two columns that it multiplies.
    """
    width, steps, firms = values.shape
    # The steps are padded with zeros to a multiple of four, which the innermost loop adds at once.
    near, left = np.zeros((width, steps + 3, FIRMS)), np.zeros((steps + 3, FIRMS))
    for start in range(0, firms, FIRMS):
        n, offset, weighted = min(FIRMS, firms - start), np.uint64(start), -1
        for column in range(width):
            for t in range(steps):
                for f in range(n):
                    near[column, t, f] = values[column, t, offset + np.uint64(f)]
        for place in range(len(entries)):
            i, j = divmod(entries[place], width)
            if i != weighted:
                weighted = i
                for t in range(steps):
                    for f in range(n):
                        left[t, f] = near[i, t, f] * weight[t, offset + np.uint64(f)]
            for f in range(n):
                out[place, offset + np.uint64(f)] = 0.0
            for t in range(0, steps, 4):
                for f in range(n):
                    one = left[t, f] * near[j, t, f] + left[t + 1, f] * near[j, t + 1, f]
                    two = left[t + 2, f] * near[j, t + 2, f] + left[t + 3, f] * near[j, t + 3, f]
                    out[place, offset + np.uint64(f)] += one + two

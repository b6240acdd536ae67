"""Twins of the elementwise steps of `gnr`, in `kernels.single_index` and `kernels.shared_law`."""

import numpy as np
from numba import types

from distmark.kernels.compiled.blocks import MATRIX, VECTOR, kernel, log, writes


@kernel(writes(2), VECTOR, types.float64)
def log_gap(index: np.ndarray, target: np.ndarray, floor: float) -> None:
    """`index` (draws, n) becomes its log less `target`."""
    for draw in range(index.shape[0]):
        for row in range(index.shape[1]):
            x = index[draw, row]
            index[draw, row] = log(floor if x < floor else x) - target[row] + 0 * x


@kernel(writes(2), writes(2), VECTOR, types.float64, writes(1))
def log_squares(
    weights: np.ndarray, index: np.ndarray, target: np.ndarray, floor: float, loss: np.ndarray
) -> None:
    """Sum the weighted `loss`; `index` becomes its weighted slope, and `weights` its bend."""
    for draw in range(index.shape[0]):
        total = 0.0
        for row in range(index.shape[1]):
            x, weight = index[draw, row], weights[draw, row]
            safe = floor if x < floor else x
            residual, inverse = log(safe) - target[row], 1 / safe
            total += weight * (0.5 * residual * residual + (floor - x if x < floor else 0) / floor)
            index[draw, row] = weight * residual * inverse
            weights[draw, row] = weight * (1 - residual) * inverse * inverse
        loss[draw] = total


@kernel(MATRIX, MATRIX, MATRIX, MATRIX, types.int64, writes(3))
def law_slopes(
    weights: np.ndarray,
    lag: np.ndarray,
    rest: np.ndarray,
    law: np.ndarray,
    degree: int,
    out: np.ndarray,
) -> None:
    """Fill `out` (5, draws, n) for a `law` (draws, 3) that is zero beyond `degree`."""
    for draw in range(lag.shape[0]):
        a, b, c = law[draw, 0], law[draw, 1], law[draw, 2]
        for row in range(lag.shape[1]):
            x, weight = lag[draw, row], weights[draw, row]
            slope = weight * (a + x * (2 * b + 3 * c * x))
            innovation = weight * (rest[draw, row] - x * (a + x * (b + c * x)))
            out[0, draw, row] = slope
            out[1, draw, row] = slope * x - innovation
            out[2, draw, row] = (slope * x - 2 * innovation) * x
            out[3, draw, row] = (slope * x - 3 * innovation) * x * x
        for row in range(lag.shape[1]):
            out[degree + 1, draw, row] = weights[draw, row] * (2 * b + 6 * c * lag[draw, row])

"""Weighted cross-products of columns that all draws share, with weights that differ by row."""

import numpy as np

from distmark.kernels.device import Array, Resident, namespace


class Outer:
    """Upper triangles of the products of `width` columns. They add up over pieces of rows."""

    def __init__(self, width: int) -> None:
        left, right = np.triu_indices(width)
        place = np.zeros((width, width), dtype=np.int64)
        place[left, right] = place[right, left] = np.arange(len(left))
        self._width, self._place = width, Resident(place.ravel())
        self._left, self._right = Resident(left), Resident(right)

    def __call__(self, weights: Array, columns: Array) -> Array:
        """(draws, triangle) from weights (draws, rows) and columns (width, rows)."""
        xp, width = namespace(weights), self._width
        left, right = self._left.on(weights), self._right.on(weights)
        if 2 * weights.shape[0] < width:  # Too few draws to repay multiplying out every pair.
            products = (weights[:, None, :] * columns) @ columns.mT
            return xp.take(xp.reshape(products, (-1, width**2)), left * width + right, axis=1)
        pairs = xp.take(columns, left, axis=0)
        pairs *= xp.take(columns, right, axis=0)
        return weights @ pairs.mT

    def unpack(self, triangles: Array) -> Array:
        """(draws, width, width)"""
        xp = namespace(triangles)
        full = xp.take(triangles, self._place.on(triangles), axis=1)
        return xp.reshape(full, (-1, self._width, self._width))


def cross(weights: Array, left: Array, right: Array) -> Array:
    """(draws, a, b) from weights (draws, rows) and columns (a, rows) and (b, rows)."""
    xp, (draws, rows), shape = namespace(weights), weights.shape, (left.shape[0], right.shape[0])
    if draws < shape[1]:
        return (weights[:, None, :] * left) @ right.mT
    pairs = xp.reshape(left[:, None, :] * right, (shape[0] * shape[1], rows))
    return xp.reshape(weights @ pairs.mT, (draws, *shape))

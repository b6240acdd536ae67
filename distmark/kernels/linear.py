"""Values by draw and row that are a matrix product, handed to a kernel as its two factors.

A compiled kernel multiplies them out a few rows at a time, so the product never leaves the cache.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distmark.kernels.device import Array

STEP = 5
"""The compiled kernels take so many columns of a basis at a time."""


class Linear(NamedTuple):
    """(draws, n) as `coefficients` (draws, terms) times `basis` (terms, n), plus any `offset`."""

    coefficients: Array
    basis: Array
    offset: Array | None = None


def multiplied(values: Array | Linear) -> Array:
    if not isinstance(values, Linear):
        return values
    product = values.coefficients @ values.basis
    if values.offset is not None:
        product += values.offset
    return product


def for_twin(factors: Sequence[Array | Linear], draws: int, n: int) -> list[np.ndarray]:
    """Each factor's offset, with no draws if it has none; then the coefficients of all, their
    bases, and the edges between the factors' terms, which are padded to multiples of `STEP`."""
    nothing = np.empty((draws, 0)), np.empty((0, n))
    parts = [f if isinstance(f, Linear) else Linear(*nothing, f) for f in factors]
    edges = np.cumsum([0, *(-(-len(part.basis) // STEP) * STEP for part in parts)])
    coefficients, basis = np.zeros((draws + 1, edges[-1])), np.empty((edges[-1], n))
    for start, stop, part in zip(edges, edges[1:], parts, strict=False):
        terms = slice(start, start + len(part.basis))
        coefficients[:-1, terms], basis[terms] = part.coefficients, part.basis
        basis[terms.stop : stop] = 0.0
    offsets = [nothing[1] if p.offset is None else of_all_draws(p.offset, draws) for p in parts]
    return [*offsets, coefficients, basis, edges]


def of_all_draws(values: np.ndarray, draws: int) -> np.ndarray:
    """Contiguous (draws, n), from that or from (1, n)."""
    return np.ascontiguousarray(values if len(values) == draws else values.repeat(draws, axis=0))

"""Linear GMM from cross-products, for a batch of draws. Least squares is a special case."""

from typing import NamedTuple

import numpy as np

from distmark.kernels.device import Array, namespace
from distmark.kernels.linalg import finite, identity, solve_normal, whitener

COLLINEAR = 1e-10
"""Terms that keep less of their variation than this, net of the others, are not identified."""


class Projection(NamedTuple):
    matrix: Array
    """(draws, regressors, instruments) from instruments' outcome to the coefficients."""
    whiten: Array
    """(draws, instruments, instruments) a root of the weight matrix; lost ranks are zero rows."""
    explained: Array
    """(draws, terms, terms) products of the terms as instruments predict them, net of controls."""
    ok: Array
    """(draws,) whether every term is identified. Controls need not be."""


def rank(whiten: np.ndarray) -> int:
    """The rank of one matrix on the host, from its whitener (1, p, p)."""
    return int(np.count_nonzero(whiten[0].any(axis=1)))


def net_of(gram: Array, controls: int) -> Array:
    """Products (draws, p, p) of columns, as those of their residuals on the first `controls`."""
    if not controls:
        return gram
    slopes = solve_normal(gram[:, :controls, :controls], gram[:, :controls, controls:])
    return gram[:, controls:, controls:] - gram[:, controls:, :controls] @ slopes


def project(spread: Array, cross: Array, controls: int) -> Projection:
    """Weight moments by the inverse of `spread` (draws, instruments, instruments).

    `cross` (draws, instruments, regressors) is instruments' [controls, terms].
    """
    xp = namespace(spread)
    whiten = whitener(spread)
    reduced = whiten @ cross
    normal = reduced.mT @ reduced
    matrix = solve_normal(normal, reduced.mT @ whiten)
    if cross.shape[2] == controls:
        return Projection(matrix, whiten, normal[:, :0, :0], finite(matrix))
    explained = net_of(normal, controls)
    size = xp.sqrt(xp.linalg.diagonal(normal)[:, controls:]) + 1e-100
    kept = explained / (size[:, :, None] * size[:, None, :])
    ok = finite(kept) & finite(matrix)
    smallest = xp.linalg.eigvalsh(xp.where(ok[:, None, None], kept, identity(kept)))[:, 0]
    return Projection(matrix, whiten, explained, ok & (smallest > COLLINEAR))


def chi_square_tail(statistic: Array, freedom: float) -> Array:
    """The p-values of statistics on the host; NaN without a degree of freedom."""
    from scipy.special import chdtrc

    return chdtrc(freedom, np.maximum(statistic, 0)) if freedom > 0 else np.nan

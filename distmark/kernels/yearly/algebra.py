"""Least squares on yearly cross-products, in which a few coefficients are each year's own."""

from typing import NamedTuple

import numpy as np

from distmark.kernels.device import Array, Resident, namespace, to_device
from distmark.kernels.linalg import RANK_TOLERANCE, solve_normal
from distmark.kernels.yearly.products import Gram


class Combination(NamedTuple):
    """Variables as coordinates in a basis. Each year adds its own on the columns of the strips."""

    common: Array
    """(draws, width, variables)"""
    yearly: Array | None = None
    """(draws, years, strips, variables)"""

    def in_year(self, year: int) -> Array:
        """(draws, width, variables), where the strips are the leading columns."""
        if self.yearly is None:
            return self.common
        size = self.yearly.shape[2]
        own = self.common[:, :size, :] + self.yearly[:, year, ...]
        return namespace(own).concat([own, self.common[:, size:, :]], axis=1)


def _merged(stack: Array) -> Array:
    """(draws, years, a, b) as (draws, years x a, b)."""
    return namespace(stack).reshape(stack, (stack.shape[0], -1, stack.shape[3]))


def forms(gram: Gram, strips: np.ndarray, variables: Combination) -> tuple[Array, Array | None]:
    """The variables' cross-products (draws, v, v), and their sums by year (draws, years, v).

    `strips` are the strips' columns, the constant first. Without any there are no sums by year.
    """
    xp, (common, yearly) = namespace(gram.total), variables
    products = common.mT @ (gram.total @ common)
    if gram.strips is None:
        return products, None
    shape = (*gram.strips.shape[:3], common.shape[2])
    along = xp.reshape(_merged(gram.strips) @ common, shape)
    if yearly is not None:
        own = xp.take(gram.strips, to_device(strips, common), axis=3) @ yearly
        cross = _merged(yearly).mT @ _merged(along + own / 2)
        products, along = products + cross + cross.mT, along + own
    return products, along[:, :, 0, :]


def about_means(products: Array, sums: Array | None) -> Array:
    """Cross-products of [constant, variables] as the variables' covariances, within the years of
    `sums` (draws, years, 1 + v) if these are given."""
    xp = namespace(products)
    sums = products[:, :1, :] if sums is None else sums
    means = sums / xp.where(sums[:, :, :1] > 0, sums[:, :, :1], 1.0)
    return (products - sums.mT @ means)[:, 1:, 1:] / products[:, :1, :1]


def independent(net: np.ndarray, gross: np.ndarray) -> np.ndarray:
    """(rank, p) a W with W `net` W' = I, for one matrix (p, p) on the host.

    `net` is what is left of columns whose squares summed to `gross` (p,). Judged against itself,
    the rounding error that is left of an absorbed column would pass for variation.
    """
    scale = np.where(gross > 0, 1 / np.sqrt(np.where(gross > 0, gross, 1.0)), 0.0)
    values, vectors = np.linalg.eigh(net * np.outer(scale, scale))
    kept = values > RANK_TOLERANCE
    return vectors[:, kept].T / np.sqrt(values[kept, None]) * scale


class YearRegression:
    """Least squares on the columns `regressors`, and on each year's own strips.

    The strips are the leading columns. Each year's are swept out by themselves, which leaves one
    system of the size that it would have without them. `sample` is the sample's own `Gram`.
    """

    def __init__(self, sample: Gram, regressors: np.ndarray) -> None:
        self._sample = sample
        self._swept, net = _sweep(sample)
        gross = np.diag(sample.total[0])[regressors]
        own = independent(net[0][np.ix_(regressors, regressors)], gross)
        whiten = np.zeros((len(own), net.shape[1]))
        whiten[:, regressors] = own
        self._whiten, self._net = Resident(whiten), net
        self.rank = len(own)
        """Of the regressors, net of the strips."""

    def _coefficients(self, net: Array, right: Array) -> Array:
        whiten = self._whiten.on(net)
        if not self.rank:
            return 0.0 * right
        return whiten.mT @ solve_normal(whiten @ net @ whiten.mT, whiten @ right)

    def residual(self, gram: Gram, target: Array) -> Combination:
        """Of the variables `target` (width, v)."""
        swept, net = (self._swept, self._net) if gram is self._sample else _sweep(gram)
        common = target - self._coefficients(net, net @ target)
        return Combination(common, None if swept is None else -swept @ common[:, None, ...])

    def solve(self, right: np.ndarray, yearly: np.ndarray) -> Combination:
        """The sample's normal equations, for the products of v variables with the basis
        (width, v) and with each year's strips (years, strips, v)."""
        if self._swept is None or self._sample.strips is None:
            return Combination(self._coefficients(self._net, right[None]))
        common = self._coefficients(
            self._net, right - _merged(self._swept).mT @ _merged(yearly[None])
        )
        own = solve_normal(self._sample.strips[0, :, :, : yearly.shape[1]], yearly)
        return Combination(common, own - self._swept @ common[:, None])


def _sweep(gram: Gram) -> tuple[Array | None, Array]:
    """Each column's coefficients on each year's strips, and the products of what those leave."""
    if gram.strips is None:
        return None, gram.total
    xp, (_, _, size, width) = namespace(gram.total), gram.strips.shape
    blocks = xp.reshape(gram.strips, (-1, size, width))
    swept = xp.reshape(solve_normal(blocks[:, :, :size], blocks), gram.strips.shape)
    return swept, gram.total - _merged(gram.strips).mT @ _merged(swept)

"""The control variable, and what the two estimating equations see of any columns."""

from typing import NamedTuple

from distmark.estimators.demirer.sieve import Sieve
from distmark.kernels.conditional_cdf import conditional_log_odds
from distmark.kernels.device import Array, namespace
from distmark.kernels.linalg import join, select, solve_normal, whitener
from distmark.kernels.ranks import midranks, normal_scores
from distmark.spec.methods.demirer import DemirerSpec


def control_variable(spec: DemirerSpec, sieve: Sieve, gram: Array, weights: Array) -> Array:
    """(draws, pairs) normal scores of u2, the conditional rank of materials (equation 3.7).

    Under strong homotheticity u1 adds nothing to q once W is given, so q stands in for it.
    """
    xp, columns = namespace(weights), sieve.demand.columns.on(weights)
    basis, materials = columns[:-1, :], columns[-1, :]
    if spec.control_variable == "logit":
        index = conditional_log_odds(materials, basis, weights, spec.grid)
    else:
        index = materials - solve_normal(gram[:, :-1, :-1], gram[:, :-1, -1:])[:, :, 0] @ basis
    return xp.where(xp.isfinite(index), normal_scores(midranks(index, weights)), xp.nan)


class Products(NamedTuple):
    """Mean cross-products (draws, c, c) of parts of some columns."""

    shock: Array
    """Of what c2 leaves unexplained: equation 5.3."""
    moments: Array
    """Of what the instruments explain beyond c3: equation 5.4, with orthonormal instruments."""
    unexplained: Array
    """Of what the instruments leave unexplained."""


class Projections:
    """On c2, c3 and the instruments. A batch of one draw serves any number of searches.

    `weights` is (draws, pairs), and `gram` holds the same draws' products from `sieve.demand`.
    """

    def __init__(self, spec: DemirerSpec, sieve: Sieve, gram: Array, weights: Array) -> None:
        xp = namespace(weights)
        total = xp.sum(weights, axis=1, keepdims=True)
        self._weights, gram = (weights / total)[:, None, :], gram / total[:, :, None]
        self._moment_weight = spec.moment_weight
        self._basis = sieve.demand.columns.on(weights)[:-1, :]

        score = control_variable(spec, sieve, gram, self._weights[:, 0, :])[:, None, :]
        power, blocks = score, []
        for factors in sieve.factors:
            blocks.append(power * factors.on(weights))
            power = power * score
        self._varying = xp.concat(blocks, axis=1)
        """(draws, terms, pairs) the terms of c2 that hold the control variable."""

        gram, control = gram[:, :-1, :-1], sieve.control.on(weights)
        weighted = self._varying * self._weights
        across = self._on_basis(weighted) @ control.mT
        top = join([control @ gram @ control.mT, across.mT], axis=2)
        whiten = whitener(join([top, join([across, weighted @ self._varying.mT], axis=2)], axis=1))
        fixed = control.shape[0]
        self._control = join([whiten[:, :, :fixed] @ control, whiten[:, :, fixed:]], axis=2)
        self._expected, self._instruments = (
            whitener(part @ gram @ part.mT) @ part
            for part in (sieve.expected.on(weights), sieve.instruments.on(weights))
        )

    def _on_basis(self, weighted: Array) -> Array:
        """(draws, c, basis) from (draws, c, pairs), as one matrix product."""
        xp = namespace(weighted)
        flat = xp.reshape(weighted, (-1, weighted.shape[2])) @ self._basis.mT
        return xp.reshape(flat, (*weighted.shape[:2], -1))

    def products(self, columns: Array, index: Array | None = None) -> Products:
        """Of `columns` (some, c, pairs) in the draws `index`; (c, pairs) serves every draw."""
        weighted = columns * select(self._weights, index)
        total, on_basis = weighted @ columns.mT, self._on_basis(weighted)
        on_all = join([on_basis, weighted @ select(self._varying, index).mT], axis=2)
        control = on_all @ select(self._control, index).mT
        instruments = on_basis @ select(self._instruments, index).mT
        expected = on_basis @ select(self._expected, index).mT
        explained = instruments @ instruments.mT
        return Products(
            total - control @ control.mT, explained - expected @ expected.mT, total - explained
        )

    def objective(self, columns: Array, index: Array | None = None) -> Array:
        """(some, c, c) the quadratic form of equation 5.5, with c2 and c3 concentrated out."""
        products = self.products(columns, index)
        return products.moments + products.shock / self._moment_weight

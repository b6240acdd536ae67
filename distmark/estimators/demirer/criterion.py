"""The control variable and the objective of equation 5.5, for a batch of draws."""

from typing import NamedTuple

from distmark.estimators.demirer.forms import Form, Inputs
from distmark.estimators.demirer.sieve import Sieve
from distmark.kernels.device import Array, namespace, to_device
from distmark.kernels.distribution import conditional_log_odds
from distmark.kernels.linalg import join, select, solve_normal, whitener
from distmark.kernels.minimise import Surface
from distmark.kernels.ranks import midranks, normal_scores
from distmark.spec.methods.demirer import DemirerSpec

SHRINKAGE = 1e-3
"""Added to the sum of squares for each squared coefficient of h. Where f is nearly linear the data
say nothing of h, and the search would not end; elsewhere it is lost among the rows."""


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
    """Cross-products (draws, c, c) of some columns, as each part of the objective sees them."""

    shock: Array
    """Of what c2 leaves unexplained: equation 5.3."""
    moments: Array
    """Of what the instruments explain beyond c3: equation 5.4."""
    unexplained: Array
    """Of what the instruments leave unexplained."""


class Criterion:
    """The objective in theta, with beta, c2 and c3 concentrated out.

    The instruments are orthonormal in each draw, so that the two equations are in the same units.
    `counts` (draws, firms) may hold one draw, which then serves any number of searches.
    """

    def __init__(
        self,
        spec: DemirerSpec,
        form: Form,
        sieve: Sieve,
        data: Array,
        gram: Array,
        counts: Array,
        weight: Array,
    ) -> None:
        """`data` (1 + inputs, pairs) is output, then `Inputs`; `gram` is from `sieve.demand`."""
        xp = namespace(data)
        self._form, self._output, self._inputs = form, data[0, :], Inputs.of(data[1:, :])
        total = xp.sum(counts * weight, axis=1, keepdims=True)
        self._weights, gram = counts * weight / total, gram / total[:, :, None]
        self._shrinkage = SHRINKAGE / xp.sum(counts, axis=1, keepdims=True)
        self._shrunk = to_device(
            [float(i < form.shrunk) for i in range(form.starts().shape[1])], data
        )
        self._basis = sieve.demand.columns.on(data)[:-1, :]

        score = control_variable(spec, sieve, gram, self._weights)[:, None, :]
        power, blocks = score, []
        for factors in sieve.factors:
            blocks.append(power * factors.on(data))
            power = power * score
        self._varying = xp.concat(blocks, axis=1)

        gram, control = gram[:, :-1, :-1], sieve.control.on(data)
        weighted = self._varying * self._weights[:, None, :]
        across = self._on_basis(weighted) @ control.mT
        top = join([control @ gram @ control.mT, across.mT], axis=2)
        whiten = whitener(join([top, join([across, weighted @ self._varying.mT], axis=2)], axis=1))
        fixed = control.shape[0]
        self._control = join([whiten[:, :, :fixed] @ control, whiten[:, :, fixed:]], axis=2)
        self._expected, self._instruments = (
            whitener(part @ gram @ part.mT) @ part
            for part in (sieve.expected.on(data), sieve.instruments.on(data))
        )

    def _on_basis(self, weighted: Array) -> Array:
        """(draws, c, basis) from (draws, c, pairs), as one matrix product."""
        xp = namespace(weighted)
        flat = xp.reshape(weighted, (-1, weighted.shape[2])) @ self._basis.mT
        return xp.reshape(flat, (*weighted.shape[:2], -1))

    def products(self, columns: list[Array], index: Array | None) -> Products:
        xp = namespace(columns[0])
        values = xp.stack(columns, axis=1)
        weighted = values * select(self._weights, index)[:, None, :]
        total, on_basis = weighted @ values.mT, self._on_basis(weighted)
        on_all = xp.concat([on_basis, weighted @ select(self._varying, index).mT], axis=2)
        control = on_all @ select(self._control, index).mT
        instruments = on_basis @ select(self._instruments, index).mT
        expected = on_basis @ select(self._expected, index).mT
        explained = instruments @ instruments.mT
        return Products(
            total - control @ control.mT, explained - expected @ expected.mT, total - explained
        )

    def _objective(self, columns: list[Array], index: Array | None) -> Array:
        products = self.products(columns, index)
        return products.shock + products.moments

    def concentrate(self, theta: Array, index: Array | None) -> tuple[Array, list[Array]]:
        """beta (draws, p), and columns (draws, pairs): y - f, then f's derivatives in theta and beta."""
        known, terms = self._form.terms(theta, self._inputs)
        rest, beta = self._output - known, theta[:, :0]
        if terms:
            gram = self._objective([rest, *terms], index)
            beta = solve_normal(gram[:, 1:, 1:], gram[:, 1:, :1])[:, :, 0]
        for place, term in enumerate(terms):
            rest -= beta[:, place : place + 1] * term
        return beta, [rest, *self._form.slopes(theta, beta, self._inputs), *terms]

    def __call__(self, theta: Array, index: Array) -> Surface:
        xp, free = namespace(theta), 1 + theta.shape[1]
        gram = self._objective(self.concentrate(theta, index)[1], index)
        if gram.shape[1] > free:
            refit = solve_normal(gram[:, free:, free:], gram[:, free:, :free])
            gram = gram[:, :free, :free] - gram[:, :free, free:] @ refit
        ridge = select(self._shrinkage, index) * self._shrunk
        return Surface(
            (gram[:, 0, 0] + xp.vecdot(ridge * theta, theta)) / 2,
            ridge * theta - gram[:, 1:, 0],
            gram[:, 1:, 1:] + ridge[:, :, None] * xp.eye(free - 1, device=theta.device),
        )

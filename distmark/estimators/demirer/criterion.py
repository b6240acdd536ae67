"""The objective of equation 5.5 as a function of theta, for a batch of draws."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distmark.estimators.demirer.forms import Form, Inputs
from distmark.kernels.device import Array, Resident, namespace
from distmark.kernels.linalg import select, solve_normal
from distmark.kernels.minimise import Minimum, Surface, minimise

SHRINKAGE = 1e-3
"""Added to the sum of squares for each squared coefficient of h. Where f is nearly linear the data
say nothing of h, and the search would not end; elsewhere it is lost among the rows."""
UNIT = 100.0
"""The search moves in theta / UNIT. The objective is so flat in h that rounding hides what a step
of 1e-6 in theta gains, and the search needs to see that."""

Quadratic = Callable[[Array, Array | None], Array]
"""The objective's cross-products (some, c, c) of columns (some, c, n) in the draws of an index."""


class Criterion:
    """With beta concentrated out, as in the paper's inner loop.

    `data` (1 + inputs, n) is output, then `Inputs`. `pairs` (draws, 1) counts each draw's rows.
    """

    def __init__(self, form: Form, data: Array, quadratic: Quadratic, pairs: Array) -> None:
        self._form, self._quadratic, self._pairs = form, quadratic, pairs
        self._output, self._inputs = data[0, :], Inputs.of(data[1:, :])

    def concentrate(self, theta: Array, index: Array | None = None) -> tuple[Array, Array]:
        """beta (draws, p), and (draws, 1 + k + p, n): y - f, then f's slopes in theta and beta."""
        xp, (known, terms, slopes) = namespace(theta), self._form.expand(theta, self._inputs)
        rest, beta = self._output - known, theta[:, :0]
        if terms:
            columns = xp.stack([rest, *terms], axis=1)
            gram = self._quadratic(columns, index)
            beta = solve_normal(gram[:, 1:, 1:], gram[:, 1:, :1])[:, :, 0]
            rest -= (beta[:, None, :] @ columns[:, 1:, :])[:, 0, :]
        return beta, xp.stack([rest, *slopes(beta), *terms], axis=1)

    def search(self, start: Array, radius: float) -> Minimum:
        """Each draw's nearest minimum from `start` (draws, k), by steps that begin at `radius`."""

        def scaled(point: Array, index: Array) -> Surface:
            criterion, gradient, curvature = self.surface(UNIT * point, index)
            return Surface(criterion, UNIT * gradient, UNIT**2 * curvature)

        found = minimise(scaled, start / UNIT, radius / UNIT)
        return found._replace(parameters=UNIT * found.parameters)

    def surface(self, theta: Array, index: Array) -> Surface:
        xp, k = namespace(theta), theta.shape[1]
        gram = self._quadratic(self.concentrate(theta, index)[1], index)
        if gram.shape[1] > k + 1:
            refit = solve_normal(gram[:, k + 1 :, k + 1 :], gram[:, k + 1 :, : k + 1])
            gram = gram[:, : k + 1, : k + 1] - gram[:, : k + 1, k + 1 :] @ refit
        shrunk = xp.astype(xp.arange(k, device=theta.device) < self._form.shrunk, xp.float64)
        ridge = SHRINKAGE / select(self._pairs, index) * shrunk
        return Surface(
            (gram[:, 0, 0] + xp.vecdot(ridge * theta, theta)) / 2,
            ridge * theta - gram[:, 1:, 0],
            gram[:, 1:, 1:] + ridge[:, :, None] * xp.eye(k, device=theta.device),
        )


class Nodes(NamedTuple):
    """A few rows that stand for all.

    Whatever its parameters, a polynomial f lies in the span of a few dozen monomials in (k, m, q),
    so its values at as many rows fix it at every row. A draw then needs one pass over the rows,
    for the cross-products of the interpolation weights, and its search needs none.
    """

    data: Resident
    """(1 + inputs, 1 + nodes) for `Criterion`. Output is a node of its own, at which f is zero."""
    weights: Resident
    """(1 + nodes, pairs) the part of each node's value in each row's."""

    @classmethod
    def of(cls, data: np.ndarray, span: np.ndarray) -> "Nodes":
        """From the pairs' `data`, and monomials (terms, pairs) that span f."""
        from scipy.linalg import qr

        size = np.linalg.norm(span, axis=1, keepdims=True)
        # High powers of q are too nearly collinear for normal equations.
        basis, triangle, _ = qr(
            (span / np.where(size > 0, size, 1)).T, mode="economic", pivoting=True
        )
        basis = basis[:, np.abs(np.diag(triangle)) > 1e-12].T
        rows = qr(basis, mode="r", pivoting=True)[1][: len(basis)]
        nodes = np.zeros((len(data), 1 + len(rows)))
        nodes[0, 0], nodes[1:, 1:] = 1.0, data[1:, rows]
        weights = np.vstack([data[0], np.linalg.solve(basis[:, rows], basis)])
        return cls(Resident(nodes), Resident(weights))

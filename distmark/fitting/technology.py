"""Production functions linear in their parameters, with optional known returns to scale."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import numpy as np

from distmark.fitting.estimator import NoEstimate, mean_elasticity_terms
from distmark.kernels.basis import Monomial, derivatives, evaluate, monomials
from distmark.kernels.device import HOST_TILE, Array, Resident, namespace, pieces
from distmark.kernels.linalg import apply, full_rank, join
from distmark.panel.cell import Cell
from distmark.spec.methods.model import ModelSpec


def _terms(form: str, flexible: int, inputs: int) -> list[Monomial]:
    if form == "partially-linear":  # Linear in the flexible inputs, cubic in the fixed ones.
        return monomials(range(flexible), 1) + monomials(range(flexible, inputs), 3)
    return monomials(range(inputs), 2 if form == "translog" else 1)


class Technology:
    """Log output as a polynomial in log inputs.

    The coefficients `beta` (draws, terms) belong to inputs centred on the cell's means, which keeps
    the equations well conditioned; `report` turns them into those of the inputs as given.
    Elasticities are polynomials in the `lower` terms: the derivatives of the technology's own.
    """

    def __init__(
        self,
        spec: ModelSpec,
        cell: Cell,
        form: str = "cobb-douglas",
        returns_to_scale: float | None = None,
        variable_returns: bool = False,
    ) -> None:
        self.inputs, self.flexible = spec.inputs, len(spec.flexible)
        self.returns_to_scale = returns_to_scale
        self.monomials = _terms(form, self.flexible, len(self.inputs))
        self.names = (
            *("*".join(self.inputs[place] for place in term) for term in self.monomials),
            *mean_elasticity_terms(self.inputs),
        )
        self._cell, values = cell, cell.logs(self.inputs)
        constant = np.ptp(values, axis=1) <= 1e-12 * np.abs(values[:, 0])
        self.centre = values.mean(axis=1)
        values -= self.centre[:, None]
        self.further = np.empty((0, cell.rows))
        """(terms, rows) terms after the monomials, which are no function of the inputs."""
        if constant.any() or not full_rank((values @ values.T)[None])[0]:
            raise NoEstimate(
                "An input is constant or collinear with the others here, so their elasticities "
                "cannot be told apart. Leave it out of the model."
            )
        self.lower_terms = lower = sorted(
            {rest for term in self.monomials for rest in combinations(term, len(term) - 1)}
        )
        self._slopes = Resident(derivatives(self.monomials, lower, len(self.inputs)).mT.copy())
        """(inputs, lower terms, terms): from `beta` to each input's elasticity polynomial."""
        self._uncentre = Resident(self._expand())
        self._free = Resident(self._free_directions(lower, variable_returns))
        self.free_parameters = self._free.host.shape[1]
        self._first = Resident(np.eye(len(self.monomials), 1))

    @cached_property
    def values(self) -> np.ndarray:
        """(inputs, rows) centred log inputs."""
        return self._centred()

    def _centred(self, rows: slice = slice(None)) -> np.ndarray:
        values = self._cell.logs(self.inputs, rows)
        values -= self.centre[:, None]
        return values

    @cached_property
    def lower(self) -> Resident:
        """(lower terms, rows); the first is the constant."""
        return Resident(evaluate(self.lower_terms, self._centred()))

    def _expand(self) -> np.ndarray:
        """(terms, terms): from `beta` to the coefficients of uncentred inputs."""
        matrix = np.zeros((len(self.monomials),) * 2)
        for row, term in enumerate(self.monomials):
            for size in range(1, len(term) + 1):
                for kept in combinations(range(len(term)), size):
                    means = [-self.centre[v] for place, v in enumerate(term) if place not in kept]
                    column = self.monomials.index(tuple(term[place] for place in kept))
                    matrix[row, column] += np.prod(means)
        return matrix

    def _free_directions(self, lower: list[Monomial], variable: bool) -> np.ndarray:
        """(terms, k) directions that keep returns to scale flat and leave the first term alone.

        Returns to scale are the summed elasticity polynomials. Known returns have no slope in any
        input; variable returns may have one in the fixed inputs.
        """
        if self.returns_to_scale is None:
            return np.eye(len(self.monomials))
        flat = [bool(term) and (not variable or term[0] < self.flexible) for term in lower]
        zero = np.vstack([self._slopes.host.sum(axis=0)[flat], np.eye(1, len(self.monomials))])
        return np.linalg.svd(zero)[2][np.linalg.matrix_rank(zero) :].T

    def columns(self) -> np.ndarray:
        """(terms, rows) the terms of the centred inputs."""
        return evaluate(self.monomials, self.values)

    def span(self, means: Array) -> Array:
        """(draws or 1, terms, 1 + k): `beta` is this matrix times [1, theta] for free theta.

        `means` (draws, lower terms) are the lower terms' means. With known returns to scale, the
        first input's coefficient takes whatever the others leave of the mean returns.
        """
        xp = namespace(means)
        free, first = self._free.on(means), self._first.on(means)
        if self.returns_to_scale is None:
            return join([0.0 * first, free], axis=2)
        returns = (means @ xp.sum(self._slopes.on(means), axis=0) @ free)[:, None, :]
        return join([self.returns_to_scale * first, free - first * returns], axis=2)

    def _polynomials(self, beta: Array) -> Array:
        """(draws, inputs, lower terms)"""
        return apply(self._slopes.on(beta), beta[:, None, :])

    def report(self, beta: Array, means: Array) -> Array:
        """(draws, names) coefficients of the inputs as given, then mean elasticities."""
        mean_elasticities = apply(self._polynomials(beta), means)
        return namespace(beta).concat([beta @ self._uncentre.on(beta), mean_elasticities], axis=1)

    def elasticity(self, beta: Array, inputs: Sequence[str], rows: slice) -> Array:
        """Summed elasticities of `inputs`: (draws, rows), or (draws, 1) where they are constant."""
        slopes = self._slopes.on(beta)
        polynomial = sum(beta @ slopes[self.inputs.index(name), :, :].mT for name in inputs)
        return polynomial if slopes.shape[1] == 1 else polynomial @ self.lower.on(beta)[:, rows]

    def smallest_elasticity(self, beta: np.ndarray) -> float:
        """The mean over rows of each row's smallest elasticity, for one `beta` (1, terms)."""
        each = np.vstack([self.elasticity(beta, [name], slice(None)) for name in self.inputs])
        return float(np.average(each.min(axis=0), weights=self._cell.weight[: each.shape[1]]))

    def output(self, beta: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """(rows,) the log output that inputs explain, for one `beta` (terms,), with no constant."""
        values = self._centred(rows)
        total = np.empty(values.shape[1])
        for part in pieces(0, len(total), HOST_TILE):
            total[part] = beta @ evaluate(self.monomials, values[:, part])
        total -= beta @ evaluate(self.monomials, -self.centre[:, None])
        return total

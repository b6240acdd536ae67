"""What Hall's and Roeger's methods share: one slope between growth rates, and one markup a cell.

Each firm's elasticities are then the markup times its inputs' shares of revenue.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from distmark.fitting.estimator import (
    Cost,
    Estimator,
    Fit,
    NoEstimate,
    Point,
    mean_elasticity_terms,
    require_rows,
)
from distmark.fitting.least_squares import cragg_donald, hansen
from distmark.kernels.basis import orthonormal
from distmark.kernels.device import Array, Resident, namespace
from distmark.kernels.gmm import Projection, net_of, project
from distmark.kernels.linalg import apply, finite
from distmark.panel.cell import Cell
from distmark.spec.methods.industry import GrowthSpec

G = TypeVar("G", bound=GrowthSpec)

ENOUGH_UNITS = 15
"""A bootstrap of fewer firms, or of fewer years, is too coarse."""


class Slope:
    """Two-stage least squares of `outcome` (rows,) on `term`, over the rows that have all values.

    Draws resample firms. With few firms they resample years, and with few of both, single rows.
    """

    def __init__(
        self,
        cell: Cell,
        outcome: np.ndarray,
        term: np.ndarray,
        instruments: np.ndarray,
        constant: bool,
    ) -> None:
        rows = np.flatnonzero(np.isfinite(np.vstack([outcome, term, instruments])).all(axis=0))
        self.rows, self._controls = len(rows), int(constant)
        require_rows(len(rows), max(len(instruments) + constant, 2), "growth rates")
        ones = np.ones((self._controls, len(rows)))
        self._instruments = orthonormal(np.vstack([ones, instruments[:, rows]]))
        self._values = np.vstack([ones, term[rows], outcome[rows]])
        if len(self._instruments) <= constant or np.abs(term[rows]).max() < 1e-9:
            raise NoEstimate(
                "The markup is not identified: the growth rates or the instruments do not vary. "
                "Check that each input has a cost of its own, and not a fixed part of another's."
            )
        self._weight = cell.weight[rows]
        self.keys, self._unit = _units(cell, rows)
        self.units = len(np.unique(self._unit))
        columns = np.vstack([self._instruments, self._values])
        self._products = Resident(np.hstack([self._by_unit(z * columns) for z in columns[:-1]]))
        self._gram = self._products.host.sum(axis=0).reshape(1, len(columns) - 1, -1)
        self._projection, self.sample = self._solve(self._gram)

    def _by_unit(self, values: np.ndarray) -> np.ndarray:
        """(units, columns) weighted sums of (columns, rows)."""
        sums = [np.bincount(self._unit, row * self._weight, len(self.keys)) for row in values]
        return np.array(sums).T

    def _solve(self, gram: Array) -> tuple[Projection, Array]:
        """With (draws, constant + 1) coefficients, the slope last; NaN where not identified."""
        z = len(self._instruments)
        projection = project(gram[:, :z, :z], gram[:, :z, z:-1], self._controls)
        found = apply(projection.matrix, gram[:, :z, -1])
        return projection, namespace(gram).where(projection.ok[:, None], found, np.nan)

    def __call__(self, counts: Array) -> Array:
        """(draws, 1) the slope under counts (draws, keys)."""
        xp = namespace(counts)
        sums = xp.astype(counts, xp.float64) @ self._products.on(counts)
        return self._solve(xp.reshape(sums, (counts.shape[0], *self._gram.shape[1:])))[1][:, -1:]

    def _scores(self) -> np.ndarray:
        """(instruments, units)"""
        residual = self._values[-1] - self.sample[0] @ self._values[:-1]
        return self._by_unit(self._instruments * residual).T

    def errors(self) -> np.ndarray:
        """Standard errors of the sample's coefficients, clustered by the resampled unit."""
        return np.linalg.norm(self._projection.matrix[0] @ self._scores(), axis=1)

    def diagnostics(self) -> dict[str, float]:
        """The instruments' strength, and Hansen's test."""
        z, scores = len(self._instruments), self._scores()
        total = net_of(self._gram[:, z:, z:-1], self._controls)[0]
        explained = self._projection.explained[0]
        strength = cragg_donald(explained, total, z - self._controls, self.rows - z)
        test = hansen(scores @ scores.T, self._gram[0, :z, z:], self._controls)
        return {"strength": strength, **test}


def _units(cell: Cell, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The keys that a draw resamples, and each row's position among them."""
    firm, year = cell.firm[rows], cell.year[rows].astype(np.uint64)
    if len(np.unique(firm)) >= ENOUGH_UNITS:
        return cell.keys, firm
    labels = year if len(np.unique(year)) >= ENOUGH_UNITS else cell.keys[firm] + year
    keys, unit = np.unique(labels, return_inverse=True)
    return keys, unit


class GrowthRegression(Estimator[G]):
    """A method whose `Fit.parameters` are the markup, (draws, 1)."""

    needs_firms = False

    def __init__(self, spec: G, cell: Cell) -> None:
        super().__init__(spec, cell)
        self.terms = ("markup", *mean_elasticity_terms(spec.inputs))
        self.costs = np.vstack([self._cost(name) for name in spec.inputs])
        """(inputs, rows) in money; zero for an input whose cost is not given."""
        self.shares = self.costs / cell.revenue
        self.slope = self.regression()
        self.draw_keys = None if self.slope.keys is cell.keys else self.slope.keys

        # The inputs in `residual` divide what constant returns leave: level + markup x slope.
        level = self.residual()
        slope = self.shares * (level == 0)
        slope -= level * slope.sum(axis=0)
        self._level, self._slope = Resident(level), Resident(slope)
        self._means = Resident(np.array([level, slope]) @ cell.weight / cell.weight.sum())

    def _cost(self, name: str) -> np.ndarray:
        spec, cell = self.spec, self.cell
        if name in spec.unpriced:
            return np.zeros(cell.rows)
        if name in spec.user_cost:
            return spec.user_cost[name] * cell.levels([name])[0]
        return cell.levels([(spec.spending | spec.capital_cost)[name]])[0]

    def change(self, logs: np.ndarray) -> np.ndarray:
        """Since the year before; NaN where the firm had no row then."""
        return logs - self.cell.lagged(logs)

    @abstractmethod
    def regression(self) -> Slope:
        """The method's equation."""

    @abstractmethod
    def residual(self) -> np.ndarray:
        """(inputs, rows) each input's part in the elasticity that constant returns leave over."""

    @abstractmethod
    def remarks(self) -> tuple[list[str], dict[str, float]]:
        """Warnings and diagnostics."""

    def markup(self, slope: Array) -> Array:
        return slope

    @classmethod
    def cost(cls, spec: G, rows: int) -> Cost:
        return Cost(0.003 + 5e-7 * rows, 3e-5 + 5e-10 * rows, 400 * rows)

    def _fit(self, slope: Array) -> Fit:
        markup, means = self.markup(slope), self._means.on(slope)
        estimates = namespace(slope).concat([markup, means[:1, :] + markup * means[1:, :]], axis=1)
        return Fit(estimates, finite(estimates), markup)

    def solve(self) -> Point:
        slope = self.slope.sample[:, -1:]
        fit = self._fit(slope)
        if not fit.ok[0]:
            raise NoEstimate("The markup is not identified: the instruments predict no growth.")
        markup, (warnings, diagnostics) = float(fit.parameters[0, 0]), self.remarks()
        if markup <= 0:
            warnings.insert(0, "The markup is not positive. Widen the window, or pool industries.")
        diagnostics |= {"second_stage_rows": self.slope.rows, "resampled_units": self.slope.units}
        # A slope and its inverse have the same relative error.
        error = abs(markup * self.slope.errors()[-1] / slope[0, 0])
        status = "ok" if markup > 0 else "inadmissible"
        return Point(fit, status, warnings, diagnostics, {"markup": float(error)})

    def refit(self, point: Point, counts: Array) -> Fit:
        return self._fit(self.slope(counts))

    def elasticity(self, fit: Fit, inputs: Sequence[str], rows: slice) -> Array:
        markup, places = fit.parameters, [self.spec.inputs.index(name) for name in inputs]
        level, slope = (
            sum(part.on(markup)[at, rows] for at in places) for part in (self._level, self._slope)
        )
        return level + markup * slope

    def productivity(self, fit: Fit) -> np.ndarray:
        spec, cell = self.spec, self.cell
        if spec.output not in spec.log_columns:
            return np.full(cell.rows, np.nan)
        return cell.logs([spec.output])[0] - fit.estimates[0, 1:] @ cell.logs(spec.inputs)

"""The estimator that most methods share: purge the shock, then solve moments of productivity.

A method subclasses it and says what its first stage and its instruments are.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from distmark.fitting.choice import weakness
from distmark.fitting.compression import Compression, FirstStage
from distmark.fitting.design import Design, Variables, suits, years_of
from distmark.fitting.estimator import Cost, Estimator, Fit, Point
from distmark.fitting.inference import Inference
from distmark.fitting.instruments import Instruments
from distmark.fitting.polynomial_stage import polynomial_moments
from distmark.fitting.roots import Search
from distmark.fitting.shock import SHOCK_SHARE
from distmark.fitting.technology import Technology
from distmark.fitting.year_terms import NEEDS_SHIFTS, SIZE, varies_only_by_year, year_terms
from distmark.kernels.ar1 import contrast
from distmark.kernels.device import Array, Resident, namespace, to_device
from distmark.kernels.linalg import apply, finite
from distmark.kernels.linear import Linear
from distmark.kernels.minimise import FIRST_STEP, minimise
from distmark.kernels.yearly.algebra import Combination
from distmark.panel.cell import Cell
from distmark.spec.methods.moments import MomentSpec, PurgedSpec

M = TypeVar("M", bound=MomentSpec)

SHARED_DEGREE = 3
"""A polynomial of higher degree is well conditioned only in a basis made for its own window."""


class Parameters(NamedTuple):
    theta: Array
    """(draws, k) the free parameters."""
    beta: Array
    """(draws, terms)"""
    shock: Combination | None
    share: Array | None
    """(draws,) the part of the shock that is in revenue, where that is estimated."""
    constant: Array | None
    """(draws,) what the markup adds back to log revenue."""


class MarkovEstimator(Estimator[M]):
    def __init__(self, spec: M, cell: Cell) -> None:
        super().__init__(spec, cell)
        self.degree = spec.markov_degree if isinstance(spec, PurgedSpec) else 1
        self.technology = self.build_technology()
        self.design = self._design()
        fitted = self.design.data.ratio is not None
        self.terms = (*self.technology.names, "rho", *[SHOCK_SHARE] * fitted)
        self.sample = self.design.variables(None)
        self._influence: Resident | None = None

    def _design(self) -> Design:
        spec, cell, technology = self.spec, self.cell, self.technology

        def compress(rows: Cell) -> Compression:
            stages = self.first_stage(rows), self.instruments(rows)
            return Compression(spec, rows, technology, *stages, shared=rows is not cell)

        whole = cell.whole
        if whole is not cell and self.shares_years(spec):
            data = whole.shared(spec.model_dump_json(), compress)
            if suits(data, years_of(cell, whole)):
                self.population = whole
                return Design(cell, whole, data, technology, spec.time_shifts)
        return Design(cell, cell, compress(cell), technology, spec.time_shifts)

    @classmethod
    def shares_years(cls, spec: M) -> bool:
        return not isinstance(spec, PurgedSpec) or spec.degree <= SHARED_DEGREE

    @classmethod
    def cost_in_years(cls, spec: M, rows: int, years: int, run: tuple[int, int] | None) -> Cost:
        purged = spec if isinstance(spec, PurgedSpec) and spec.has_first_stage else None
        variables, degree = len(spec.first_stage_variables), purged.degree if purged else 1
        width = math.comb(variables + degree, degree) + 2 + len(spec.plain_columns)
        products = 1.2 * width**2 + 8 * width
        if run:
            summed = products * run[0] / run[1]
        else:  # Summing by firm first takes about as long as one draw in two.
            strips = (
                3 * width * (year_terms(purged) if purged else 0) + 2 * width * spec.time_shifts
            )
            summed = rows * (min(strips, products) + products * (0.15 + 1 / max(years, 1)))
        setup, draw = 0.012 + rows * (2e-7 + 4e-10 * width**2), 1e-4 + 5e-11 * summed
        if purged and purged.markov_degree > 1:
            setup, draw = setup + 0.05 + 5e-6 * rows, draw + 1e-4 + 8e-8 * rows
        return Cost(setup, draw, (run[0] if run else rows) * (30 + 16 * len(spec.log_columns)))

    @abstractmethod
    def first_stage(self, cell: Cell) -> FirstStage | None:
        """On `cell`, which may hold more years than the estimator's own."""

    @abstractmethod
    def instruments(self, cell: Cell) -> Instruments:
        """Likewise."""

    def build_technology(self) -> Technology:
        spec = self.spec
        return Technology(spec, self.cell, spec.form, spec.returns_to_scale, spec.returns_may_vary)

    def caveats(self, diagnostics: dict[str, float]) -> list[str]:
        """Where the method's own literature says that this specification is unsafe."""
        return []

    def tests(self, theta: np.ndarray) -> dict[str, float]:
        """The method's own diagnostics at the chosen solution."""
        return {}

    def solve(self) -> Point:
        choice, chosen = Search(self).run()
        theta, inference, errors = chosen.theta[None], chosen.inference, {}
        rho = np.array([chosen.candidate.estimates["rho"]])
        statistic, freedom, p_value = inference.test()
        diagnostics = {"strength": inference.strength(), "second_stage_rows": self.design.pairs}
        diagnostics |= {"j_statistic": statistic, "j_freedom": freedom, "j_pvalue": p_value}
        diagnostics |= self.tests(chosen.theta)
        fit = self._fit(self.sample, theta, rho, np.array([True]), None)
        if chosen.candidate.solves and diagnostics["strength"] > 0:
            on_theta, on_law = inference.influence()
            errors = self._errors(on_theta, on_law, fit)
            self._influence = Resident(on_theta.T) if self.degree > 1 else None
        warnings = [*weakness(diagnostics["strength"], self.spec), *self.caveats(diagnostics)]
        spec = self.spec
        if spec.spending and not (spec.year_effects or spec.time_shifts):
            warnings += [NEEDS_SHIFTS] * self._misses_shifts(inference)
        return Point(
            fit, choice.status, choice.warnings + warnings, diagnostics, errors, choice.table
        )

    def _misses_shifts(self, inference: Inference) -> bool:
        """Whether the law of motion needs time shifts, and they would absorb nothing of value."""
        if not inference.shift_test() < SIZE:
            return False
        return not varies_only_by_year(self.cell, self.outside(self.spec, self.cell))

    def _errors(self, on_theta: np.ndarray, on_law: np.ndarray, fit: Fit) -> dict[str, float]:
        """Standard errors by the delta method; mean elasticities also vary with the firms seen."""
        cell, technology, theta = self.cell, self.technology, fit.parameters.theta
        nudges = 1e-5 * np.eye(theta.shape[1])
        up, down = (self.report(self.sample, theta + sign * nudges)[1] for sign in (1, -1))
        effects = ((up - down) / 2e-5).T @ on_theta
        firm = self.population.firm[self.design.start : self.design.start + cell.rows]
        for name in technology.inputs:
            values = technology.elasticity(fit.parameters.beta, [name], slice(None))[0]
            if len(values) > 1:
                parts = (values - np.average(values, weights=cell.weight)) * cell.weight
                row = self.terms.index(f"elasticity[{name}]")
                effects[row] += np.bincount(firm, parts, effects.shape[1]) / cell.weight.sum()
        effects = np.vstack([effects, on_law]) if self.degree == 1 else effects
        errors = np.sqrt(np.einsum("ij,ij->i", effects, effects) * cell.firms / (cell.firms - 1))
        return dict(zip(self.terms, errors.tolist(), strict=False))

    def refit(self, point: Point, counts: Array) -> Fit:
        xp, variables = namespace(counts), self.design.variables(counts)
        start = xp.repeat(to_device(point.fit.parameters.theta, counts), counts.shape[0], axis=0)
        if self.degree == 1:
            moments = self.design.ar1(variables, counts)
            found = minimise(moments, start)
            rho = moments.persistence(found.parameters)
            return self._fit(variables, found.parameters, rho, found.ok, counts)
        if self._influence:
            # Passes over the rows are dear, and the draw's first-order effect saves the first.
            change = xp.astype(counts, xp.float64) @ self._influence.on(counts)
            start = start + xp.minimum(xp.maximum(change, -FIRST_STEP), FIRST_STEP)
        polynomial = polynomial_moments(self.design, variables, counts, start, self.degree)
        found = minimise(polynomial, start)
        rho = polynomial.persistence(found.parameters)
        return self._fit(variables, found.parameters, rho, found.ok, counts)

    def report(self, variables: Variables, theta: Array) -> tuple[Array, Array]:
        """The technology's `beta`, and its estimates as reported."""
        beta = apply(variables.span, contrast(-theta))
        return beta, self.technology.report(beta, variables.means)

    def _fit(
        self, variables: Variables, theta: Array, rho: Array, ok: Array, counts: Array | None
    ) -> Fit:
        beta, reported = self.report(variables, theta)
        shares = [] if variables.share is None else [variables.share[:, None]]
        estimates = namespace(rho).concat([reported, rho[:, None], *shares], axis=1)
        parameters = Parameters(
            theta, beta, variables.shock, variables.share, self.constant(variables, counts)
        )
        return Fit(estimates, ok & finite(estimates), parameters)

    def constant(self, variables: Variables, counts: Array | None) -> Array | None:
        return None

    def elasticity(self, fit: Fit, inputs: Sequence[str], rows: slice) -> Array:
        return self.technology.elasticity(fit.parameters.beta, inputs, rows)

    def shock(self, fit: Fit, rows: slice) -> Array | None:
        _, _, shock, share, constant = fit.parameters
        if shock is None or not getattr(self.spec, "correct_shock", False):
            return None
        values = self.design.evaluate(shock, rows, share)
        return values if constant is None else values - constant[:, None]

    def shock_factors(self, fit: Fit, rows: slice) -> Array | Linear | None:
        _, _, shock, share, constant = fit.parameters
        if shock is None or constant is not None or not getattr(self.spec, "correct_shock", False):
            return self.shock(fit, rows)
        return self.design.factors(shock, rows, share)

    def first_stage_residual(self, fit: Fit) -> np.ndarray | None:
        shock = self.sample.shock
        return None if shock is None else self.design.evaluate(shock, slice(None))[0]

    def productivity(self, fit: Fit) -> np.ndarray:
        return self.productivity_at(fit, slice(0, self.cell.rows))

    def productivity_at(self, fit: Fit, rows: slice) -> np.ndarray:
        values = self.cell.logs([self.spec.output], rows)[0]
        values -= self.technology.output(fit.parameters.beta[0], rows)
        if (shock := fit.parameters.shock) is not None:
            values -= self.design.evaluate(shock, rows)[0]
        return values

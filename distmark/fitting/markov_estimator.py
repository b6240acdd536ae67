"""The estimator that most methods share: purge the shock, then solve moments of productivity.

A method subclasses it and says what its first stage and its instruments are.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np

from distmark.fitting.choice import Candidate, choose, distinct, weakness
from distmark.fitting.design import Design, FirstStage, Instruments, Variables
from distmark.fitting.estimator import Cost, Estimator, Fit, NoEstimate, Point
from distmark.fitting.inference import Inference, Sample
from distmark.fitting.technology import Technology
from distmark.kernels.ar1 import Ar1Moments, contrast, every_rho, given_rho
from distmark.kernels.device import HOST_MEMORY, Array, Resident, namespace, to_device
from distmark.kernels.linalg import apply, finite
from distmark.kernels.minimise import FIRST_STEP, ROOT, Minimum, minimise
from distmark.kernels.polynomial_law import PolynomialMoments
from distmark.panel.cell import Cell
from distmark.spec.methods.moments import MomentSpec, PurgedSpec

M = TypeVar("M", bound=MomentSpec)

RHO_GRID = np.array([0.0, 0.3, 0.6, 0.8, 0.9, 0.97])
"""Further starts, for a cell in which no root is admissible."""
ELASTICITY_GRID = tuple(product((0.2, 0.45, 0.7, 0.9), (0.9, 1.4)))
"""Further starts for a polynomial law of motion: (the flexible inputs' part, returns to scale)."""


class Parameters(NamedTuple):
    theta: Array
    """(draws, k) the free parameters."""
    beta: Array
    """(draws, terms)"""
    shock: Array
    """(draws, basis)"""
    influence: Resident | None = None
    """(firms, k) each firm's first-order effect on theta; for the point estimate only."""


class MarkovEstimator(Estimator[M]):
    def __init__(self, spec: M, cell: Cell) -> None:
        super().__init__(spec, cell)
        self.output = cell.logs([spec.output])[0]
        self.technology = self.build_technology()
        self.terms = (*self.technology.names, "rho")
        purged = spec if isinstance(spec, PurgedSpec) else None
        self.degree = purged.markov_degree if purged else 1
        self.design = Design(
            cell,
            self.output,
            self.technology,
            self.first_stage(),
            self.instruments(),
            time_shifts=spec.time_shifts,
            noisy_outcome=purged is None or purged.second_stage == "output",
        )
        self._corrects = purged is not None and purged.correct_shock and self.design.regressors > 0

    @classmethod
    def cost(cls, spec: M, rows: int) -> Cost:
        purged = spec if isinstance(spec, PurgedSpec) else None
        variables, degree = len(spec.log_columns) - 1, purged.degree if purged else 1
        basis = math.comb(variables + degree, degree) + 2
        basis += 8 if purged and purged.year_effects else 0
        setup, draw = 0.01 + rows * (6e-7 + 2e-9 * basis**2), 1.5e-4 + rows * 6e-11 * basis**2
        if purged and purged.markov_degree > 1:
            setup, draw = setup + 0.05 + 1e-5 * rows, draw + 1e-4 + 1.5e-7 * rows
        return Cost(setup, draw, rows * 24 * basis + min(rows * 3 * basis**2, HOST_MEMORY))

    @abstractmethod
    def first_stage(self) -> FirstStage | None: ...

    @abstractmethod
    def instruments(self) -> Instruments: ...

    def build_technology(self) -> Technology:
        spec = self.spec
        return Technology(spec, self.cell, spec.form, spec.returns_to_scale, spec.returns_may_vary)

    def caveats(self, diagnostics: dict[str, float]) -> list[str]:
        """Where the method's own literature says that this specification is unsafe."""
        return []

    def tests(self, inference: Inference) -> dict[str, float]:
        """The method's own diagnostics at the chosen solution."""
        return {}

    def solve(self) -> Point:
        variables = self.design.variables(None)
        sample = Sample(self.design, variables, self.degree)
        if sample.spare_moments < 0:
            raise NoEstimate(
                "There are fewer independent instruments than parameters. Check for constant or "
                "collinear inputs, or add instruments."
            )
        moments = self.design.ar1(variables, None)
        roots = every_rho(moments)
        # A complex pair close to the real line is a double root that sampling error has split.
        close = (roots.imag >= 0) & (roots.imag < 0.1) & (abs(roots.real) < 1.5)
        starts = given_rho(moments, roots.real[close | (roots.imag == 0)])
        found, fits = self._search(variables, moments, starts)
        if not any(self._candidate(fits, found, at).admissible for at in distinct(found)):
            starts = np.vstack([starts, given_rho(moments, RHO_GRID)])
            found, fits = self._search(variables, moments, starts)
        places = distinct(found)
        examined = [self._examine(sample, fits, found, place) for place in places]
        choice = choose([candidate for candidate, _ in examined], self.spec)
        place, (chosen, inference) = places[choice.index], examined[choice.index]
        parameters = Parameters(
            found.parameters[[place]], fits.parameters.beta[[place]], variables.shock
        )
        fit, errors = Fit(fits.estimates[[place]], np.array([True]), parameters), {}
        inference = inference or Inference(sample, found.parameters[place])
        diagnostics = self._diagnostics(inference)
        if chosen.solves and diagnostics["strength"] > 0:
            on_theta, on_law = inference.influence()
            errors = self._errors(on_theta, on_law, variables, fit)
            fit = replace(fit, parameters=parameters._replace(influence=Resident(on_theta.T)))
        warnings = [*weakness(diagnostics["strength"]), *self.caveats(diagnostics)]
        return Point(
            fit, choice.status, choice.warnings + warnings, diagnostics, errors, choice.table
        )

    def _diagnostics(self, inference: Inference) -> dict[str, float]:
        statistic, freedom, p_value = inference.test()
        diagnostics = {"strength": inference.strength(), "second_stage_rows": len(self.design.now)}
        diagnostics |= {"j_statistic": statistic, "j_freedom": freedom, "j_pvalue": p_value}
        return diagnostics | self.tests(inference)

    def _search(
        self, variables: Variables, moments: Ar1Moments, starts: np.ndarray
    ) -> tuple[Minimum, Fit]:
        """Polish every start on the sample. A polynomial law starts from the AR(1) solutions."""
        starts = starts if len(starts) else given_rho(moments, RHO_GRID)
        if self.degree == 1:
            return self._solve(variables, moments, starts)
        found = minimise(moments, starts)
        starts = np.vstack([found.parameters[distinct(found)], self._grid(variables.span[0])])
        polynomial = self.design.polynomial(variables, self.cell.ones, starts, self.degree)
        return self._solve(variables, polynomial, starts)

    def _grid(self, span: np.ndarray) -> np.ndarray:
        """(starts, k) the free parameters nearest to a few Cobb-Douglas technologies."""
        flexible, fixed = len(self.spec.flexible), len(self.spec.fixed)
        beta = np.zeros((len(ELASTICITY_GRID), len(span)))
        for row, (part, scale) in zip(beta, ELASTICITY_GRID, strict=True):
            row[:flexible] = scale * part / flexible
            row[flexible : flexible + fixed] = scale * (1 - part) / max(fixed, 1)
        return np.linalg.lstsq(span[:, 1:], (beta - span[:, 0]).T)[0].T

    def _candidate(self, fits: Fit, found: Minimum, place: int) -> Candidate:
        estimates = dict(zip(self.terms, fits.estimates[place].tolist(), strict=True))
        return Candidate(estimates, 2 * float(found.criterion[place]))

    def _examine(
        self, sample: Sample, fits: Fit, found: Minimum, place: int
    ) -> tuple[Candidate, Inference | None]:
        """A solution with its test. Tests pass over the rows, so only admissible ones get them."""
        candidate = self._candidate(fits, found, place)
        solves = candidate.criterion < 1e3 * ROOT or sample.spare_moments > 0
        if not candidate.admissible:
            return replace(candidate, solves=solves), None
        inference = Inference(sample, found.parameters[place])
        p_value = inference.test(lost_rank=0 if solves else 1)[2]
        smallest = self.technology.smallest_elasticity(fits.parameters.beta[[place]])
        return replace(candidate, solves=solves, p_value=p_value, smallest=smallest), inference

    def _errors(
        self, on_theta: np.ndarray, on_law: np.ndarray, variables: Variables, fit: Fit
    ) -> dict[str, float]:
        """Standard errors by the delta method; mean elasticities also vary with the firms seen."""
        cell, technology, theta = self.cell, self.technology, fit.parameters.theta
        nudges = 1e-5 * np.eye(theta.shape[1])
        up, down = (self._report(variables, theta + sign * nudges)[1] for sign in (1, -1))
        effects = ((up - down) / 2e-5).T @ on_theta
        for name in technology.inputs:
            values = technology.elasticity(fit.parameters.beta, [name], slice(None))
            if values.shape[1] > 1:
                deviations = values - np.average(values[0], weights=cell.weight)
                row = self.terms.index(f"elasticity[{name}]")
                effects[row] += cell.firm_sums(deviations * cell.weight / cell.weight.sum())[0]
        effects = np.vstack([effects, on_law]) if self.degree == 1 else effects
        errors = np.sqrt((effects**2).sum(axis=1) * cell.firms / (cell.firms - 1))
        return dict(zip(self.terms, errors.tolist(), strict=False))

    def refit(self, point: Point, counts: Array) -> Fit:
        xp = namespace(counts)
        variables = self.design.variables(counts)
        start = xp.repeat(to_device(point.fit.parameters.theta, counts), counts.shape[0], axis=0)
        if self.degree == 1:
            return self._solve(variables, self.design.ar1(variables, counts), start)[1]
        if influence := point.fit.parameters.influence:
            # Passes over the rows are dear, and the draw's first-order effect saves the first.
            change = xp.astype(counts, xp.float64) @ influence.on(counts)
            start = start + xp.clip(change, -FIRST_STEP, FIRST_STEP)
        polynomial = self.design.polynomial(variables, counts, start, self.degree)
        return self._solve(variables, polynomial, start)[1]

    def _report(self, variables: Variables, theta: Array) -> tuple[Array, Array]:
        beta = apply(variables.span, contrast(-theta))
        return beta, self.technology.report(beta, variables.means)

    def _solve(
        self, variables: Variables, moments: Ar1Moments | PolynomialMoments, start: Array
    ) -> tuple[Minimum, Fit]:
        found = minimise(moments, start)
        beta, reported = self._report(variables, found.parameters)
        rho = moments.persistence(found.parameters)
        estimates = namespace(rho).concat([reported, rho[:, None]], axis=1)
        parameters = Parameters(found.parameters, beta, variables.shock)
        return found, Fit(estimates, found.ok & finite(estimates), parameters)

    def elasticity(self, fit: Fit, inputs: Sequence[str], rows: slice) -> Array:
        return self.technology.elasticity(fit.parameters.beta, inputs, rows)

    def _shock(self, fit: Fit, rows: slice) -> Array:
        return fit.parameters.shock @ self.design.basis.on(fit.estimates)[rows, :].mT

    def shock(self, fit: Fit, rows: slice) -> Array | None:
        return self._shock(fit, rows) if self._corrects else None

    def productivity(self, fit: Fit) -> np.ndarray:
        explained = self.technology.output(fit.parameters.beta[0])
        return self.output - self._shock(fit, slice(None))[0] - explained

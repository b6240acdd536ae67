"""The search for all solutions of a Markov estimator's moments on the sample, and the choice."""

from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from distmark.fitting.choice import Candidate, Choice, choose, distinct
from distmark.fitting.estimator import NoEstimate
from distmark.fitting.inference import Inference, Sample
from distmark.fitting.polynomial_stage import polynomial_moments
from distmark.kernels.ar1 import every_rho, given_rho
from distmark.kernels.minimise import ROOT, minimise

if TYPE_CHECKING:
    from distmark.fitting.markov_estimator import MarkovEstimator

RHO_GRID = np.array([0.0, 0.3, 0.6, 0.8, 0.9, 0.97])
"""Further starts, for a cell in which no root is admissible."""
ELASTICITY_GRID = tuple(product((0.2, 0.45, 0.7, 0.9), (0.9, 1.4)))
"""Further starts for a polynomial law of motion: (the flexible inputs' part, returns to scale)."""


class Solution(NamedTuple):
    theta: np.ndarray
    candidate: Candidate
    inference: Inference


class Search:
    def __init__(self, estimator: "MarkovEstimator[Any]") -> None:
        self._estimator, self._variables = estimator, estimator.sample
        self._sample = Sample(estimator.design, estimator.sample, estimator.degree)
        if self._sample.spare_moments < 0:
            raise NoEstimate(
                "There are fewer independent instruments than parameters. Check for constant or "
                "collinear inputs, or add instruments."
            )
        self._moments = estimator.design.ar1(estimator.sample, None)

    def run(self) -> tuple[Choice, Solution]:
        roots = every_rho(self._moments)
        # A complex pair close to the real line is a double root that sampling error has split.
        close = (roots.imag >= 0) & (roots.imag < 0.1) & (abs(roots.real) < 1.5)
        starts = given_rho(self._moments, roots.real[close | (roots.imag == 0)])
        found = self._polish(starts) if len(starts) else []
        if not any(candidate.admissible for _, candidate in found):
            found = self._polish(np.vstack([starts, given_rho(self._moments, RHO_GRID)]))
        thetas = [theta for theta, _ in found]
        candidates, inferences = [], []
        for theta, candidate in found:
            # Tests pass over the rows, so only admissible solutions get them.
            inferences.append(Inference(self._sample, theta) if candidate.admissible else None)
            candidates.append(self._examine(candidate, theta, inferences[-1]))
        spec = self._estimator.spec
        screens = spec.screen_roots and not spec.overidentify and not self._sample.spare_moments
        choice = choose(candidates, spec, self._guide if screens else None)
        theta, chosen = thetas[choice.index], candidates[choice.index]
        inference = inferences[choice.index] or Inference(self._sample, theta)
        return choice, Solution(theta, chosen, inference)

    def _polish(self, starts: np.ndarray) -> list[tuple[np.ndarray, Candidate]]:
        """The different minima. A polynomial law starts from those of the AR(1)."""
        estimator, moments = self._estimator, self._moments
        found = minimise(moments, starts)
        if estimator.degree == 1:
            rho = moments.persistence(found.parameters)
        else:
            starts = np.vstack([found.parameters[distinct(found)], self._grid()])
            ones, degree = estimator.population.ones, estimator.degree
            polynomial = polynomial_moments(estimator.design, self._variables, ones, starts, degree)
            found = minimise(polynomial, starts)
            rho = polynomial.persistence(found.parameters)
        estimates = np.column_stack([estimator.report(self._variables, found.parameters)[1], rho])
        minima = []
        for place in distinct(found):
            named = dict(zip(estimator.terms, estimates[place].tolist(), strict=False))
            criterion = 2 * float(found.criterion[place])
            solves = criterion < 1e3 * ROOT or self._sample.spare_moments > 0
            minima.append((found.parameters[place], Candidate(named, criterion, solves)))
        return minima

    def _grid(self) -> np.ndarray:
        """(starts, k) the free parameters nearest to a few Cobb-Douglas technologies."""
        spec, span = self._estimator.spec, self._variables.span[0]
        flexible, fixed = len(spec.flexible), len(spec.fixed)
        beta = np.zeros((len(ELASTICITY_GRID), len(span)))
        for row, (part, scale) in zip(beta, ELASTICITY_GRID, strict=True):
            row[:flexible] = scale * part / flexible
            row[flexible : flexible + fixed] = scale * (1 - part) / max(fixed, 1)
        return np.linalg.lstsq(span[:, 1:], (beta - span[:, 0]).T)[0].T

    def _examine(self, one: Candidate, theta: np.ndarray, inference: Inference | None) -> Candidate:
        if inference is None:
            return one
        beta = self._estimator.report(self._variables, theta[None])[0]
        smallest = self._estimator.technology.smallest_elasticity(beta)
        p_value = inference.test(lost_rank=0 if one.solves else 1)[2]
        return Candidate(one.estimates, one.criterion, one.solves, p_value, smallest)

    def _guide(self) -> Choice | None:
        """The same model under `overidentify`."""
        estimator = self._estimator
        try:
            other = type(estimator)(estimator.spec.with_settings(overidentify=True), estimator.cell)
            return Search(other).run()[0]
        except NoEstimate:
            return None

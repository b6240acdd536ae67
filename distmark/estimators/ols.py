"""Least squares of log output on the technology's terms.

Flexible inputs rise with productivity, which is in the error. Their elasticity is therefore too
high, and the markup is an upper bound (Flynn, Gandhi and Traina, section 1.2).
"""

import numpy as np

from distmark.fitting.estimator import Cost, Fit, Point
from distmark.fitting.least_squares import Coefficients, Regression
from distmark.fitting.parametric import (
    Parameters,
    Parametric,
    common_changes,
    require_identified,
    verdict,
)
from distmark.kernels.device import Array
from distmark.panel.cell import Cell
from distmark.spec.methods.classic import OlsSpec

BASELINE = (
    "Least squares ignores that firms choose inputs knowing their productivity, and leaves the "
    "output shock in revenue. Read its markups as an upper bound, not as an estimate."
)
WITHIN = (
    "Firm effects remove only the permanent part of productivity, and magnify measurement error "
    "in capital. Read these markups as a baseline; they are no bound."
)


class Ols(Parametric[OlsSpec]):
    def __init__(self, spec: OlsSpec, cell: Cell) -> None:
        super().__init__(spec, cell)
        columns, controls = self.restricted(), cell.given(spec.controls)
        yearly = columns[:0] if spec.year_effects and not spec.firm_effects else None
        if spec.firm_effects:  # Net of its firm's mean, a year's dummy reaches into other years.
            controls = np.vstack([controls, *([cell.year_dummies()] if spec.year_effects else [])])
            columns, controls = cell.within_firms(columns), cell.within_firms(controls)
        self.regression = Regression(cell, columns[0], columns[1:], controls, yearly=yearly)

    @classmethod
    def cost(cls, spec: OlsSpec, rows: int) -> Cost:
        width = 2 + len(spec.inputs) ** (1 + (spec.form == "translog")) + 4 * spec.year_effects
        return Cost(0.015 + 4e-8 * width * rows, 2e-5 + 5e-11 * width**2 * rows, 30 * width * rows)

    def _fit(self, counts: Array, found: Coefficients) -> Fit:
        return self.assemble(counts, Parameters(self.coefficients(found.terms)), found.ok)

    def solve(self) -> Point:
        fit = self._fit(self.cell.ones, self.regression.sample)
        require_identified(fit.ok)
        status, warnings = verdict(self.terms, fit, self.spec)
        if self.spec.spending and not self.spec.year_effects:
            warnings += common_changes(self, fit)
        return Point(
            fit,
            status,
            [*warnings, WITHIN if self.spec.firm_effects else BASELINE],
            {"strength": np.nan, "variation_left": self.regression.variation_left()},
            self.errors(fit.parameters.beta, self.span.host[:, 1:] @ self.regression.influence()),
        )

    def refit(self, point: Point, counts: Array) -> Fit:
        return self._fit(counts, self.regression(counts))

"""Two-stage least squares of log output on the technology's terms and on controls.

Terms that hold a flexible input are instrumented by the job's instruments. With last year's capital
and investment as controls for productivity, this is De Loecker, Eeckhout and Unger's regression.
A row that lacks an instrument or a control stays out of the regression, and still gets a markup.
"""

import numpy as np

from distmark.fitting.estimator import Cost, Fit, Point, require_rows
from distmark.fitting.instruments import named_instruments
from distmark.fitting.least_squares import Coefficients, Regression
from distmark.fitting.parametric import Parameters, Parametric
from distmark.kernels.device import Array
from distmark.panel.cell import Cell
from distmark.spec.methods.industry import IvSpec


class Iv(Parametric[IvSpec]):
    def __init__(self, spec: IvSpec, cell: Cell) -> None:
        super().__init__(spec, cell)
        fixed = [term[0] >= len(spec.flexible) for term in self.technology.monomials]
        named = named_instruments(spec, spec.instruments, cell)
        instruments = np.vstack([self.technology.columns()[fixed], *named])
        years = cell.year_dummies()[: None if spec.year_effects else 0]
        controls = np.vstack([years, *named_instruments(spec, spec.controls, cell)])
        rows = np.flatnonzero(np.isfinite(np.vstack([instruments, controls])).all(axis=0))
        require_rows(len(rows), len(instruments), "rows with every instrument and control")
        output, *_ = columns = self.restricted()[:, rows]
        self.regression = Regression(
            cell, output, columns[1:], controls[:, rows], instruments[:, rows], rows
        )

    @classmethod
    def cost(cls, spec: IvSpec, rows: int) -> Cost:
        width = 2 * len(spec.inputs) + len(spec.optional_columns) + 10 * spec.year_effects
        return Cost(0.005 + 4e-8 * width * rows, 5e-5 + 1e-11 * width**2 * rows, 60 * width * rows)

    def _fit(self, counts: Array, found: Coefficients) -> Fit:
        return self.assemble(counts, Parameters(self.coefficients(found.terms)), found.ok)

    def solve(self) -> Point:
        fit = self._fit(self.cell.ones, self.regression.sample)
        return self.instrumented_point(fit, self.regression)

    def refit(self, point: Point, counts: Array) -> Fit:
        return self._fit(counts, self.regression(counts))

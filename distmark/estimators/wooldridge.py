"""Wooldridge's one-step form of the proxy estimator, by two-stage least squares.

    y = f(x) + g(fixed[-1], proxy[-1]) + innovation + shock

Fixed inputs are their own instruments, and flexible inputs have their lags. The first stage gives
only the shock, so the elasticities do not rest on it. With time shifts, g has the year terms of
that first stage.
"""

import numpy as np

from distmark.fitting.estimator import Cost, Fit, Point, require_rows
from distmark.fitting.least_squares import Coefficients, Regression
from distmark.fitting.output_shock import Stage
from distmark.fitting.parametric import Parameters
from distmark.fitting.proxy_stage import Proxy
from distmark.kernels.device import HOST_MEMORY, Array
from distmark.panel.cell import Cell
from distmark.spec.methods.classic import WooldridgeSpec


class Wooldridge(Proxy[WooldridgeSpec]):
    def __init__(self, spec: WooldridgeSpec, cell: Cell) -> None:
        super().__init__(spec, cell)
        values, lag = self.technology.values, cell.lag()
        # Last year's proxy is in g already, so an input that is a proxy needs its second lag.
        earlier = [
            cell.lagged(values[place], 1 if name in spec.free else 2)
            for place, name in enumerate(spec.flexible)
        ]
        instruments = self.instruments(self.technology.monomials, np.array(earlier))
        if spec.overidentify:
            more = [cell.lagged(self.technology.columns()), cell.lagged(values, 2)]
            instruments = np.vstack([instruments, *more])
        rows = np.flatnonzero((lag >= 0) & np.isfinite(instruments).all(axis=0))
        require_rows(len(rows), len(instruments) + len(self.polynomial), "rows with their lags")
        law = np.vstack([self.polynomial, self.controls])[:, lag[rows]]
        yearly = self.yearly[:, lag[rows]] if spec.shifts else None
        columns = self.restricted()[:, rows]
        self.regression = Regression(
            cell, columns[0], columns[1:], law, instruments[:, rows], rows, yearly
        )
        self.terms = (*self.terms, *self.first_stage.terms)

    @classmethod
    def cost(cls, spec: WooldridgeSpec, rows: int) -> Cost:
        width = cls.width(spec)
        products = width * (width + 35 * spec.year_slopes + 8 * spec.year_effects)
        draw = 1e-4 + 4e-7 * width**2 + 2.3e-11 * products * rows
        return Cost(0.03 + 1.2e-7 * width * rows, draw, 55 * width * rows + HOST_MEMORY // 4)

    def _fit(self, counts: Array, found: Coefficients, first: Stage) -> Fit:
        parameters = Parameters(self.coefficients(found.terms), (first,))
        return self.assemble(counts, parameters, found.ok, first.share)

    def solve(self) -> Point:
        fit = self._fit(self.cell.ones, self.regression.sample, self.first_stage(None))
        return self.instrumented_point(fit, self.regression)

    def refit(self, point: Point, counts: Array) -> Fit:
        return self._fit(counts, self.regression(counts), self.first_stage(counts))

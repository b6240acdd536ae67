"""Klette and Griliches: deflated revenue under CES demand, with industry output as the shifter.

    r = (1 - 1/sigma) f(x) + (1/sigma) q + revenue productivity + shock

The coefficient on log industry output q gives the elasticity of demand sigma, which turns revenue
elasticities into output elasticities. Both stages are those of `Acf`, with q as one more term.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distmark.estimators.acf import Acf
from distmark.fitting.design import FirstStage, Instruments
from distmark.fitting.estimator import TooSmall
from distmark.fitting.technology import Technology
from distmark.kernels.device import Array, namespace
from distmark.kernels.linalg import join
from distmark.panel.cell import Cell
from distmark.spec.methods.moments import KletteGrilichesSpec

FEW_YEARS = 15
"""Fewer yearly values than this say little about the elasticity of demand."""


class RevenueFunction(Technology):
    """A technology scaled by 1 - 1/sigma, with log industry output as a last term."""

    def __init__(self, spec: KletteGrilichesSpec, cell: Cell) -> None:
        super().__init__(spec, cell, spec.form, spec.returns_to_scale, spec.returns_may_vary)
        self.names = (*self.names, "inverse_sigma")
        if spec.industry_output:
            self.shifter = cell.logs([spec.industry_output])
        else:  # An industry's total is a fact about its market, so draws do not resample it.
            year = np.searchsorted(cell.years, cell.year)
            totals = np.bincount(year, cell.weight * cell.levels([spec.output])[0])
            self.shifter = np.log(totals)[None, year]
        if np.ptp(self.shifter) < 1e-9:
            raise TooSmall("Industry output does not vary in this cell. Widen the window.")
        self.shifter = self.shifter - self.shifter.mean()

    def columns(self) -> np.ndarray:
        return np.vstack([super().columns(), self.shifter])

    def span(self, means: Array) -> Array:
        xp, inputs = namespace(means), super().span(means)
        # Known returns to scale shrink with the technology: the first column, times minus 1/sigma.
        inputs = join([inputs, -inputs[:, :, :1]], axis=2)
        last = xp.eye(1, inputs.shape[2], k=inputs.shape[2] - 1, device=means.device)
        return join([inputs, last], axis=1)

    def _physical(self, beta: Array) -> Array:
        return beta[:, :-1] / (1 - beta[:, -1:])

    def report(self, beta: Array, means: Array) -> Array:
        physical = super().report(self._physical(beta), means)
        return namespace(beta).concat([physical, beta[:, -1:]], axis=1)

    def elasticity(self, beta: Array, inputs: Sequence[str], rows: slice) -> Array:
        return super().elasticity(self._physical(beta), inputs, rows)

    def output(self, beta: np.ndarray) -> np.ndarray:
        return super().output(beta[:-1]) + beta[-1] * self.shifter[0]


class KletteGriliches(Acf[KletteGrilichesSpec]):
    needs_quantities = False
    technology: RevenueFunction

    def build_technology(self) -> RevenueFunction:
        return RevenueFunction(self.spec, self.cell)

    def first_stage(self) -> FirstStage:
        stage = super().first_stage()
        return replace(stage, regressors=np.vstack([stage.regressors, self.technology.shifter]))

    def instruments(self) -> Instruments:
        instruments, shifter = super().instruments(), self.technology.shifter
        lagged = [len(self.technology.monomials)] if self.spec.overidentify else []
        return replace(
            instruments,
            columns=np.vstack([instruments.columns, shifter]),
            lagged_terms=instruments.lagged_terms + lagged,
        )

    def caveats(self, diagnostics: dict[str, float]) -> list[str]:
        caveats = super().caveats(diagnostics)
        if len(np.unique(self.technology.shifter)) < FEW_YEARS:
            caveats.append(
                f"Industry output takes fewer than {FEW_YEARS} values. The elasticity of demand "
                "rests on those few, and intervals that resample firms do not show that."
            )
        return caveats

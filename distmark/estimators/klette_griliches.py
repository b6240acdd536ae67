"""Klette and Griliches: deflated revenue under CES demand, with industry output as the shifter.

    r = (1 - 1/sigma) f(x) + (1/sigma) q + revenue productivity + shock

The coefficient on log industry output q gives the elasticity of demand sigma, which turns revenue
elasticities into output elasticities. Both stages are those of `Acf`, with q as one more term.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distmark.estimators.acf import Acf
from distmark.fitting.compression import FirstStage
from distmark.fitting.estimator import TooSmall
from distmark.fitting.instruments import Instruments
from distmark.fitting.technology import Technology
from distmark.kernels.basis import centred
from distmark.kernels.device import Array, namespace
from distmark.kernels.linalg import join
from distmark.panel.cell import Cell
from distmark.spec.methods.moments import KletteGrilichesSpec

FEW_YEARS = 15
"""Fewer yearly values than this say little about the elasticity of demand."""


def industry_output(spec: KletteGrilichesSpec, cell: Cell) -> np.ndarray:
    """(1, rows) in logs. The total is a fact about the market, which no draw resamples."""
    if spec.industry_output:
        return cell.logs([spec.industry_output])
    year = np.searchsorted(cell.years, cell.year)
    return np.log(np.bincount(year, cell.weight * cell.levels([spec.output])[0]))[None, year]


class RevenueFunction(Technology):
    """A technology scaled by 1 - 1/sigma, with log industry output as a last term."""

    def __init__(self, spec: KletteGrilichesSpec, cell: Cell) -> None:
        super().__init__(spec, cell, spec.form, spec.returns_to_scale, spec.returns_may_vary)
        self.names = (*self.names, "inverse_sigma")
        self.further = centred(industry_output(spec, cell))
        if np.ptp(self.further) < 1e-9:
            raise TooSmall("Industry output does not vary in this cell, which needs more years.")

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

    def output(self, beta: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        return super().output(beta[:-1], rows) + beta[-1] * self.further[0, rows]


class KletteGriliches(Acf[KletteGrilichesSpec]):
    needs_quantities = False
    technology: RevenueFunction

    def build_technology(self) -> RevenueFunction:
        return RevenueFunction(self.spec, self.cell)

    @classmethod
    def shares_years(cls, spec: KletteGrilichesSpec) -> bool:
        return False

    @classmethod
    def outside(cls, spec: KletteGrilichesSpec, cell: Cell) -> np.ndarray:
        return np.vstack([super().outside(spec, cell), industry_output(spec, cell)])

    def first_stage(self, cell: Cell) -> FirstStage:
        stage = super().first_stage(cell)
        return replace(stage, linear=np.vstack([stage.linear, self.technology.further]))

    def instruments(self, cell: Cell) -> Instruments:
        shifter = self.technology.further
        found = super().instruments(cell).adding(shifter)
        return found.adding(cell.lagged(shifter)) if self.spec.overidentify else found

    def caveats(self, diagnostics: dict[str, float]) -> list[str]:
        caveats = super().caveats(diagnostics)
        if len(np.unique(self.technology.further)) < FEW_YEARS:
            caveats.append(
                f"Industry output takes fewer than {FEW_YEARS} values. The elasticity of demand "
                "rests on those few, and intervals that resample firms do not show that."
            )
        return caveats

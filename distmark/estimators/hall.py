"""Hall's markup: how far output grows when demand raises inputs, weighted by their revenue shares.

    the sum over inputs of share x d(input) = d(output) / markup - productivity growth / markup

Demand shifters instrument output growth. They predict it better than input growth, which is why the
equation stands this way round. If one input's cost is unknown, returns are taken to be constant,
and every growth rate is relative to that input's.
"""

import numpy as np

from distmark.fitting.choice import REJECTED, REJECTION, WEAK
from distmark.fitting.estimator import NoEstimate
from distmark.fitting.growth import GrowthRegression, Slope
from distmark.fitting.instruments import named_instruments
from distmark.kernels.device import Array
from distmark.spec.methods.industry import HallSpec

WEAK_SHIFTERS = (
    f"Identification is weak (strength under {WEAK:g}): the instruments hardly predict output "
    "growth, so the markup and its interval can both mislead. Widen the window or pool industries."
)
TREND = (
    "Productivity has a trend, and the markup takes it for market power: with a constant in the "
    "equation it moves by more than 2%. Set constant = true."
)


class Hall(GrowthRegression[HallSpec]):
    @property
    def needs_quantities(self) -> bool:  # type: ignore[override]
        return not self.spec.growth_rates

    def regression(self, constant: bool = False) -> Slope:
        spec, cell = self.spec, self.cell
        names = (spec.output, *spec.inputs)
        growth = cell.numbers(names) if spec.growth_rates else self.change(cell.logs(names))
        if spec.unpriced:
            growth = growth - growth[names.index(spec.unpriced[0])]
        inputs = (self.shares * growth[1:]).sum(axis=0)
        shifters = np.vstack(named_instruments(spec, spec.instruments, cell))
        return Slope(cell, inputs, growth[0], shifters, constant or spec.constant)

    def markup(self, slope: Array) -> Array:
        return 1 / slope

    def residual(self) -> np.ndarray:
        return np.isin(self.spec.inputs, self.spec.unpriced)[:, None] * np.ones(self.cell.rows)

    def remarks(self) -> tuple[list[str], dict[str, float]]:
        diagnostics = self.slope.diagnostics()
        warnings = [WEAK_SHIFTERS] if diagnostics["strength"] < WEAK else []
        warnings += [REJECTED] if diagnostics["j_pvalue"] < REJECTION else []
        return warnings + ([TREND] if self._needs_constant() else []), diagnostics

    def _needs_constant(self) -> bool:
        try:
            other = self.regression(constant=True)
        except NoEstimate:
            return False
        moves = abs(other.sample[0, -1] / self.slope.sample[0, -1] - 1) > 0.02
        return bool(moves and abs(other.sample[0, 0]) > 3 * other.errors()[0])

"""The dynamic-panel estimator: no first stage, and AR(1) productivity differenced out.

    y - rho y[-1] = f(x) - rho f(x[-1]) + innovation + shock - rho shock[-1]

It needs no proxy, so unobserved demand does no harm (Doraszelski and Jaumandreu, section 6). The
error holds last year's shock, so last year's output is no instrument, and this year's shock cannot
be taken out of the markup.
"""

from distmark.fitting.instruments import Instruments, timing_instruments
from distmark.fitting.markov_estimator import MarkovEstimator
from distmark.fitting.technology import Technology
from distmark.panel.cell import Cell
from distmark.spec.methods.moments import DynamicPanelSpec, MomentSpec

SHOCK_STAYS = (
    "This method cannot take the output shock out of the markup. Averages of log markups are "
    "sound; their dispersion is too wide, and weighted means are off by about the shock's variance."
)


def differenced_instruments(
    spec: MomentSpec, cell: Cell, technology: Technology, second_lags: bool
) -> Instruments:
    """This year's fixed inputs and last year's terms (Demirer, appendix E.2).

    Second lags of inputs and output cost a year, but pin rho down far better. Without current fixed
    inputs nothing else does, so they are then always used.
    """
    terms = technology.monomials
    found = timing_instruments(spec, cell, technology, terms, all_lags=True, lagged_fit=False)
    if second_lags or spec.lagged_only or not spec.fixed:
        return found.adding(cell.lagged(cell.logs([*spec.inputs, spec.output]), 2), reach=2)
    return found


class DynamicPanel(MarkovEstimator[DynamicPanelSpec]):
    def first_stage(self, cell: Cell) -> None:
        return None

    def instruments(self, cell: Cell) -> Instruments:
        return differenced_instruments(self.spec, cell, self.technology, self.spec.overidentify)

    def caveats(self, diagnostics: dict[str, float]) -> list[str]:
        if diagnostics["j_freedom"] or self.spec.overidentify:
            return [SHOCK_STAYS]
        return [
            SHOCK_STAYS,
            "With first lags alone the roots often lie close together. Set overidentify = true.",
        ]

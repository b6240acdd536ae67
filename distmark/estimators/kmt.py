"""Kirov, Mengano and Traina: markups from revenue data, by a control function for the markup.

1. Regress the log revenue share of the flexible inputs on a polynomial in the inputs, firm and year
   effects and whatever else moves markups (equation 10). The residual is minus the output shock.
2. Revenue productivity is revenue less the shock less the technology (equation 13), and follows a
   Markov process. Returns to scale are known (section 2.3).
3. Its innovation is uncorrelated with capital and with last year's fitted share (section 2.4).
   Capital alone admits a spurious solution; the share is what identifies.

The dynamic-panel variant (section 3.1.2) drops the share regression and differences instead.
"""

import numpy as np

from distmark.estimators.dynamic_panel import SHOCK_STAYS, differenced_instruments
from distmark.fitting.design import FirstStage, Instruments
from distmark.fitting.instruments import timing_instruments, under_known_returns
from distmark.fitting.markov_estimator import MarkovEstimator
from distmark.kernels.basis import centred, polynomial
from distmark.spec.methods.moments import KmtSpec

SHORT_PANEL = 10
"""Firm effects absorb a noticeable part of the shock with fewer years a firm than this."""


class Kmt(MarkovEstimator[KmtSpec]):
    needs_quantities = False

    def first_stage(self) -> FirstStage | None:
        spec, cell = self.spec, self.cell
        if spec.variant == "dynamic-panel":
            return None
        # Minus the log share, so that the residual is the shock itself.
        target = np.log(cell.revenue / cell.levels(spec.spending_columns).sum(axis=0))
        regressors = np.vstack(
            [
                polynomial(self.technology.values, spec.degree),
                centred(cell.given(spec.controls)),
                *([cell.year_dummies()] if spec.year_effects else []),
            ]
        )
        if not spec.firm_effects:
            return FirstStage(regressors, target)
        # A firm's own means do not depend on how often a draw repeats it: sweep them out once.
        return FirstStage(cell.within_firms(regressors), target, cell.within_firms(target[None])[0])

    def instruments(self) -> Instruments:
        spec, cell, technology = self.spec, self.cell, self.technology
        if spec.variant == "dynamic-panel":
            return differenced_instruments(spec, cell, technology, self.output, second_lags=True)
        terms = technology.monomials if spec.overidentify else under_known_returns(technology)
        return timing_instruments(
            spec, cell, technology, terms, all_lags=spec.overidentify, lagged_fit=True
        )

    def caveats(self, diagnostics: dict[str, float]) -> list[str]:
        spec = self.spec
        if spec.variant == "dynamic-panel":
            return [SHOCK_STAYS]
        if not (spec.firm_effects or spec.year_effects or spec.controls):
            return [
                "Nothing but the inputs moves the markup in the share regression, so the "
                "elasticity is not identified. Add controls, firm_effects or year_effects."
            ]
        if spec.firm_effects and self.cell.rows < SHORT_PANEL * self.cell.firms:
            return [
                f"With under {SHORT_PANEL} years a firm, firm effects absorb part of the output "
                "shock, and that part stays in the markups."
            ]
        return []

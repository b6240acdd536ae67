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
from distmark.fitting.compression import FirstStage
from distmark.fitting.design import Variables
from distmark.fitting.instruments import Instruments, timing_instruments, under_known_returns
from distmark.fitting.markov_estimator import MarkovEstimator
from distmark.fitting.shock import log_ratio
from distmark.fitting.year_terms import year_columns, year_terms
from distmark.kernels.basis import centred, polynomial
from distmark.kernels.device import Array, namespace, pieces, tile
from distmark.panel.cell import Cell
from distmark.spec.methods.moments import KmtSpec

SHORT_PANEL = 10
"""Firm effects absorb a noticeable part of the shock with fewer years a firm than this."""


class Kmt(MarkovEstimator[KmtSpec]):
    needs_quantities = False

    @classmethod
    def shares_years(cls, spec: KmtSpec) -> bool:
        return super().shares_years(spec) and not (spec.firm_effects or spec.shock_constant)

    def first_stage(self, cell: Cell) -> FirstStage | None:
        spec = self.spec
        if spec.variant == "dynamic-panel":
            return None
        # Minus the log share, so that the residual is the shock itself, all of it in revenue.
        target, controls = log_ratio(spec, cell), cell.given(spec.controls)
        if not spec.firm_effects:
            return FirstStage(spec.degree, controls, year_terms(spec), target)
        # A firm's own means do not depend on how often a draw repeats it: sweep them out once.
        inputs = polynomial(self.technology.values, spec.degree)[1:]
        linear = cell.within_firms(np.vstack([inputs, centred(controls), year_columns(spec, cell)]))
        return FirstStage(0, linear, 0, target, swept=cell.within_firms(target[None])[0])

    def instruments(self, cell: Cell) -> Instruments:
        spec, technology = self.spec, self.technology
        if spec.variant == "dynamic-panel":
            return differenced_instruments(spec, cell, technology, second_lags=True)
        terms = technology.monomials if spec.overidentify else under_known_returns(technology)
        return timing_instruments(
            spec, cell, technology, terms, all_lags=spec.overidentify, lagged_fit=True
        )

    def constant(self, variables: Variables, counts: Array | None) -> Array | None:
        """With `shock_constant`, log E[exp shock] (section 2.4, step 1)."""
        if (shock := variables.shock) is None or not self.spec.shock_constant:
            return None
        cell, counts = self.cell, self.cell.ones if counts is None else counts
        xp, total, weight = namespace(counts), 0.0, 0.0
        for rows in pieces(0, cell.rows, tile(counts) // counts.shape[0]):
            weights = cell.row_weights(counts, rows)
            total += xp.sum(weights * xp.exp(self.design.evaluate(shock, rows)), axis=1)
            weight += xp.sum(weights, axis=1)
        return xp.log(total / weight)

    def caveats(self, diagnostics: dict[str, float]) -> list[str]:
        spec = self.spec
        if spec.variant == "dynamic-panel":
            return [SHOCK_STAYS]
        # What year effects alone tell of the markup, time shifts take away again.
        if not (spec.firm_effects or spec.controls or (spec.year_effects and not spec.time_shifts)):
            return [
                "Nothing but the inputs moves markups between firms in the share regression, so "
                "the elasticity is not identified. Add controls or firm_effects."
            ]
        if spec.firm_effects and self.cell.rows < SHORT_PANEL * self.cell.firms:
            return [
                f"With under {SHORT_PANEL} years a firm, firm effects absorb part of the output "
                "shock, and that part stays in the markups."
            ]
        return []

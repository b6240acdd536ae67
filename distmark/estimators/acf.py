"""Ackerberg, Caves and Frazer's proxy estimator, as De Loecker and Warzynski use it for markups.

1. Regress output on a polynomial in the inputs and proxies. The fit is planned output, phi; the
   residual is the output shock.
2. For a technology f, productivity is phi - f. Regress it on a polynomial in its own lag.
3. Choose f so that the residual is uncorrelated with inputs that were chosen before it was seen.
"""

from typing import TypeVar

import numpy as np

from distmark.fitting.design import FirstStage, Instruments
from distmark.fitting.inference import Inference
from distmark.fitting.instruments import timing_instruments
from distmark.fitting.markov_estimator import MarkovEstimator
from distmark.kernels.basis import Monomial, centred, polynomial
from distmark.spec.methods.model import parse_lag
from distmark.spec.methods.moments import AcfSpec

A = TypeVar("A", bound=AcfSpec)


class Acf(MarkovEstimator[A]):
    def first_stage(self) -> FirstStage:
        spec, cell = self.spec, self.cell
        regressors = [
            polynomial(np.vstack([self.technology.values, cell.logs(spec.proxy)]), spec.degree),
            centred(cell.given(spec.controls)),
            *([cell.year_dummies()] if spec.year_effects else []),
        ]
        return FirstStage(np.vstack(regressors), self.output)

    def instrumented_terms(self) -> list[Monomial]:
        return self.technology.monomials

    def instruments(self) -> Instruments:
        return timing_instruments(
            self.spec,
            self.cell,
            self.technology,
            self.instrumented_terms(),
            all_lags=self.spec.overidentify,
            lagged_fit=self.spec.overidentify,
        )

    def tests(self, inference: Inference) -> dict[str, float]:
        """Doraszelski and Jaumandreu's test: a demand shifter must not predict the innovation."""
        if not self.spec.demand_shifter:
            return {}
        shifters = self.cell.given(self.spec.demand_shifter)[:, self.design.now]
        seen = np.isfinite(shifters)
        means = np.where(seen, shifters, 0).sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
        statistic, _, p_value = inference.test(np.where(seen, shifters - means[:, None], 0))
        return {"shifter_statistic": statistic, "shifter_pvalue": p_value}

    def caveats(self, diagnostics: dict[str, float]) -> list[str]:
        spec, caveats = self.spec, []
        outside = {*spec.proxy, *spec.controls, *(parse_lag(z).column for z in spec.instruments)}
        if not spec.returns_to_scale and outside <= {spec.output, *spec.inputs}:
            caveats.append(
                "A flexible input is its own proxy, with no input price and no restriction. Its "
                "elasticity is then not identified (Gandhi, Navarro and Rivers), whatever the "
                "intervals say. Add an input price as proxy, or use method fgt."
            )
        if spec.form == "translog" and not spec.overidentify:
            caveats.append(
                "An exactly identified translog has many roots. Set overidentify = true."
            )
        if diagnostics.get("shifter_pvalue", 1.0) < 0.05:
            caveats.append(
                "The demand shifter predicts the productivity innovation, so unobserved demand "
                "biases the markups. Add it to controls, set lagged_only, or use dynamic-panel."
            )
        return caveats

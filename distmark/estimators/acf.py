"""Ackerberg, Caves and Frazer's proxy estimator, as De Loecker and Warzynski use it for markups.

1. Regress output on a polynomial in the inputs and proxies. The fit is planned output, phi; the
   residual is the output shock.
2. For a technology f, productivity is phi - f. Regress it on a polynomial in its own lag.
3. Choose f so that the residual is uncorrelated with inputs that were chosen before it was seen.
"""

from typing import TypeVar

import numpy as np

from distmark.fitting.choice import advice
from distmark.fitting.compression import FirstStage
from distmark.fitting.inference import Inference, Sample
from distmark.fitting.instruments import Instruments, timing_instruments
from distmark.fitting.markov_estimator import MarkovEstimator
from distmark.fitting.shock import log_ratio
from distmark.fitting.year_terms import varies_only_by_year, year_terms
from distmark.kernels.basis import Monomial
from distmark.panel.cell import Cell
from distmark.spec.methods.model import parse_lag
from distmark.spec.methods.moments import AcfSpec

A = TypeVar("A", bound=AcfSpec)


class Acf(MarkovEstimator[A]):
    def first_stage(self, cell: Cell) -> FirstStage:
        spec = self.spec
        ratio = log_ratio(spec, cell) if spec.correct_shock == "fitted" else None
        return FirstStage(spec.degree, cell.given(spec.controls), year_terms(spec), ratio=ratio)

    def instrumented_terms(self) -> list[Monomial]:
        return self.technology.monomials

    def instruments(self, cell: Cell) -> Instruments:
        return timing_instruments(
            self.spec,
            cell,
            self.technology,
            self.instrumented_terms(),
            all_lags=self.spec.overidentify,
            lagged_fit=self.spec.overidentify,
        )

    @classmethod
    def outside(cls, spec: A, cell: Cell) -> np.ndarray:
        """Without instruments or known returns, it is the proxies' own movement that identifies."""
        if spec.instruments or spec.returns_to_scale:
            return super().outside(spec, cell)
        proxies = cell.logs(spec.proxy)
        by_firm = any(not varies_only_by_year(cell, proxy[None]) for proxy in proxies)
        return proxies[:0] if by_firm else proxies

    def tests(self, theta: np.ndarray) -> dict[str, float]:
        """Doraszelski and Jaumandreu's test: a demand shifter must not predict the innovation."""
        if not self.spec.demand_shifter:
            return {}
        shifters = self.cell.given(self.spec.demand_shifter)
        sample = Sample(self.design, self.sample, self.degree, shifters)
        statistic, _, p_value = Inference(sample, theta).test()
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
            remedies = ["use method dynamic-panel"]
            remedies += [] if spec.lagged_only else ["set lagged_only"]
            remedies += [] if {*spec.demand_shifter} <= {*spec.controls} else ["add it to controls"]
            caveats.append(
                "The demand shifter predicts the productivity innovation, so unobserved demand "
                f"biases the markups. {advice(remedies[::-1])}"
            )
        return caveats

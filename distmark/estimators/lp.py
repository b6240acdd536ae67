"""Levinsohn and Petrin's estimator, with an intermediate input as the proxy for productivity.

1. Regress output on the free inputs and a polynomial in the fixed inputs and the proxy. That gives
   the free inputs' coefficients, the output shock, and phi, the rest of planned output.
2. With `exit`, a logit on the same polynomial gives each firm's chance of leaving.
3. For the other coefficients b, productivity is phi - b x. Regress it on a polynomial in its lag
   and that chance. Choose b to minimise the squares of innovation plus shock; or, where b includes
   a flexible input, to make them uncorrelated with its lag and the fixed inputs.
"""

import numpy as np

from distmark.fitting.exit import ExitLogit, leavers
from distmark.fitting.two_stage import TwoStage
from distmark.kernels.device import Array

DEPENDENT = 0.02
"""Free inputs that keep less of their variance than this, given the polynomial, get a warning."""


class Lp(TwoStage):
    def phi(self, output: Array, shock: Array, free_part: Array) -> Array:
        """Step 1: productivity plus the part of the technology that holds no free input."""
        return output - shock - free_part

    def exit_model(self) -> ExitLogit | None:
        """Step 2. Year effects that are only a default must not cost a cell its correction."""
        spec, plain = self.spec, self.polynomial
        if not spec.exit:
            return None
        choices = [np.vstack([plain, self.cell.year_dummies()])] if spec.year_effects else []
        if not spec.year_effects or "year_effects" in spec.simplify:
            choices.append(plain)
        return ExitLogit.on_first_of(self.cell, *choices)

    def second_stage_instruments(self) -> np.ndarray:
        """Step 3: the terms of b, with flexible inputs lagged and fixed inputs current."""
        technology, lagged = self.technology, self.cell.lagged
        terms = [t for t, free in zip(technology.monomials, self.is_free, strict=True) if not free]
        instruments = self.instruments(terms, lagged(technology.values[: technology.flexible]))
        if self.spec.overidentify:
            return np.vstack([instruments, lagged(technology.columns())])
        return instruments

    def by_moments(self, instruments: int) -> bool:
        """Least squares will do if b holds only fixed inputs, and the job adds no instrument."""
        return self.spec.free != self.spec.flexible or instruments > int(np.sum(~self.is_free))

    def caveats(self) -> list[str]:
        caveats = super().caveats()
        if self.first_stage.regression.variation_left() < DEPENDENT:
            caveats.append(
                "The fixed inputs and the proxy all but determine a flexible input, so the first "
                "stage cannot identify its elasticity (Ackerberg, Caves and Frazer). Use acf."
            )
        if self.spec.exit and self.exit is None:
            leaves = leavers(self.cell)
            remedy = "Try a lower degree." if leaves.any() and self.spec.degree > 1 else ""
            caveats.append(
                f"{leaves.sum()} exits in {len(leaves)} firm-years are too few, or too many, to "
                f"model. The estimate is not corrected for exit. {remedy}".strip()
            )
        return caveats

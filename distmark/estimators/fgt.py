"""Flynn, Gandhi and Traina: the proxy estimator with known returns to scale.

The proxy structure alone cannot tell a flexible input's elasticity from productivity, because its
lag predicts it only through productivity (section 1). Known returns to scale close the gap: the
fixed inputs' elasticities are identified, and the flexible one is what they leave (section 2).

1. Impose the returns to scale on the technology (`Technology.span`): exactly (section 3), or on
   average where they may vary with the fixed inputs (section 6.1).
2. Run both stages of `Acf`.
3. The paper's moments are functions of capital alone (equation 29, appendix C). They are nearly
   tangent to zero, so samples often have no root. `overidentify`, the default here, therefore adds
   the lagged terms and the lagged first-stage fit.
"""

from distmark.estimators.acf import Acf
from distmark.fitting.estimator import Estimator
from distmark.fitting.instruments import under_known_returns
from distmark.fitting.technology_groups import Grouped
from distmark.kernels.basis import Monomial
from distmark.panel.cell import Cell
from distmark.spec.methods.moments import FgtSpec


class Fgt(Acf[FgtSpec]):
    @classmethod
    def on(cls, spec: FgtSpec, cell: Cell) -> Estimator[FgtSpec]:
        return Grouped(spec, cell, cls) if spec.groups else cls(spec, cell)

    @classmethod
    def shares_years(cls, spec: FgtSpec) -> bool:
        return super().shares_years(spec) and not spec.groups

    @classmethod
    def extra_columns(cls, spec: FgtSpec) -> tuple[str, ...]:
        return ("technology_group",) if spec.groups else ()

    def instrumented_terms(self) -> list[Monomial]:
        if self.spec.overidentify:
            return super().instrumented_terms()
        return under_known_returns(self.technology)

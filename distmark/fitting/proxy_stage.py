"""The first stage of `op`, `lp` and `wooldridge`.

Productivity is a polynomial in the fixed inputs and a proxy. Output is regressed on that and on the
terms that hold a free input: a flexible one that is no proxy. The residual is the output shock.

Year slopes go with the fixed inputs and the proxy. A free input has none, as its slope is its
elasticity.
"""

import math
from typing import TypeVar

import numpy as np

from distmark.fitting.estimator import Fit
from distmark.fitting.instruments import named_instruments
from distmark.fitting.least_squares import Regression
from distmark.fitting.output_shock import OutputShock
from distmark.fitting.parametric import Parametric
from distmark.kernels.basis import Monomial, evaluate, polynomial
from distmark.kernels.device import Array
from distmark.panel.cell import Cell
from distmark.spec.methods.classic import ProxySpec

P = TypeVar("P", bound=ProxySpec)

OWN_PROXY = (
    "A flexible input is its own proxy, with no instrument but its lag and no restriction. Its "
    "elasticity is then not identified (Gandhi, Navarro and Rivers), whatever the intervals say. "
    "Use value added as output, add an input price as instrument, or set returns_to_scale."
)


class Proxy(Parametric[P]):
    """`Parameters.rest` begins with the first `Stage`."""

    def __init__(self, spec: P, cell: Cell) -> None:
        super().__init__(spec, cell)
        free = {spec.inputs.index(name) for name in spec.free}
        self.is_free = np.array([bool(free & set(term)) for term in self.technology.monomials])
        """(terms,) which of the technology's terms the first stage estimates."""
        state = cell.logs([*spec.fixed, *spec.proxies])
        self.polynomial = polynomial(state, spec.degree)
        self.yearly = state if spec.year_slopes else state[:0]
        """(columns, rows) what has a slope of its own in each year."""
        self.controls = cell.given(spec.controls)
        terms = self.technology.columns()
        controls = np.vstack([self.polynomial, terms[~self.is_free], self.controls])
        yearly = self.yearly if spec.year_effects else None
        regression = Regression(cell, self.output, terms[self.is_free], controls, yearly=yearly)
        self.first_stage = OutputShock(spec, cell, regression)

    @staticmethod
    def width(spec: P) -> int:
        """About how many columns the first stage has."""
        polynomial = math.comb(len(spec.fixed) + len(spec.proxies) + spec.degree, spec.degree)
        return polynomial + 2 * len(spec.inputs) ** (1 + (spec.form == "translog"))

    def instruments(self, terms: list[Monomial], flexible: np.ndarray) -> np.ndarray:
        """`terms` of earlier `flexible` (inputs, rows) and current fixed inputs; then the job's."""
        known = np.vstack([flexible, self.technology.values[len(flexible) :]])
        named = named_instruments(self.spec, self.spec.instruments, self.cell)
        return np.vstack([evaluate(terms, known), *named])

    def caveats(self) -> list[str]:
        spec = self.spec
        outside = set(spec.optional_columns) - {spec.output, *spec.inputs}
        own = spec.free != spec.flexible and not (spec.returns_to_scale or outside)
        return [OWN_PROXY] if own else []

    def shock(self, fit: Fit, rows: slice) -> Array | None:
        return self.first_stage.in_revenue(fit.parameters.rest[0], rows)

    def first_stage_residual(self, fit: Fit) -> np.ndarray:
        return self.first_stage.residual(fit.parameters.rest[0])[0]

    def productivity(self, fit: Fit) -> np.ndarray:
        return super().productivity(fit) - self.first_stage_residual(fit)

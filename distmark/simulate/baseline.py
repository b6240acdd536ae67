"""An economy in which gross-output `acf` is correctly specified and strongly identified.

Input prices differ across firms, persist and are observed, which is what identifies the flexible
inputs' elasticities. Demand is that of `captive`.
"""

from typing import Any, Literal

import numpy as np
from pydantic import Field

from distmark.simulate.captive import KEEP, captive_markup
from distmark.simulate.design import Design, bought, sold, trait
from distmark.simulate.population import Grid, Population, Productivity
from distmark.simulate.roots import newton
from distmark.simulate.translog import Translog

PRICE_PERSISTENCE = 0.95


class Baseline(Design):
    industries: int = Field(default=4, ge=1)
    labour: Literal["fixed", "flexible", "absent"] = "fixed"
    curvature: float = Field(default=0.0, ge=0, le=0.05)
    """Above zero the technology is translog."""
    returns_to_scale: float = Field(default=1.0, ge=0.5, le=1.1)
    persistence: float = Field(default=0.7, ge=0, lt=1)
    bend: float = Field(default=0.0, ge=-0.2, le=0.2)
    """The coefficient on last year's squared productivity."""
    shock_sd: float = Field(default=0.1, ge=0)
    input_price_sd: float = Field(default=0.25, ge=0)
    drift: float = Field(default=0.02, ge=-0.2, le=0.2)
    """Yearly growth of the part of the markup that is owed to captive customers."""

    @property
    def law(self) -> Productivity:
        return Productivity(self.persistence, 0.1, self.bend)

    def technology(self, industry: int) -> Translog:
        materials = trait(industry, 0, 0.45, 0.65)
        labour = 0.0 if self.labour == "absent" else (1 - materials) * trait(industry, 1, 0.45, 0.6)
        scale = self.returns_to_scale
        capital = 1 - materials - labour
        return Translog(scale * materials, scale * labour, scale * capital, self.curvature)

    def solve(self, industry: int, firms: Population) -> dict[str, Grid | float]:
        technology = self.technology(industry)
        size = firms.permanent(firms.normal(0.7))
        capital = firms.stock(size, persistence=0.85, noise=0.25)
        staff = firms.stock(size, persistence=0.6, noise=0.25)
        price = firms.persistent(PRICE_PERSISTENCE, self.input_price_sd)
        wage = firms.persistent(PRICE_PERSISTENCE, self.input_price_sd)
        flexible = self.labour == "flexible"
        # Demand is such that the average firm buys one unit of materials for each of capital.
        demand = self.demand_growth * self.elapsed() - np.log(technology.materials)
        if flexible:
            demand -= KEEP * technology.labour * np.log(technology.labour / technology.materials)

        def choices(materials: Grid) -> tuple[Grid, Grid, Grid]:
            """The materials elasticity, log labour and log output that go with log materials."""
            elasticity = technology.materials_elasticity(materials, capital)
            labour = staff
            if flexible:
                labour = materials + price - wage + np.log(technology.labour / elasticity)
            output = technology.output(materials, labour, capital) + firms.productivity
            return elasticity, labour, output

        def step(materials: Grid) -> Grid:
            """The marginal revenue product of materials should equal their price."""
            elasticity, _, output = choices(materials)
            fall = 1 + technology.curvature / elasticity
            scale = elasticity + flexible * technology.labour * fall
            product = demand + KEEP * output + np.log(elasticity) - materials
            return (product - price) / (KEEP * scale - fall)

        materials = newton(step, capital)
        elasticity, labour, output = choices(materials)
        trend = self.drift * trait(industry, 3, 0.0, 2.0) * self.elapsed()
        markup = captive_markup(industry, firms, trend)
        revenue = np.log(markup) + demand + KEEP * output
        return {
            **sold(revenue, output, firms.normal(self.shock_sd)),
            **bought("materials", materials, price),
            **({} if self.labour == "absent" else bought("labour", labour, wage)),
            "capital": np.exp(capital),
            "true_markup": markup,
            "true_elasticity": elasticity + flexible * technology.labour,
        }

    def model(self) -> dict[str, Any]:
        flexible = ["materials", "labour"] if self.labour == "flexible" else ["materials"]
        prices = [f"{name}_price" for name in flexible]
        return {
            "method": "acf",
            "output": "output",
            "flexible": flexible,
            "fixed": ["labour", "capital"] if self.labour == "fixed" else ["capital"],
            "proxy": prices,
            "instruments": prices,
            **({"form": "translog", "overidentify": True} if self.curvature else {}),
            **({"markov_degree": 2} if self.bend else {}),
        }

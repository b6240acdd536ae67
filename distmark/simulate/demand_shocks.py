"""Demand that the economist does not see: the setting of Doraszelski and Jaumandreu (2021).

A firm sells Q = exp(demand) * P**-e and so charges the markup e / (e - 1). Both `demand` and e
differ across firms and years, so inputs no longer reveal productivity. The panel holds only a
coarse signal of demand, `dynamism`: 0 in a slump, 0.5 in a stable market, 1 in an expansion.
"""

from typing import Any

import numpy as np
from pydantic import Field

from distmark.simulate.design import Design, bought, sold, trait
from distmark.simulate.population import Grid, Population, Productivity

TERCILE = 0.43
"""A third of a standard normal lies above this."""


class DemandShocks(Design):
    firms: int = Field(default=2000, ge=2)
    demand_sd: float = Field(default=0.25, ge=0, le=2)
    margin_sd: float = Field(default=0.5, ge=0, le=1)
    """Of the part of log(markup - 1) that has nothing to do with the level of demand."""
    response: float = Field(default=0.1, ge=-1, le=1)
    """The elasticity of markup - 1 with respect to the level of demand."""
    shock_sd: float = Field(default=0.1, ge=0)

    @property
    def law(self) -> Productivity:
        return Productivity(0.7, 0.2)

    def solve(self, industry: int, firms: Population) -> dict[str, Grid | float]:
        elasticity = trait(industry, 0, 0.6, 0.8)
        state = firms.persistent(0.8, 1.0)
        size = firms.permanent(firms.normal(0.7))
        demand = size + self.demand_sd * state
        # Investment follows last year's demand, which is what spoils capital as an instrument.
        capital = firms.stock(firms.lag(demand), persistence=0.5, noise=0.15)
        price = firms.persistent(0.95, 0.25)
        margin = self.response * self.demand_sd * state + firms.persistent(0.8, self.margin_sd)
        typical = trait(industry, 2, 1.2, 1.4)
        markup = 1 + (typical - 1) * np.exp(margin)

        # Prices are in units of what the typical firm charges, so that a change of e turns the
        # demand curve about that firm's point and does not shift it.
        level = np.log(typical / elasticity) + demand * (1 - 1 / markup)
        level += self.demand_growth * self.elapsed()
        given = (1 - elasticity) * capital + firms.productivity
        materials = (np.log(elasticity / markup) + level + given / markup - price) / (
            1 - elasticity / markup
        )
        output = elasticity * materials + given
        revenue = level + output / markup
        signal = (state + firms.normal(0.5)) / np.hypot(1, 0.5)
        return {
            **sold(revenue, output, firms.normal(self.shock_sd)),
            **bought("materials", materials, price),
            "capital": np.exp(capital),
            "dynamism": np.digitize(signal, [-TERCILE, TERCILE]) / 2,
            "true_markup": markup,
            "true_elasticity": elasticity,
            "true_demand": demand,
        }

    def model(self) -> dict[str, Any]:
        return {
            "method": "dynamic-panel",
            "output": "output",
            "flexible": ["materials"],
            "fixed": ["capital"],
            "instruments": ["materials_price", "lag(materials_price)"],
            "overidentify": True,
        }

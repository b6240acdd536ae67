"""Monopolists in a changing economy: does an estimate find the true trend, and no other?

Technology is Cobb-Douglas with constant returns. Log revenue is demand(t) + output / markup(t), so
all firms of an industry charge one markup in a year. Fixed inputs are set a year ahead.
"""

from typing import Any

import numpy as np
from pydantic import Field

from distmark.errors import JobError
from distmark.simulate.design import Design, Growth, bought, sold, trait
from distmark.simulate.population import Grid, Population, Productivity


class Trends(Design):
    firms: int = Field(default=1500, ge=2)
    years: int = Field(default=12, ge=2)
    markup: float = Field(default=1.3, gt=1, le=3)
    """In the first year. Further industries lie within a third of its excess over 1."""
    markup_growth: Growth = 0.0
    captive: float = Field(default=0.0, ge=0, le=1)
    """Captive customers' spending, over other customers', at the median firm.

    It raises each firm's markup by a different amount and changes no choice: see `captive.py`.
    """
    shock_sd: float = Field(default=0.1, ge=0)

    @property
    def law(self) -> Productivity:
        return Productivity(0.7, 0.15)

    def elasticities(self, industry: int) -> dict[str, float]:
        """Materials first, then the fixed inputs."""
        materials = trait(industry, 0, 0.6, 0.8)
        return {"materials": materials, "capital": 1 - materials}

    def firm_sizes(self, firms: Population) -> Grid:
        """The log size towards which a firm's fixed inputs move."""
        return firms.permanent(firms.normal(0.7))

    def scale(self, industry: int) -> float:
        """The log of a factor on the industry's market, and so on all its quantities."""
        return 0.0

    def markups(self, industry: int) -> Grid:
        """(years, 1). The markup stands still during the burn-in."""
        first = 1 + (self.markup - 1) * trait(industry, 2, 2 / 3, 4 / 3)
        path = first * np.exp(self.markup_growth * np.maximum(self.elapsed(), 0))
        if path.min() <= 1:
            raise JobError("The markup would fall to 1 or below. Raise markup or markup_growth.")
        return path

    def solve(self, industry: int, firms: Population) -> dict[str, Grid | float]:
        elasticities = self.elasticities(industry)
        theta = elasticities.pop("materials")
        size, scale = self.firm_sizes(firms), self.scale(industry)
        fixed = {name: firms.stock(size, persistence=0.8, noise=0.25) for name in elasticities}
        given = firms.productivity + sum(elasticities[name] * fixed[name] for name in fixed)

        markup = self.markups(industry)
        demand = np.log(markup[0] / theta) + self.demand_growth * self.elapsed()
        # Materials' share of planned revenue is their elasticity over the markup.
        materials = (np.log(theta / markup) + demand + given / markup) / (1 - theta / markup)
        output = theta * materials + given
        extra = 1 + self.captive * np.exp(firms.persistent(0.9, 0.7))
        revenue = demand + output / markup + np.log(extra)
        return {
            **sold(revenue + scale, output + scale, firms.normal(self.shock_sd)),
            **bought("materials", materials + scale, np.zeros_like(materials)),
            **{name: np.exp(values + scale) for name, values in fixed.items()},
            "true_markup": markup * extra,
            "true_elasticity": theta,
        }

    def model(self) -> dict[str, Any]:
        flexible, *fixed = self.elasticities(0)
        return {"method": "fgt", "output": "output", "flexible": [flexible], "fixed": fixed}

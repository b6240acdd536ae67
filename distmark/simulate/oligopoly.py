"""Cournot competition under nested CES demand: De Ridder, Grassi and Morzenti (2022), section 5.

An industry is many markets of a few firms each. A firm's markup rises with its market share. The
input price and demand move over time only; capital and productivity are exogenous. The defaults
are the paper's table 3.
"""

from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from distmark.simulate.design import Design, bought, sold
from distmark.simulate.population import Grid, Population, Productivity
from distmark.simulate.roots import newton
from distmark.simulate.translog import Translog


class Oligopoly(Design):
    firms: int = Field(default=1440, ge=2)
    years: int = Field(default=40, ge=2)
    rivals: int = Field(default=8, ge=1)
    """Firms in a market. Left-over firms are spread over the markets."""
    materials_weight: float = Field(default=0.4, gt=0, lt=1)
    returns_to_scale: float = Field(default=0.8, gt=0, le=1.2)
    substitution: float = Field(default=1.1, ge=0.8, le=1.3)
    """Between materials and capital."""
    across_markets: float = Field(default=1.1, gt=1)
    """The elasticity of demand for a market's goods."""
    within_markets: float = Field(default=10.0, gt=1)
    """The elasticity of substitution between a market's goods."""
    demand_level: float = 3.0
    """Mean log demand. The paper states none; 3 gives its mean elasticity."""
    demand_sd: float = Field(default=0.19, ge=0)
    input_price_sd: float = Field(default=0.06, ge=0)
    """Of the yearly innovation, like `demand_sd`."""
    noise: float = Field(default=0.095, ge=0)
    """The standard deviation of measurement error over that of true log output."""

    @model_validator(mode="after")
    def _check_nesting(self) -> Self:
        if self.within_markets < self.across_markets:
            raise ValueError("within_markets is below across_markets. Raise it.")
        return self

    @property
    def law(self) -> Productivity:
        return Productivity(0.7, 0.1)

    def technology(self) -> Translog:
        """The paper's equation 15."""
        weight, scale = self.materials_weight, self.returns_to_scale
        curvature = -scale * weight * (1 - weight) * (1 - 1 / self.substitution)
        return Translog(scale * weight, 0.0, scale * (1 - weight), curvature)

    def solve(self, industry: int, firms: Population) -> dict[str, Grid | float]:
        technology = self.technology()
        capital = firms.persistent(0.66, 0.66 / np.sqrt(1 - 0.66**2))
        price = firms.common(0.87, self.input_price_sd)
        demand = (self.demand_level + firms.common(0.78, self.demand_sd)) / self.across_markets
        demand += self.demand_growth * self.elapsed()
        places = capital.shape[1]
        market = np.arange(places) * max(1, places // self.rivals) // places
        starts = np.flatnonzero(np.diff(market, prepend=-1))
        inner, outer = 1 - 1 / self.within_markets, 1 - 1 / self.across_markets

        def total(values: Grid) -> Grid:
            """The sum over each firm's market."""
            return np.add.reduceat(values, starts, axis=1)[:, market]

        def trade(materials: Grid) -> tuple[Grid, Grid, Grid, Grid]:
            """Log output, market share, log revenue and the markup of equation 13."""
            output = technology.output(materials, 0.0, capital) + firms.productivity
            index = total(np.exp(inner * output))
            share = np.exp(inner * output) / index
            revenue = np.log(share) + demand + outer / inner * np.log(index)
            return output, share, revenue, 1 / (inner + (outer - inner) * share)

        def step(materials: Grid) -> Grid:
            """Materials' share of revenue should equal their elasticity over the markup."""
            _, share, revenue, markup = trade(materials)
            elasticity = technology.materials_elasticity(materials, capital)
            gap = np.log(elasticity / markup) + revenue - materials - price
            # A market's Jacobian is diag(own) + outer product of (rivalry, reach), since rivals
            # act only through the market's output. Sherman and Morrison's formula inverts it.
            squeeze = inner * markup * share * (outer - inner)
            own = elasticity * (inner + squeeze) - technology.curvature / elasticity - 1
            rivalry, reach = outer - inner - squeeze, share * elasticity
            spill = total(reach * gap / own) / (1 + total(reach * rivalry / own))
            return (gap - rivalry * spill) / own

        materials = newton(step, capital)
        output, share, revenue, markup = trade(materials)
        shock = firms.normal(self.noise * float(output[self.burn_in :].std()))
        sales = sold(revenue, output, shock)
        deflator = sales["revenue"].sum(axis=1) / sales["output"].sum(axis=1)
        return {
            **sales,
            "real_revenue": sales["revenue"] / deflator[:, None],
            **bought("materials", materials, price),
            "capital": np.exp(capital),
            "log_price": revenue - output,
            "market": market + 1,
            "market_share": share,
            "true_markup": markup,
            "true_elasticity": technology.materials_elasticity(materials, capital),
        }

    def model(self) -> dict[str, Any]:
        return {
            "method": "acf",
            "output": "output",
            "flexible": ["materials"],
            "fixed": ["capital"],
            "form": "translog",
            "controls": ["log_price", "market_share"],
            "year_effects": True,
            "year_slopes": False,
            "time_shifts": False,  # They would absorb the input price, which identifies the model.
            "overidentify": True,
        }

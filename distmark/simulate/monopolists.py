"""Dynamic monopolists: Flynn, Gandhi and Traina (2019), section 5 and appendix D.

A firm with output A * V**theta * K**gamma faces inverse demand Q**eta. It chooses V after it sees
A, and K a year ahead, without adjustment costs. Its markup is 1 / (1 + eta).
"""

from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from distmark.simulate.design import Design, bought, sold, trait
from distmark.simulate.population import Grid, Population, Productivity

THETA, GAMMA = 0.865, 0.135
DISCOUNT = 0.96
SURVIVING_CAPITAL = 0.9


class Monopolists(Design):
    firms: int = Field(default=200, ge=2)
    years: int = Field(default=10, ge=2)
    industries: int = Field(default=20, ge=1)
    input_price_range: float = Field(default=0.0, ge=0, lt=1)
    """The paper's kappa: each firm's input price is uniform on 1 - kappa to 1 + kappa."""
    elasticity_range: float = Field(default=0.0, ge=0, le=0.1)
    """Each industry's theta and gamma lie within this fraction of the common values."""
    fixed_elasticities: bool = False
    """Keep them the same for every seed. The paper draws them for each sample.

    One industry with increasing returns then holds nearly all sales in every sample, and its error
    does not average out over seeds.
    """
    innovation_sd: float = Field(default=0.25**0.5, gt=0)
    shock_sd: float = Field(default=0.5**0.5, ge=0)
    """The paper's N(0, 0.25) and N(0, 0.5) give variances: only so does its table 4 come out."""

    burn_in: ClassVar[int] = 1
    """As in the paper, only the first year goes, in which capital is arbitrary."""

    @property
    def law(self) -> Productivity:
        return Productivity(0.9, self.innovation_sd, entrant_sd=1.0)

    def parameters(self, industry: int) -> tuple[float, float, float]:
        """theta, gamma and eta."""
        low, high = 1 - self.elasticity_range, 1 + self.elasticity_range
        factors = np.random.default_rng([self.seed, industry, 1]).uniform(low, high, 2).tolist()
        if self.fixed_elasticities:
            factors = [trait(industry, which, low, high) for which in (0, 1)]
        return THETA * factors[0], GAMMA * factors[1], trait(industry, 2, -0.5, -0.2)

    def solve(self, industry: int, firms: Population) -> dict[str, Grid | float]:
        theta, gamma, eta = self.parameters(industry)
        keep = 1 + eta
        spread = self.input_price_range * firms.rng.uniform(-1, 1, firms.born.shape)
        price = np.log1p(firms.permanent(spread))

        # With V at its best, log revenue is level + gain * (a + gamma * k).
        gain = keep / (1 - keep * theta)
        level = gain * theta * (np.log(keep * theta) - price)
        demand = self.demand_growth * self.elapsed()
        level += gain / keep * demand
        # Capital's expected marginal revenue product equals its user cost.
        user_cost = 1 / DISCOUNT - SURVIVING_CAPITAL
        trend = self.productivity_growth * self.elapsed()
        foreseen = gain * (self.law.expected(firms.lag(firms.productivity - trend)) + trend)
        expected = level + foreseen + (gain * self.innovation_sd) ** 2 / 2
        chosen = (np.log(keep * gamma / user_cost) + expected) / (1 - gain * gamma)
        capital = np.where(firms.born, np.log1p(np.exp(firms.normal(1.0))), chosen)

        revenue = level + gain * (firms.productivity + gamma * capital)
        materials = np.log(keep * theta) + revenue - price
        return {
            **sold(revenue, (revenue - demand) / keep, firms.normal(self.shock_sd)),
            **bought("materials", materials, price),
            "capital": np.exp(capital),
            "true_markup": 1 / keep,
            "true_elasticity": theta,
        }

    def model(self) -> dict[str, Any]:
        return {
            "method": "fgt",
            "output": "output",
            "flexible": ["materials"],
            "fixed": ["capital"],
        }

"""Nested CES with labour-augmenting productivity: Demirer (2025), section 2.2.1.

Output is CES(K, V)**returns_to_scale * exp(productivity), where V = CES(A * L, M) bundles the two
flexible inputs and A is the firm's labour-augmenting productivity. Demand is that of `captive`.
"""

from typing import Any

import numpy as np
from pydantic import Field

from distmark.simulate.captive import KEEP, captive_markup
from distmark.simulate.design import Design, bought, sold, trait
from distmark.simulate.population import Grid, Population, Productivity
from distmark.simulate.roots import newton


def ces(first: Grid, second: Grid, weight: float, power: float) -> tuple[Grid, Grid]:
    """log (weight * X**power + (1 - weight) * Y**power)**(1 / power), and its elasticity in X.

    `first` and `second` are the logs of X and Y. A power of zero gives Cobb-Douglas.
    """
    gap = first - second
    excess = weight * np.expm1(power * gap)
    mean = second + (np.log1p(excess) / power if power else weight * gap)
    return mean, (weight + excess) / (1 + excess)


class LabourAugmenting(Design):
    firms: int = Field(default=2000, ge=2)
    substitution: float = Field(default=0.5, ge=0.1, le=3)
    """The elasticity of substitution between labour and materials."""
    capital_substitution: float | None = Field(default=None, ge=0.1, le=3)
    """That between capital and their bundle. None takes `substitution`: a plain CES."""
    returns_to_scale: float = Field(default=1.0, ge=0.5, le=1.1)
    augmenting_sd: float = Field(default=0.8, ge=0)
    input_price_sd: float = Field(default=0.0, ge=0)
    """Of a firm's log price level, which moves the wage and the materials price together."""
    relative_wage_sd: float = Field(default=0.0, ge=0)
    """Of a firm's log wage over its materials price."""
    shock_sd: float = Field(default=0.1, ge=0)

    @property
    def law(self) -> Productivity:
        return Productivity(0.7, 0.1)

    def weights(self, industry: int) -> tuple[float, float]:
        """Labour's weight in the bundle, and the bundle's in output."""
        return trait(industry, 1, 0.2, 0.4), trait(industry, 0, 0.75, 0.85)

    def solve(self, industry: int, firms: Population) -> dict[str, Grid | float]:
        labour_weight, bundle_weight = self.weights(industry)
        power = 1 - 1 / (self.capital_substitution or self.substitution)
        augmenting = firms.persistent(0.9, self.augmenting_sd)
        size = firms.permanent(firms.normal(0.7)) + labour_weight * firms.lag(augmenting)
        capital = firms.stock(size, persistence=0.85, noise=0.25)
        price = firms.persistent(0.95, self.input_price_sd)
        wage = price + firms.persistent(0.95, self.relative_wage_sd)

        # The bundle's unit cost is a CES mean of the inputs' prices, each over its weight.
        cost, labour_share = ces(
            wage - augmenting - np.log(labour_weight),
            price - np.log(1 - labour_weight),
            labour_weight,
            1 - self.substitution,
        )
        # Demand is such that the average firm buys about one bundle for each unit of capital.
        entropy = -np.log(labour_weight**labour_weight * (1 - labour_weight) ** (1 - labour_weight))
        demand = entropy - np.log(self.returns_to_scale * bundle_weight)
        demand += self.demand_growth * self.elapsed()

        def produce(bundle: Grid) -> tuple[Grid, Grid]:
            """Log output, and its elasticity with respect to the bundle."""
            mean, share = ces(bundle, capital, bundle_weight, power)
            return self.returns_to_scale * mean + firms.productivity, self.returns_to_scale * share

        def step(bundle: Grid) -> Grid:
            """The marginal revenue product of the bundle should equal its unit cost."""
            output, elasticity = produce(bundle)
            slope = KEEP * elasticity + power * (1 - elasticity / self.returns_to_scale) - 1
            return (demand + KEEP * output + np.log(elasticity) - bundle - cost) / slope

        bundle = newton(step, capital)
        output, elasticity = produce(bundle)
        markup = captive_markup(industry, firms)
        revenue = np.log(markup) + demand + KEEP * output
        spending = bundle + cost
        return {
            **sold(revenue, output, firms.normal(self.shock_sd)),
            **bought("materials", spending + np.log1p(-labour_share) - price, price),
            **bought("labour", spending + np.log(labour_share) - wage, wage),
            **bought("variable", spending - price, price),
            "capital": np.exp(capital),
            "true_markup": markup,
            "true_elasticity": elasticity,
            "true_labour_elasticity": elasticity * labour_share,
            "true_capital_elasticity": self.returns_to_scale - elasticity,
            "true_labour_productivity": augmenting,
        }

    def model(self) -> dict[str, Any]:
        plain = self.capital_substitution in (None, self.substitution)
        return {
            "method": "demirer",
            "output": "output",
            "flexible": ["labour", "materials"],
            "fixed": ["capital"],
            "form": "ces" if plain else "nested-ces",
            "returns_to_scale": self.returns_to_scale,
        }

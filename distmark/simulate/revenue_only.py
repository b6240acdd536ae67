"""Variable markups and no prices: the setting of Kirov, Mengano and Traina (2023), section 2.

Technology is Cobb-Douglas with constant returns. Productivity here is revenue productivity, the
log price plus physical productivity, and is AR(1) (their assumption 1). The log markup is linear
in an observed market share, a firm effect and a year effect (their assumption 2).
"""

from typing import Any

import numpy as np
from pydantic import Field

from distmark.simulate.design import Design, bought, trait
from distmark.simulate.population import Grid, Population, Productivity


class RevenueOnly(Design):
    firms: int = Field(default=1000, ge=2)
    firm_effect_range: float = Field(default=0.0, ge=0, le=1)
    """Each firm's log markup has a permanent part, uniform between zero and this."""
    drift: float = Field(default=0.005, ge=0, le=0.05)
    """Yearly growth of every markup."""
    shock_sd: float = Field(default=0.1, ge=0)

    @property
    def law(self) -> Productivity:
        return Productivity(0.6, 0.1)

    def solve(self, industry: int, firms: Population) -> dict[str, Grid | float]:
        elasticity = trait(industry, 0, 0.6, 0.8)
        capital = firms.stock(firms.permanent(firms.normal(0.7)), persistence=0.85, noise=0.25)
        share = 1 / (1 + np.exp(1 - firms.persistent(0.95, 1.2)))
        own = firms.permanent(self.firm_effect_range * firms.rng.random(capital.shape))
        markup = trait(industry, 2, 0.02, 0.18) + 0.6 * share + own + self.drift * self.elapsed()
        # Materials' share of planned revenue is their elasticity over the markup.
        given = firms.productivity + self.demand_growth * self.elapsed()
        materials = capital + (np.log(elasticity) - markup + given) / (1 - elasticity)
        revenue = elasticity * materials + (1 - elasticity) * capital + given
        shock = firms.normal(self.shock_sd)
        return {
            "revenue": np.exp(revenue + shock),
            **bought("materials", materials, np.zeros_like(materials)),
            "capital": np.exp(capital),
            "market_share": share,
            "true_markup": np.exp(markup),
            "true_elasticity": elasticity,
            "true_shock": shock,
        }

    def model(self) -> dict[str, Any]:
        return {
            "method": "kmt",
            "output": "revenue",
            "flexible": ["materials"],
            "fixed": ["capital"],
            "controls": ["market_share"],
            "year_effects": True,
            "firm_effects": self.firm_effect_range > 0,
        }

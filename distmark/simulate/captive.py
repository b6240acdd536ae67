"""A demand curve under which markups differ freely while inputs still reveal productivity.

Inverse demand is P = D * Q**(KEEP - 1) / KEEP + C / Q, where C is the spending of captive
customers. C raises the markup and leaves marginal revenue, D * Q**(KEEP - 1), alone.
"""

import numpy as np

from distmark.simulate.design import trait
from distmark.simulate.population import Grid, Population

KEEP = 5 / 6
"""The elasticity of other customers' spending with respect to output."""


def captive_markup(industry: int, firms: Population, trend: Grid | float = 0.0) -> Grid:
    """1 / KEEP + C / (D * Q**KEEP): persistent, and higher at productive firms."""
    own = firms.persistent(0.9, 0.5) + firms.productivity
    return 1 / KEEP + trait(industry, 2, 0.05, 0.3) * np.exp(trend + own)

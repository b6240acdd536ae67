"""How much of the output shock is in revenue.

A true shock to output moves revenue one for one, and must be taken out of the markup. Error in
measured quantity does not move revenue at all. Spending responds to neither, so the slope of log
revenue over spending on the shock is the part to take out.
"""

import numpy as np

from distmark.kernels.device import Array, namespace
from distmark.panel.cell import Cell
from distmark.spec.methods.model import ModelSpec

SHOCK_SHARE = "shock_share"
"""The slope's name among a model's terms."""
NO_SHOCK = 1e-12
"""A residual with less than this part of output's variance is rounding error."""


def log_ratio(spec: ModelSpec, cell: Cell) -> np.ndarray:
    """(rows,) log revenue over the spending on flexible inputs; NaN where either is missing."""
    if not spec.spending:
        return np.full(cell.rows, np.nan)
    spending = sum(cell.levels([spec.spending[name]])[0] for name in spec.flexible)
    return np.log(cell.revenue / spending)


def share_in_revenue(covariance: Array, variance: Array, gross: Array | float) -> Array:
    """(draws,) the slope, from the shock's weighted `covariance` with the `log_ratio` and its
    `variance`, over the rows that have a ratio. It is 1 where the shock is nothing beside `gross`,
    the variance of output."""
    xp, seen = namespace(variance), variance > NO_SHOCK * gross
    return xp.where(seen, covariance / xp.where(seen, variance, 1.0), 1.0)

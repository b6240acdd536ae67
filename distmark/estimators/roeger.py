"""Roeger's markup, from the gap between the primal and the dual Solow residual.

    d(r - c) = markup x the sum over flexible inputs of share x d(spending - c)

r is revenue and c the cost of capital, both in nominal logs, and shares of revenue are averaged
over the two years. Productivity cancels, so least squares will do, and no deflator is needed.
"""

import numpy as np

from distmark.fitting.growth import GrowthRegression, Slope
from distmark.spec.methods.industry import RoegerSpec

NO_PROFIT = (
    "Costs add up to revenue, so capital's cost seems to be whatever is left over, as in national "
    "accounts. The markup is then 1 by construction. Price capital with a user_cost instead."
)


class Roeger(GrowthRegression[RoegerSpec]):
    needs_quantities = False

    def regression(self) -> Slope:
        cell, flexible = self.cell, len(self.spec.flexible)
        capital = np.log(self.costs[flexible:].sum(axis=0))
        shares = (self.shares + cell.lagged(self.shares))[:flexible] / 2
        inputs = (shares * self.change(np.log(self.costs[:flexible]) - capital)).sum(axis=0)
        revenue = self.change(np.log(cell.revenue) - capital)
        return Slope(cell, revenue, inputs, inputs[None], constant=False)

    def residual(self) -> np.ndarray:
        fixed = self.costs * np.isin(self.spec.inputs, self.spec.fixed)[:, None]
        return fixed / fixed.sum(axis=0)

    def remarks(self) -> tuple[list[str], dict[str, float]]:
        exhausted = np.median(np.abs(self.shares.sum(axis=0) - 1)) < 1e-3
        return [NO_PROFIT] if exhausted else [], {"strength": np.nan}

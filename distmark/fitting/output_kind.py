"""Whether a model's output is a quantity, or sales in disguise."""

import numpy as np

from distmark.panel.cell import Cell
from distmark.spec.methods.model import ModelSpec

REVENUE_AS_OUTPUT = (
    "Output is revenue, deflated by prices that are not the firms' own. The elasticities are then "
    "revenue elasticities, so the markups' level is unsafe; their trend and dispersion are less so "
    "(De Ridder, Grassi and Morzenti). Use quantities, or method kmt."
)
OVERRIDE = ' If output is a quantity after all, set output_is = "quantity".'
VALUE_ADDED = (
    "Output is value added, but revenue does not move with it one for one. An elasticity of value "
    "added gives a markup only with nominal value added: name that as revenue under [panel]."
)
NARROW = 0.05
"""Firms' own log prices spread more than this, and deflators for groups of firms seldom do."""
BESIDE_REVENUE = 0.15
"""Among firms of much the same size, narrow prices spread less than this part of sales."""
MOST_FIRMS = 2000
"""So many firms a year are enough to judge a spread."""


def output_warnings(spec: ModelSpec, cell: Cell) -> list[str]:
    """For a method that needs quantities."""
    if spec.output_is == "quantity":
        return []
    if spec.output_is == "revenue":
        return [REVENUE_AS_OUTPUT]
    price, revenue = _spreads(spec, cell)
    narrow = price <= min(NARROW, BESIDE_REVENUE * revenue)
    if spec.output_is == "value-added":
        return [] if narrow or np.isnan(price) else [VALUE_ADDED]
    return [REVENUE_AS_OUTPUT + OVERRIDE] if narrow else []


def _spreads(spec: ModelSpec, cell: Cell) -> tuple[float, float]:
    """Of the implied log price and of log revenue, in the median year.

    Each is the standard deviation that goes with the range from the 10th to the 90th percentile, so
    that a few errors in the data do not pass for prices.
    """
    outputs, spreads = cell.split(cell.logs([spec.output])[0]), []
    for output, revenue in zip(outputs, cell.split(cell.revenue), strict=True):
        # A year's rows are in the order of the firms' hashes, so any part is a random sample.
        seen = np.flatnonzero(revenue > 0)[:MOST_FIRMS]
        if len(seen) > 1:
            sales, cut = np.log(revenue[seen]), len(seen) // 10
            both = np.sort([sales - output[seen], sales])
            spreads.append((both[:, -1 - cut] - both[:, cut]) / 2.563)
    price, sales = np.median(spreads, axis=0) if spreads else (np.nan, np.nan)
    return float(price), float(sales)

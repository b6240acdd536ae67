"""A model's point estimate on one cell, with the checks that hold for every method."""

from dataclasses import replace
from typing import Any

import numpy as np

from distmark.fitting.estimator import Estimator, Point, TooSmall
from distmark.panel.cell import Cell
from distmark.spec.methods.model import ModelSpec

REVENUE_AS_OUTPUT = (
    "Output is revenue, deflated at most by industry and year. The elasticities are then revenue "
    "elasticities, so the markups' level is unsafe; their trend and dispersion are less so "
    "(De Ridder, Grassi and Morzenti). Use quantities, or method kmt."
)


def fit_cell(
    method: type[Estimator[Any]], spec: ModelSpec, cell: Cell, min_firms: int
) -> tuple[Estimator[Any], Point]:
    """Estimate on the sample, or raise `NoEstimate`."""
    if cell.firms < max(min_firms, 2):
        raise TooSmall(
            f"{cell.firms} firms are fewer than the {max(min_firms, 2)} that a cell needs. "
            "Pool industries, or lower min_firms under [prepare]."
        )
    estimator = method.on(spec, cell)
    point = estimator.solve()
    if estimator.needs_quantities and spec.spending and _output_is_revenue(spec, cell):
        point = replace(point, warnings=[*point.warnings, REVENUE_AS_OUTPUT])
    return estimator, point


def _output_is_revenue(spec: ModelSpec, cell: Cell) -> bool:
    """Whether revenue over output, the price, is the same for nearly all firms in each year."""
    price = np.log(cell.revenue) - cell.logs([spec.output])[0]
    years = (price[cell.rows_of(year)] for year in cell.years)
    seen = [values[np.isfinite(values)] for values in years]
    spreads = [values.std() for values in seen if len(values) > 1]
    return bool(spreads) and float(np.median(spreads)) < 1e-3

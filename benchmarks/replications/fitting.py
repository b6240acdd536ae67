"""Point estimates on a simulated industry, without the files and tables of a whole run."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from distmark.estimators import estimator_class
from distmark.fitting.estimator import NoEstimate
from distmark.fitting.point_estimate import fit_cell
from distmark.panel.cell import Cell
from distmark.results.batch import USABLE
from distmark.spec.methods import parse_model
from distmark.spec.panel import PanelSpec

PANEL = PanelSpec(firm="firm", year="year", revenue="revenue")


@dataclass(frozen=True)
class Fitted:
    status: str
    estimates: pd.Series
    """By term. Empty where there is no estimate."""
    elasticity: pd.Series
    """The flexible inputs', by row of the panel. NaN where a run would give no markups."""
    shock: pd.Series
    diagnostics: dict[str, float]

    @property
    def usable(self) -> bool:
        return self.status in USABLE


def fit(frame: pd.DataFrame, model: dict[str, Any]) -> Fitted:
    """Estimate a `[models.NAME]` table on one industry with no missing values."""
    spec, missing = parse_model(model), pd.Series(np.nan, frame.index)
    keyed = frame.assign(
        _key=frame["firm"], _year=frame["year"], _weight=1.0, _revenue=frame["revenue"]
    )
    cell = Cell(keyed.sort_values(["_year", "_key"]), PANEL)
    try:
        with np.errstate(all="ignore"):
            estimator, point = fit_cell(estimator_class(spec.method), spec, cell, min_firms=2)
    except NoEstimate as error:
        return Fitted(error.status, pd.Series(dtype=float), missing, missing, {})

    def by_row(values: np.ndarray | None) -> pd.Series:
        if point.status not in USABLE:
            return missing
        values = np.broadcast_to(0.0 if values is None else values[0], cell.rows)
        return pd.Series(values, cell.frame.index).reindex(frame.index)

    rows = slice(0, cell.rows)
    return Fitted(
        point.status,
        pd.Series(point.fit.estimates[0], estimator.terms),
        by_row(estimator.elasticity(point.fit, spec.flexible, rows)),
        by_row(estimator.shock(point.fit, rows)),
        point.diagnostics,
    )


def markups_given_shock(frame: pd.DataFrame, elasticity: pd.Series | float) -> pd.Series:
    """Markups with the true output shock taken out, so that only the elasticity can be wrong."""
    return frame["true_markup"] * elasticity / frame["true_elasticity"]

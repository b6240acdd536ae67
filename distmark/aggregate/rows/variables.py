"""The variables of a regression on markups, at the point estimate and in draws."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from distmark.aggregate.run_reader import Rows, Source, carried
from distmark.aggregate.trimming import screen
from distmark.panel.sample import log_values
from distmark.spec.aggregates import ESTIMATED, RegressionSpec, Variable


def regression_rows(
    source: Source,
    spec: RegressionSpec,
    model: str,
    industry: str,
    year: int,
    *,
    for_draws: bool = False,
) -> Rows:
    """The firms in the aggregates, as `fixed_effects.Design` takes them."""
    columns = [_column(variable) for variable in spec.variables if variable.column != "markup"]
    section = source.section(model, industry, year, columns)
    kept, count = section.kept, len(section.kept["_key"])
    values = [kept[_column(variable)].astype(float) for variable in spec.variables]
    for position, (column, logged) in enumerate(spec.variables):
        if logged:
            frame = pd.DataFrame({column: values[position]})
            values[position] = log_values(frame, column, source.job.panel)
    rows = {
        "_key": kept["_key"],
        "year": np.full(count, year),
        "industry": np.full(count, source.positions[industry]),
        "weight": kept["weight"],
        "values": np.stack(values, axis=1),
    }
    if for_draws:
        bounds = screen(section.rows["markup"], source.job.prepare).bounds or (0.0, np.inf)
        rows["bounds"] = np.broadcast_to(bounds, (count, 2))
        rows["inverse_share"] = kept["revenue"] / kept["spending"]
    return rows


def _column(variable: Variable) -> str:
    if variable.column == "markup":
        return "used"
    return variable.column if variable.column in ESTIMATED else carried(variable.column)


def estimated_in_draws(
    spec: RegressionSpec,
    rows: Rows,
    elasticity: np.ndarray,
    shock: np.ndarray,
    productivity: np.ndarray,
) -> Iterator[tuple[int, np.ndarray]]:
    """The position and the (draws, firms) values of each estimated variable, or NaN for none.

    The limits of winsorizing are the point estimate's, as in the aggregates.
    """
    markup = np.where(elasticity > 0, elasticity, np.nan) * rows["inverse_share"] * np.exp(-shock)
    markup = np.clip(markup, *rows["bounds"].T)
    found = {"markup": markup, "elasticity": elasticity, "productivity": productivity}
    for position, (column, logged) in enumerate(spec.variables):
        if column in found:
            yield position, np.log(found[column]) if logged else found[column]

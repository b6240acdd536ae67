"""How one year's markups are spread: over firms, over size deciles and over the user's groups."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from distmark.aggregate.draws.statistics import headlines
from distmark.aggregate.draws.sums import group_codes
from distmark.aggregate.run_reader import Rows, Section, carried
from distmark.aggregate.tables import Down, Sheets

_WEIGHTINGS = {"firms": "weight", "sales": "sales"}
_SLACK = 1e-12
"""A cumulated weight this close to a threshold has reached it, in whatever order it was added."""


def percentiles(ordered: np.ndarray, weights: np.ndarray, percents: Sequence[float]) -> np.ndarray:
    """The smallest of the `ordered` values at which the cumulated weight reaches each percent."""
    reached = np.cumsum(weights)
    return ordered[np.searchsorted(reached, np.array(percents) * reached[-1] * (1 - _SLACK) / 100)]


def add_distribution(sheets: Sheets, section: Section, percents: Sequence[float]) -> None:
    rows = section.kept
    order = np.argsort(rows["used"])
    markup = rows["used"][order]
    log = np.log(markup)
    for weighting, column in _WEIGHTINGS.items():
        weights = rows[column][order]
        *values, p10, p25, p75, p90 = percentiles(markup, weights, (*percents, 10, 25, 75, 90))
        found = {f"p{percent:g}": value for percent, value in zip(percents, values, strict=True)}
        found |= {"iqr": p75 - p25, "p90_p10": p90 / p10}
        found |= _moments(markup, weights, "") | _moments(log, weights, "log_")
        sheets.add(
            "distribution",
            **section.place,
            weighting=weighting,
            statistic=list(found),
            value=list(found.values()),
            firms=len(markup),
        )


def _moments(values: np.ndarray, weights: np.ndarray, prefix: str) -> dict[str, float]:
    total = weights.sum()
    mean = weights @ values / total
    centred = values - mean
    squares = weights * centred * centred
    sd = np.sqrt(squares.sum() / total)
    skewness = squares @ centred / total / sd**3 if sd > _SLACK * max(abs(mean), 1) else np.nan
    return {f"{prefix}mean": mean, f"{prefix}sd": sd, f"{prefix}skewness": skewness}


def size_deciles(rows: Rows) -> np.ndarray:
    """Each firm's decile of revenue, from 0 to 9."""
    order = np.argsort(rows["revenue"])
    limits = percentiles(rows["revenue"][order], rows["weight"][order], range(10, 100, 10))
    return np.searchsorted(limits, rows["revenue"])


def add_size_deciles(sheets: Sheets, section: Section, elasticities: Sequence[str]) -> None:
    rows = section.kept
    weight, sales, markup = rows["weight"], rows["sales"], rows["used"]
    decile = size_deciles(rows)

    def total(values: np.ndarray | None) -> np.ndarray:
        return np.bincount(decile, values, minlength=10)

    firms, weights, decile_sales = total(None), total(weight), total(sales)
    found = {
        "harmonic": decile_sales / total(sales / markup),
        "sales_weighted": total(sales * markup) / decile_sales,
        "mean": total(weight * markup) / weights,
        "sales_share": np.where(firms > 0, decile_sales / sales.sum(), np.nan),
    } | {name: total(weight * rows[name]) / weights for name in elasticities}
    sheets.add(
        "size_deciles",
        **section.place,
        decile=np.arange(1, 11)[:, None],
        statistic=list(found),
        value=np.stack(list(found.values()), axis=1),
        firms=firms[:, None],
    )


def add_groups(sheets: Sheets, section: Section, column: str) -> None:
    rows = section.kept
    codes, labels = group_codes(pd.Series(rows[carried(column)]))
    measures = {"one": 1.0, "markup": rows["used"], "inverse": 1 / rows["used"]}
    sums = {
        f"{measure}*{name}": np.bincount(codes, values * rows[name])
        for measure, values in measures.items()
        for name in ("sales", "cost")
    }
    found, sales = headlines(sums), sums["one*sales"]
    sheets.add(
        "groups",
        **section.place,
        by=column,
        group=Down(labels),
        statistic=list(found),
        value=np.stack(list(found.values()), axis=1),
        firms=np.bincount(codes)[:, None],
        coverage=(sales / section.panel_sales)[:, None],
        flagged_share=(np.bincount(codes, rows["sales"] * rows["flagged"]) / sales)[:, None],
    )

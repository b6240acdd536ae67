"""Percentiles that are nobody's own markup.

A percentile is one firm's value. It is rounded until enough firms share the rounded figure, and
withheld where that takes too many digits or where too few firms lie beyond it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from distmark.aggregate.run_reader import split
from distmark.export.population import Year
from distmark.export.rounding import significant
from distmark.export.rules import Rules

FEWEST_DIGITS = 2
IN_TAIL = "too few firms lie beyond it"
UNSHARED = "the firms that share its rounded value break a rule"

_SIDES = np.array([-1, 1])


def percentile_rows(distribution: pd.DataFrame) -> pd.DataFrame:
    return distribution[distribution["statistic"].str.fullmatch(r"p[0-9.e-]+")]


def blur(year: Year, wanted: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """A decision on each of the year's `wanted` rows of the distribution table."""
    for model, table in wanted.groupby("model", sort=False):
        members = year.members[str(model)]
        order = np.argsort(members.columns["used"])
        markups, rows = members.columns["used"][order], members.rows[order]
        scopes = {year.industries[code]: own for code, own in split(members.industry[order])}
        for industry, entries in table.groupby("industry", dropna=False, sort=False):
            own = slice(None) if pd.isna(industry) else scopes[str(industry)]
            ordered, firms = markups[own], rows[own]
            place = {"model": model, "industry": industry, "year": year.year, "part": "percentile"}
            for weighting, label, value in entries[["weighting", "statistic", "value"]].values:
                found = _blur_one(year.rules, ordered, firms, value, weighting == "sales")
                yield place | {"by": weighting, "label": label} | found


def _blur_one(
    rules: Rules, markups: np.ndarray, rows: np.ndarray, value: float, by_sales: bool
) -> dict[str, Any]:
    """`markups` are ascending, and `rows` are their firms."""
    below = rows[: np.searchsorted(markups, value)]
    above = rows[np.searchsorted(markups, value, side="right") :]
    if not (_enough(rules, below) and _enough(rules, above)):
        return {"decision": "primary", "reason": IN_TAIL}
    most = rules.policy.digits
    for digits in range(most, min(FEWEST_DIGITS, most) - 1, -1):
        shown = significant(np.array([value]), digits)[0]
        # The steps down and up differ at a power of ten: 1.0 stands for 0.995 to 1.05.
        steps = 10.0 ** (np.floor(np.log10(shown) + _SIDES * 1e-12) + 1 - digits)
        near = rows[slice(*np.searchsorted(markups, shown + _SIDES * steps / 2))]
        # A firm with most of the sales is the sales-weighted median, whoever stands beside it.
        if _enough(rules, near) and not (by_sales and rules.judge(near).broken):
            figures = {"firms": len(near), "units": rules.count(near)}
            return figures | {"decision": "published", "shown": shown, "digits": digits}
    return {"decision": "primary", "reason": UNSHARED}


def _enough(rules: Rules, rows: np.ndarray) -> bool:
    least = rules.policy.min_firms
    return rules.count(rows[: 10 * least]) >= least or rules.count(rows) >= least

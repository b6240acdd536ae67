"""The rows of the decompositions that can be published.

A decomposition of a change divides both its years into survivors, entrants and so on. Each such
class is a cell. A cumulative row less the one before is a change, so it needs every step so far.
"""

import numpy as np
import pandas as pd

from distmark.export.decisions import PLACE, among, cleared, refused

_OF_LEVELS = ("olley_pakes", "elasticity_share")
_OF_FIRMS = ("dleu", "melitz_polanec")
_OF_SURVIVORS = ("within", "reallocation", "cross", "survivors_mean", "survivors_covariance")
_OF_OTHERS = ("net_entry", "entry", "exit", "gaps", "switchers", "unestimated")
_NOTHING, _MERGED, _WHOLE = range(3)


def public_decompositions(table: pd.DataFrame, decisions: pd.DataFrame) -> pd.DataFrame:
    ends = both_years(table, cleared(decisions, "all"))
    hides_estimate = shows_withheld_estimate(table, decisions)
    hides_estimate |= shows_withheld_estimate(table, decisions, year="base_year")
    method, component = table["method"], table["component"]
    detail = _detail(table, decisions, ends)
    merged = (detail == _MERGED) & method.isin(_OF_FIRMS)
    kept = (
        (method.isin(_OF_LEVELS) & ends & ~((method == "elasticity_share") & hides_estimate))
        | (detail == _WHOLE)
        | (merged & component.isin([*_OF_SURVIVORS, "total"]))
    )
    others = table[merged & component.isin(_OF_OTHERS)]
    return pd.concat([table[kept], _merge(others)]).sort_index()


def both_years(table: pd.DataFrame, known: pd.DataFrame, **own: str) -> np.ndarray:
    """Whether a row's year is among the `known` cells, and its base year too if it has one."""
    found = among(table, known, PLACE, **own)
    if "base_year" not in table:
        return found
    based = among(table, known, PLACE, year="base_year", **own)
    return found & (based | table["base_year"].isna().to_numpy())


def shows_withheld_estimate(table: pd.DataFrame, decisions: pd.DataFrame, **own: str) -> np.ndarray:
    """Whether a mean elasticity in each row would take in that of a withheld window."""
    windows = pd.concat([refused(decisions, part) for part in ("window", "pooled")])
    windows = windows[among(windows, decisions[decisions["part"] == "all"], PLACE)]
    economy = table["industry"].isna().to_numpy() & among(table, windows, ["model", "year"], **own)
    return economy | among(table, windows, PLACE, **own)


def _detail(table: pd.DataFrame, decisions: pd.DataFrame, ends: np.ndarray) -> np.ndarray:
    """How much of each row's decomposition can be shown, for the methods that go step by step."""

    def touches(part: str) -> np.ndarray:
        withheld = refused(decisions, part)
        before, after = (withheld[withheld["by"] == side] for side in ("before", "after"))
        return among(table, before, PLACE) | among(table, after, PLACE, year="base_year")

    # This method weights the industries anew: a second equation in the withheld ones.
    closed = refused(decisions, "all")
    open_economy = ~among(table, closed, ["model", "year"])
    open_economy &= ~among(table, closed, ["model", "year"], year="base_year")
    of_firms = table["method"].isin(_OF_FIRMS).to_numpy() & ends & ~touches("survival")
    of_industries = (table["method"] == "industries").to_numpy() & open_economy
    step = np.select([of_firms & touches("link"), of_firms | of_industries], [_MERGED, _WHOLE])

    series = ["model", "industry", "method", "statistic"]
    change = (table["span"] == "change").to_numpy()
    steps = table.loc[change, [*series, "year"]].assign(detail=step[change]).drop_duplicates()
    steps = steps.sort_values("year")
    steps["detail"] = steps.groupby(series, dropna=False)["detail"].cummin()
    so_far = table[[*series, "year"]].merge(steps, how="left")["detail"].fillna(_NOTHING)
    return np.where(change, step, so_far)


def _merge(others: pd.DataFrame) -> pd.DataFrame:
    """One row for all who are no survivors. Their draws are not at hand, so it has no interval."""
    groups = others.groupby([*PLACE, "kind"], dropna=False, sort=False)
    merged = others.assign(value=groups["value"].transform("sum"))[groups.cumcount() == 0]
    return merged.assign(component="non_survivors", se=np.nan, lower=np.nan, upper=np.nan)

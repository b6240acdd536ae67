"""A grade for every cell, and the share of each aggregate's sales that each grade stands behind.

Everything is read off the small tables, so a result folder without grades can be given them.
"""

from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from distmark.results.batch import USABLE, CellKey

CELL = ["model", "industry", "window"]
GRADES = ("sound", "weak", "borrowed", "none")
WIDEST = 0.4
"""Of a sound cell's 95% intervals: for any elasticity, and as a share of the flexible inputs'."""
WEAKEST = 10.0
"""A sound cell's identification strength is at least this."""
MOST_FAILED = 0.1
"""The share of a sound cell's draws that may fail."""
LEAST_OWN_WEIGHT = 0.5
FEW_DRAWS = 20
"""So few draws understate an interval, and the analytic error is heard as well."""
NOT_IDENTIFIED = "not identified|barely identified|cannot identify its elasticity"
SPURIOUS = "as in the spurious solution|Returns to scale are 2 or more"
"""How estimators warn of an estimate that is wrong whatever its interval says."""

Tables = Mapping[str, pd.DataFrame]

_PLACE = ["model", "industry", "year"]
_SHARES = ["weak_share", "borrowed_share"]


def with_grades(
    tables: Tables, job: Mapping[str, Any], keys: Sequence[CellKey] = ()
) -> dict[str, pd.DataFrame]:
    """`cells`, `coverage`, `aggregates` and `groups` with their grades and shares by grade.

    `job` is as in the manifest. `keys` say which years each cell serves, where that is known.
    """
    cells, coverage = _graded(tables["cells"], tables["estimates"], job), tables["coverage"]
    if keys:
        served = [(c.model, c.industry, year, c.window) for c in keys for year in c.served]
        serving = pd.DataFrame(served, columns=[*_PLACE, "window"])
    else:
        serving = _nearest_windows(coverage, cells)
    serving = serving.merge(cells[[*CELL, "grade"]], on=CELL)
    own = coverage[_PLACE].merge(serving, on=_PLACE, how="left").set_index(coverage.index)
    coverage = coverage.assign(window=own["window"], grade=own["grade"])
    return {"cells": cells, **_with_shares(coverage, tables["aggregates"], tables["groups"])}


def _graded(cells: pd.DataFrame, estimates: pd.DataFrame, job: Mapping[str, Any]) -> pd.DataFrame:
    strength = cells.reindex(columns=["strength"])["strength"].astype(float)
    usable, pooled = cells["status"].isin(USABLE), cells["own_weight"].notna()
    failed = cells["draws_failed"] > MOST_FAILED * (cells["draws_failed"] + cells["draws_ok"])
    faults = pd.DataFrame(
        {
            "imprecise": _imprecise(cells, estimates, job),
            "weak_instruments": strength < WEAKEST,
            "rival_solutions": cells["status"] == "ambiguous",
            "no_root": cells["status"] == "no_root",
            "not_identified": cells["warnings"].str.contains(
                f"{NOT_IDENTIFIED}|{SPURIOUS}", na=False
            ),
            "failed_draws": failed,
            # Pooling lets an estimate count that is inadmissible within its sampling error.
            "inadmissible": ~usable,
        }
    )
    grade = np.select(
        [~usable & ~pooled, cells["own_weight"] < LEAST_OWN_WEIGHT, faults.any(axis=1)],
        ["none", "borrowed", "weak"],
        "sound",
    )
    listed = [" ".join(faults.columns[row]) for row in faults.to_numpy(bool)]
    reason = np.where(usable | (grade == "weak"), listed, cells["status"])
    return cells.assign(
        grade=pd.array(grade, dtype="str"), grade_reason=pd.array(reason, dtype="str")
    )


def _imprecise(cells: pd.DataFrame, estimates: pd.DataFrame, job: Mapping[str, Any]) -> np.ndarray:
    rows = estimates[estimates["term"].str.fullmatch(r"(?s)elasticity\[[^|]*\]|markup", na=False)]
    direct = rows["term"] == "markup"  # Where a method estimates it, the elasticities follow.
    rows = rows[direct | ~rows["model"].isin(rows.loc[direct, "model"])]
    rows = rows.merge(cells[[*CELL, "draws_ok"]], on=CELL)
    quantile = NormalDist().inv_cdf
    level = job.get("bootstrap", {}).get("level", 0.95)
    drawn = (rows["upper"] - rows["lower"]) * quantile(0.975) / quantile((1 + level) / 2)
    analytic = 2 * quantile(0.975) * rows["analytic_se"].where(rows["draws_ok"] < FEW_DRAWS)
    width = np.fmax(drawn, analytic)
    flexible = {
        (name, f"elasticity[{column}]")
        for name, model in job["models"].items()
        for column in model.get("flexible", ())
    }
    pairs = zip(rows["model"], rows["term"], strict=True)
    sets_markup = np.array([pair in flexible or pair[1] == "markup" for pair in pairs], dtype=bool)
    found = (
        rows.assign(
            wide=width > WIDEST, square=sets_markup * width**2, size=sets_markup * rows["estimate"]
        )
        .groupby(CELL)[["wide", "square", "size"]]
        .sum()
    )
    imprecise = (found["wide"] > 0) | (np.sqrt(found["square"]) > WIDEST * found["size"].abs())
    return pd.MultiIndex.from_frame(cells[CELL]).isin(found.index[imprecise])


def _with_shares(
    coverage: pd.DataFrame, aggregates: pd.DataFrame, groups: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    coverage = coverage.assign(**_shares(coverage, coverage, ["model", "year"]))
    of_place = aggregates[_PLACE].merge(coverage, on=_PLACE, how="left")
    of_group = groups[_PLACE].merge(coverage, on=_PLACE, how="left").set_index(groups.index)
    return {
        "coverage": coverage,
        "aggregates": aggregates.assign(**{name: of_place[name].to_numpy() for name in _SHARES}),
        "groups": groups.assign(
            **_shares(groups, of_group, ["model", "year", "by", "group", "statistic"])
        ),
    }


def _shares(rows: pd.DataFrame, places: pd.DataFrame, unit: list[str]) -> dict[str, pd.Series]:
    """An industry's row is all of one grade. The economy's adds up the industries' of its `unit`.

    `places` has the `sales` and `grade` of each row's industry and year.
    """
    of_industry = rows["industry"].notna()
    sales = (rows["coverage"] * places["sales"]).where(of_industry, 0)
    keys = [rows[name] for name in unit]

    def total(values: pd.Series) -> pd.Series:
        return values.where(of_industry, values.groupby(keys).transform("sum"))

    return {
        name: total(sales * (places["grade"] == name.removesuffix("_share"))) / total(sales)
        for name in _SHARES
    }


def _nearest_windows(coverage: pd.DataFrame, cells: pd.DataFrame) -> pd.DataFrame:
    """In version 0.1.0 a year always took the window whose middle is nearest."""
    middles = cells.assign(year=(cells["first_year"] + cells["last_year"]) // 2)
    found = pd.merge_asof(
        coverage[_PLACE].dropna().sort_values("year"),
        middles.astype({"year": coverage["year"].dtype}).sort_values("year"),
        on="year",
        by=["model", "industry"],
        direction="nearest",
    )
    return found.loc[
        found["year"].between(found["first_year"], found["last_year"]), [*_PLACE, "window"]
    ]

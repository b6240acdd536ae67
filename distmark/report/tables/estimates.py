"""Output elasticities: cell by cell, and over many cells."""

import pandas as pd

from distmark.aggregate.grades import CELL
from distmark.report.findings import Findings, select
from distmark.report.table import Table, pivoted
from distmark.report.text import count, number, point_values
from distmark.results.batch import USABLE

MISSES = "An interval that misses its own estimate is a sign of bias: trust neither fully."
_OF_CELL = ["status", "grade", "own_weight", "firms", "first_year", "last_year"]


def elasticity_rows(findings: Findings) -> pd.DataFrame:
    """The mean elasticities of the cells that give markups, with their `input` and `status`."""
    rows = findings.values("estimates")
    rows = rows[rows["term"].str.startswith("elasticity[") & rows["term"].str.endswith("]")]
    rows = rows.assign(input=rows["term"].str.slice(len("elasticity["), -1))
    rows = rows.merge(findings.rows("cells")[[*CELL, *_OF_CELL]], on=CELL, how="left")
    return rows[rows["status"].isin(USABLE) | rows["status"].isna() | rows["own_weight"].notna()]


def served_years(findings: Findings, cells: pd.DataFrame) -> pd.DataFrame:
    """For each of `cells`, the `first` and the `last` year that take their markups from it, and the
    `middle` that stands for it. Where `coverage` is withheld, windows are taken to roll."""
    first, last = cells["first_year"], cells["last_year"]
    middle, windows = (first + last) // 2, cells.groupby(["model", "industry"])
    listed = findings.rows("coverage").groupby(CELL)["year"].agg(["min", "max"]).reset_index()
    listed = cells[CELL].merge(listed, on=CELL, how="left").set_index(cells.index)
    first = listed["min"].fillna(
        first.where(first == windows["first_year"].transform("min"), middle)
    )
    last = listed["max"].fillna(last.where(last == windows["last_year"].transform("max"), middle))
    return pd.DataFrame({"first": first, "middle": middle.clip(first, last), "last": last})


def are_many(rows: pd.DataFrame) -> bool:
    """Whether a model's cells are too many to take in one by one."""
    return bool((rows.drop_duplicates(CELL)["model"].value_counts() > 20).any())


def bracket_note(findings: Findings, rows: pd.DataFrame) -> str:
    if rows["lower"].isna().all():
        return ""
    note = f"In brackets: {findings.level} bootstrap intervals."
    return f"{note} {MISSES}" if misses_estimate(rows) else note


def misses_estimate(rows: pd.DataFrame) -> bool:
    values = point_values(rows)
    return bool(((values < rows["lower"] - 5e-4) | (values > rows["upper"] + 5e-4)).any())


def markups_by_cell(findings: Findings) -> Table:
    """Of the methods that estimate an industry's markup itself."""
    rows = findings.values("estimates", term="markup")
    rows = rows.merge(findings.rows("cells")[[*CELL, "grade"]], on=CELL, how="left")
    rows = rows[rows["grade"] != "none"]
    keys = {key: rows[key] for key in ("industry", "window")}
    note = f"One markup for all of a cell's firms. {bracket_note(findings, rows)}"
    return pivoted("industry-markups", "Markups estimated for whole industries", rows, keys, note)


def elasticities_by_cell(findings: Findings, rows: pd.DataFrame, model: str) -> Table:
    rows = select(rows, model=model)
    return pivoted(
        f"elasticities-{model}",
        f"Mean output elasticities, model {model}",
        rows,
        {
            key: rows[key]
            for key in ("industry", "window", "status" if rows["grade"].isna().all() else "grade")
        },
        bracket_note(findings, rows),
        columns=rows["input"],
    )


def elasticities_over_cells(findings: Findings, rows: pd.DataFrame) -> Table:
    groups = rows.assign(width=rows["upper"] - rows["lower"]).groupby(
        ["model", "input"], sort=False
    )
    data = pd.DataFrame(
        {
            "cells": groups.size(),
            **{f"p{p}": groups["estimate"].quantile(p / 100) for p in (10, 50, 90)},
            "median_width": groups["width"].median(),
        }
    ).reset_index()
    header = ["model", "input", "cells", "10th percentile", "median", "90th percentile"]
    note = ""
    if data["median_width"].notna().any():
        note = f"The width is the median over the cells' {findings.level} intervals."
        header.append("interval width")
    body = [
        [model, name, count(cells), *map(number, values)][: len(header)]
        for model, name, cells, *values in data.itertuples(index=False)
    ]
    title = "Mean output elasticities, over the cells with a usable estimate"
    return Table("elasticity-spread", title, header, body, data, 2, note)

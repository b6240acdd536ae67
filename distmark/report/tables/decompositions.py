"""Where the change in the aggregate markup came from."""

from dataclasses import replace

import pandas as pd

from distmark.report.findings import Findings, whole_period
from distmark.report.labels import AGGREGATES, COMPONENTS, METHODS
from distmark.report.table import Table, pivoted
from distmark.report.tables.estimates import bracket_note
from distmark.report.text import periods


def cumulative_parts(findings: Findings, statistic: str) -> pd.DataFrame:
    """Economy-wide, without the components that are zero throughout."""
    rows = findings.values("decompositions", industry=None, statistic=statistic, span="cumulative")
    if findings.rows("aggregates")["industry"].nunique() == 1:
        rows = rows[rows["method"] != "industries"]
    size = rows["value"].abs().groupby([rows["method"], rows["component"]]).transform("max")
    return rows[(size > 1e-12) | (rows["component"] == "total")]


def decompositions(findings: Findings, statistic: str) -> Table:
    rows = whole_period(cumulative_parts(findings, statistic))
    order = [(method, component) for method in METHODS for component in COMPONENTS]
    place = pd.MultiIndex.from_tuples(order).get_indexer(
        list(zip(rows["method"], rows["component"], strict=True))
    )
    rows = rows.iloc[place.argsort(kind="stable")]
    table = pivoted(
        f"decompositions-{statistic}",
        f"Change in the aggregate markup ({AGGREGATES[statistic].lower()}), {periods(rows)}",
        rows,
        {"method": rows["method"].map(METHODS), "part": rows["component"].map(COMPONENTS)},
        f"Up to rounding, a method's parts add up to its total. {bracket_note(findings, rows)}",
    )
    methods = [row[0] for row in table.rows]
    once = [[row[0] * (row[0] not in methods[:i]), *row[1:]] for i, row in enumerate(table.rows)]
    return replace(table, rows=once)

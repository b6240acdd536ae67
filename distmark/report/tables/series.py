"""Aggregate markups by year."""

import pandas as pd

from distmark.report.source import Findings
from distmark.report.table import Table
from distmark.report.tables.estimates import bracket_note
from distmark.report.text import ABSENT, intervals, percent, whole


def headline(findings: Findings) -> Table:
    """A year of the panel without markups keeps its row."""
    data = findings.values("aggregates", statistic="harmonic", industry=None)
    models = list(data["model"].unique())
    years = {*data["year"], *findings.rows("coverage", industry=None)["year"]} if models else ()
    entries = zip(intervals(data), map(percent, data["coverage"]), strict=True)
    found = dict(zip(zip(data["model"], data["year"], strict=True), entries, strict=True))
    rows = [
        [whole(year), *(text for m in models for text in found.get((m, year), (ABSENT, ABSENT)))]
        for year in sorted(years)
    ]
    header = ["year", *(name for model in models for name in (model, "coverage"))]
    note = f"{bracket_note(findings, data)} Coverage is the share of sales behind the figure."
    title = "Aggregate markup (sales-weighted harmonic mean)"
    return Table("headline", title, header, rows, data, note=note.strip(), together=2)


def whole_period(changes: pd.DataFrame) -> pd.DataFrame:
    """Of rows with a `base_year`, those from each model's and industry's first year to its last."""
    groups = changes.groupby(["model", "industry"], dropna=False, sort=False)
    first = changes["base_year"] == groups["base_year"].transform("min")
    return changes[first & (changes["year"] == groups["year"].transform("max"))]


def change_sentences(findings: Findings) -> list[str]:
    """Whether the markup rose, by each model."""
    rows = whole_period(findings.values("changes", statistic="harmonic", industry=None))
    return [
        f"{row.model}: {whole(row.base_year)} to {whole(row.year)}, {text}{_verdict(row)}."
        for row, text in zip(rows.itertuples(), intervals(rows), strict=True)
    ]


def _verdict(change: pd.Series) -> str:
    if pd.isna(change.lower) or pd.isna(change.upper):
        return ", without an interval"
    if change.lower <= 0 <= change.upper:
        return ", which cannot be told from no change"
    return ", a rise" if change.lower > 0 else ", a fall"

"""Aggregate markups by year."""

import math

import pandas as pd

from distmark.report.findings import Findings, latest, whole_period
from distmark.report.table import Table, pivoted
from distmark.report.tables.estimates import bracket_note
from distmark.report.text import ABSENT, count, intervals, percent, whole

_COVERAGE_SHIFT = 0.05
"""Beyond this, a change may owe much to which firms are covered."""


def headline(findings: Findings) -> Table:
    """A year of the panel without markups keeps its row."""
    data = findings.values("aggregates", statistic="harmonic", industry=None)
    models = list(data["model"].unique())
    entries = zip(intervals(data), map(percent, data["coverage"]), strict=True)
    found = dict(zip(zip(data["model"], data["year"], strict=True), entries, strict=True))
    rows = [
        [whole(year), *(text for m in models for text in found.get((m, year), (ABSENT, ABSENT)))]
        for year in findings.years
        if models
    ]
    header = ["year", *(name for model in models for name in (model, "coverage"))]
    note = f"{bracket_note(findings, data)} Coverage is the share of sales behind the figure."
    title = "Aggregate markup (sales-weighted harmonic mean)"
    return Table("headline", title, header, rows, data, note=note.strip(), together=2)


def change_sentences(findings: Findings) -> list[str]:
    """Whether the markup rose, by each model."""
    own = {"statistic": "harmonic", "industry": None}
    rows = whole_period(findings.values("changes", **own))
    coverage = findings.values("aggregates", **own).set_index(["model", "year"])["coverage"]
    sentences = []
    for row, text in zip(rows.itertuples(), intervals(rows), strict=True):
        sentence = (
            f"{row.model}, {whole(row.base_year)} to {whole(row.year)}: {text}{_verdict(row)}."
        )
        before, after = (coverage.get((row.model, y), math.nan) for y in (row.base_year, row.year))
        if abs(after - before) > _COVERAGE_SHIFT:
            sentence += f" Coverage moves from {before:.0%} to {after:.0%}."
        sentences.append(sentence)
    return sentences


def _verdict(change: pd.Series) -> str:
    if pd.isna(change.lower) or pd.isna(change.upper):
        return ", without an interval"
    if round(change.lower, 10) <= 0 <= round(change.upper, 10):
        return ", no clear change"
    return ", a rise" if change.lower > 0 else ", a fall"


def industries(findings: Findings) -> Table:
    own = {"model": findings.lead, "statistic": "harmonic"}
    levels = latest(findings.values("aggregates", **own).dropna(subset="industry"), ["industry"])
    changes = whole_period(findings.values("changes", **own)).set_index("industry")
    changes = changes[changes.index.notna()].reindex(levels["industry"])
    rows = list(
        zip(
            levels["industry"],
            map(whole, levels["year"]),
            intervals(levels),
            map(count, levels["firms"]),
            map(percent, levels["coverage"]),
            map(whole, changes["base_year"]),
            intervals(changes),
            strict=True,
        )
    )
    moved = changes[["base_year", "value", "se", "lower", "upper"]].add_prefix("change_")
    return Table(
        "industries",
        f"Harmonic markup by industry, model {findings.lead}",
        ["industry", "year", "markup", "firms", "coverage", "first year", "change since"],
        rows if len(rows) > 1 else [],
        levels.join(moved, on="industry"),
        note=f"Each industry in its last year with markups. {bracket_note(findings, levels)}",
    )


def groups(findings: Findings) -> Table:
    rows = findings.values("groups", statistic="harmonic", industry=None)
    rows = latest(rows, ["model", "by", "group"])
    keys = {"column": rows["by"], "group": rows["group"], "year": rows["year"].map(whole)}
    title = "Harmonic markup by group, in its last year"
    return pivoted("groups", title, rows, keys, bracket_note(findings, rows))

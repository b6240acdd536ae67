"""Aggregate markups by year."""

import math
from dataclasses import replace

from distmark.aggregate.influence import influential
from distmark.report.findings import Findings, latest, whole_period
from distmark.report.table import Table, pivoted
from distmark.report.tables.estimates import MISSES, bracket_note, misses_estimate
from distmark.report.text import ABSENT, count, intervals, number, percent, whole

MOST_YEARS = 20


def headline(findings: Findings) -> Table:
    table = _by_year(findings, findings.models, findings.years)
    note = f"{bracket_note(findings, table.data)} Coverage is the share of sales behind the figure."
    note += " The shares by grade are of those covered sales." * (table.together > 2)
    return replace(table, note=note.strip())


def brief_headline(findings: Findings, models: list[str]) -> Table:
    """For a terminal, under the verdict. A long series is thinned out evenly."""
    first = findings.values("aggregates", industry=None)["year"].min()
    years = findings.years
    if len(years) > MOST_YEARS:
        years = [year for year in years if year >= first]
    kept = sorted({int(first), *years[:: -math.ceil(len(years) / MOST_YEARS)]})
    table = _by_year(findings, models, kept)
    total = len(findings.years)
    some = f", in {len(kept)} of {total:,} {findings.period}s" * (len(kept) < total)
    return replace(table, title=table.title + some, note=MISSES * misses_estimate(table.data))


def _by_year(findings: Findings, models: list[str], years: list[int]) -> Table:
    """A year of the panel without markups keeps its row."""
    data = findings.values("aggregates", statistic="harmonic", industry=None)
    data = data[data["model"].isin(models)]
    models = list(data["model"].unique())
    graded = {"weak_share": "weak", "borrowed_share": "borrowed"}
    shares = {"coverage": "coverage"} | {c: head for c, head in graded.items() if data[c].any()}
    entries = zip(intervals(data), *(map(percent, data[name]) for name in shares), strict=True)
    found = dict(zip(zip(data["model"], data["year"], strict=True), entries, strict=True))
    blank = [ABSENT] * (1 + len(shares))
    rows = [
        [whole(year), *(text for model in models for text in found.get((model, year), blank))]
        for year in years
        if models
    ]
    header = [findings.period, *(name for model in models for name in (model, *shares.values()))]
    title = "Aggregate markup (sales-weighted harmonic mean)"
    return Table("headline", title, header, rows, data, together=len(blank))


def influence(findings: Findings) -> Table:
    data = influential(findings.values("influence")).sort_values(["model", "year"])
    rows = [
        [
            row.model,
            whole(row.year),
            f"{'a firm of ' * (row.unit == 'firm')}industry {row.industry}",
            percent(row.sales_share),
            number(row.value),
            number(row.without),
        ]
        for row in data.itertuples()
    ]
    header = ["model", findings.period, "set by", "its share of sales", "with it", "without it"]
    title = "Where one firm or one industry sets the harmonic markup"
    return Table("influence", title, header, rows, data.drop(columns=["shift", "own"]), 3)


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
        ["industry", findings.period, "markup", "firms", "coverage", "first", "change since"],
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

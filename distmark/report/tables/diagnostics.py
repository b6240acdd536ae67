"""Checks of the markups, and what they move with."""

from distmark.report.findings import Findings
from distmark.report.labels import diagnostic
from distmark.report.table import Table, pivoted
from distmark.report.text import count, intervals, number


def checks(findings: Findings) -> Table:
    years = findings.values("diagnostics", industry=None)
    rows = years.groupby(["model", "statistic"], sort=False, as_index=False)["value"].mean()
    note = (
        "Economy-wide, averaged over the years. The bounds are those of Flynn, Gandhi and Traina. "
        "The ratio of the markups from two inputs measures a markdown."
    )
    keys = {"statistic": rows["statistic"].map(diagnostic)}
    return pivoted("diagnostics", "Bounds, signs and markups by input", rows, keys, note)


def regressions(findings: Findings) -> Table:
    data = findings.values("regressions", industry=None)
    keys = ["regression", "model", "outcome", "term"]
    rows = zip(
        *(data[key] for key in keys),
        intervals(data),
        map(count, data["rows"]),
        map(number, data["r2_within"]),
        strict=True,
    )
    header = [*keys, "coefficient", "rows", "within R2"]
    note = f"{findings.level} intervals in brackets, clustered by firm; markups are taken as known."
    if (data["draws_ok"] > 0).any():
        note = f"{findings.level} bootstrap intervals in brackets, with the markups' own error."
    return Table("regressions", "Regressions", header, list(rows), data, len(keys), note)


def returns_to_scale(findings: Findings) -> Table:
    data = findings.values("returns_to_scale", year=None)
    rows = zip(
        data["industry"].fillna("whole economy"),
        intervals(data),
        map(count, data["rows"]),
        strict=True,
    )
    title = "Returns to scale (Basu and Fernald)"
    note = f"{findings.level} intervals in brackets, clustered by firm."
    return Table(
        "returns-to-scale", title, ["industry", "estimate", "rows"], list(rows), data, 1, note
    )

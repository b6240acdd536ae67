"""Whether the answer survives another model."""

import pandas as pd

from distmark.report.findings import Findings, first_and_last_year, latest
from distmark.report.labels import COMPONENTS
from distmark.report.table import Table, pivoted
from distmark.report.tables.estimates import bracket_note
from distmark.report.text import whole

_PAIR = ["model", "other"]


def _pair(rows: pd.DataFrame) -> dict[str, pd.Series]:
    return {"model": rows["model"], "against": rows["other"]}


def differences(findings: Findings) -> Table:
    rows = latest(findings.values("differences", statistic="harmonic", industry=None), _PAIR)
    return pivoted(
        "differences",
        "Differences between the models' harmonic markups",
        rows,
        _pair(rows) | {"year": rows["year"].map(whole)},
        f"The first model less the second, draw by draw. {bracket_note(findings, rows)}",
        columns=rows["span"].map({"level": "in level", "cumulative": "in change over the period"}),
    )


def gaps(findings: Findings) -> Table:
    rows = latest(findings.values("model_gaps", statistic="harmonic", industry=None), _PAIR)
    return pivoted(
        "model-gaps",
        "Why the models differ: parts of the log ratio of their harmonic markups",
        rows,
        _pair(rows) | {"year": rows["year"].map(whole)},
        f"Up to rounding, the parts add up to the total. {bracket_note(findings, rows)}",
        columns=rows["component"].map(COMPONENTS),
    )


def correlations(findings: Findings) -> Table:
    rows = findings.values("correlations", industry=None, year=None)
    return pivoted(
        "correlations",
        "Agreement on each firm's markup",
        rows,
        _pair(rows),
        "Correlations of log markups in levels, in ranks within a year and in yearly differences, "
        "over all years. The ratio is the geometric mean of the first model's over the second's.",
        columns=rows["statistic"],
    )


def spread(findings: Findings) -> Table:
    rows = first_and_last_year(findings.values("model_spread", industry=None))
    return pivoted(
        "model-spread",
        "Standard deviation of a firm's markup across the models",
        rows,
        {"year": rows["year"].map(whole)},
        "Its mean and percentiles over firms.",
        columns=rows["statistic"],
    )

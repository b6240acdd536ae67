"""Concentration, dynamism, profits and productivity, beside the markup."""

import pandas as pd

from distmark.report.findings import Findings, select
from distmark.report.labels import indicator, indicator_rank
from distmark.report.table import Table
from distmark.report.tables.estimates import bracket_note
from distmark.report.text import ABSENT, count, intervals, number, whole

_OF_INDUSTRIES = {"hhi": "HHI", "cr4": "top 4", "cr20": "top 20", "entry_rate": "entry rate"}
_TURNOVER = ("entry_rate", "exit_rate", "entry_share", "exit_share")
_ACROSS_INPUTS = ("markdown[", "raval_")


def indicator_rows(findings: Findings) -> pd.DataFrame:
    """Those that need no model, the lead's, and comparisons of inputs from any model."""
    rows = findings.values("indicators")
    compares = rows["statistic"].str.startswith(_ACROSS_INPUTS)
    rows = rows[rows["model"].isna() | (rows["model"] == findings.lead) | compares]
    # Where all of an industry's firms and inputs have one markup, these hold by construction.
    empty = rows["model"].isin(findings.industry_models) & rows["statistic"].str.startswith(
        (*_ACROSS_INPUTS, "markup_persistence")
    )
    return rows[~empty & ~(rows["statistic"].isin(_TURNOVER) & is_balanced(findings))]


def is_balanced(findings: Findings) -> bool:
    rows = findings.values("indicators", industry=None)
    values = rows["value"][rows["statistic"].isin(_TURNOVER)]
    return len(values) > 0 and not values.any()


def economy(findings: Findings) -> Table:
    data = indicator_rows(findings)
    data = data[data["industry"].isna()].sort_values("year", kind="stable")
    data = data.iloc[data["statistic"].map(indicator_rank).argsort(kind="stable")]
    rows = []
    for (statistic, model), own in data.groupby(["statistic", "model"], sort=False, dropna=False):
        ends = own.iloc[[0, -1]]
        first, last = zip(map(whole, ends["year"]), intervals(ends), strict=True)
        first = first if len(own) > 1 else (ABSENT, ABSENT)
        rows.append([indicator(statistic), "" if pd.isna(model) else model, *first, *last])
    note = (
        "Indicators without a model use all firms with revenue. The economy's concentration is "
        "the sales-weighted mean over industries. Of productivity only the change has a meaning. "
        f"{bracket_note(findings, data)}"
    )
    if data["lower"].notna().any():
        note += " The draws do not support an interval for the others."
    if is_balanced(findings):
        note += " The panel is balanced, so it says nothing of entry and exit."
    if data["statistic"].str.startswith("raval_").any():
        note += " Raval's test rejects that two inputs give one markup if the interval excludes 1."
    header = ["indicator", "model", f"first {findings.period}", "value", "last", "value"]
    return Table("indicators", "Indicators of competition", header, rows, data, 2, note)


def industries(findings: Findings) -> Table:
    data = select(indicator_rows(findings), model=None).dropna(subset="industry")
    year = data["year"].max()
    data = data[(data["year"] == year) & data["statistic"].isin(list(_OF_INDUSTRIES))]
    wide = data.pivot_table("value", "industry", "statistic", sort=False)
    shown = [name for name in _OF_INDUSTRIES if name in wide]
    firms = data.groupby("industry")["firms"].max()
    rows = [[name, count(firms[name]), *map(number, wide.loc[name, shown])] for name in wide.index]
    return Table(
        "indicators-by-industry",
        f"Concentration by industry in {whole(year)}",
        ["industry", "firms", *(_OF_INDUSTRIES[name] for name in shown)],
        rows if len(rows) > 1 else [],
        data,
        note="The Herfindahl index and the largest firms' shares of sales run from 0 to 1.",
    )

"""Steps that choose rows: filters, weights, industry switchers and tails."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from distmark.panel.prepare.calendar import Calendar, consecutive
from distmark.panel.prepare.ledger import Tally
from distmark.panel.prepare.lookups import look_up
from distmark.panel.prepare.needs import amount_columns
from distmark.panel.prepare.sheet import Sheet
from distmark.spec.expression import parse
from distmark.spec.job import Job

Bounds = tuple[pd.Series, pd.Series]
"""A column's lower and upper quantile, indexed by `tail_groups`."""


def apply_filters(sheet: Sheet, job: Job, tally: Tally) -> None:
    for expression in job.prepare.filter:
        holds = sheet.evaluate(parse(expression)).to_numpy()
        tally.drop("filter", f"fails {expression}", holds == 0)
        tally.drop("filter", f"a value is missing in {expression}", np.isnan(holds))
    if job.panel.weight:
        weights = sheet.get(job.panel.weight).to_numpy()
        tally.drop("weight", f"{job.panel.weight} is missing or not positive", ~(weights > 0))


def settle_industries(
    reported: pd.Categorical, calendar: Calendar, job: Job, tally: Tally
) -> pd.Categorical:
    """Each row's industry under the rule for switchers, which looks at the rows still kept."""
    rule, codes = job.prepare.switchers, reported.codes
    if rule != "keep":
        known = tally.kept & (codes >= 0)
        history = pd.DataFrame({"firm": calendar.firm, "code": codes})[known]
        if rule == "drop":
            counts = history.groupby("firm")["code"].nunique()
            switches = np.isin(calendar.firm, counts.index[counts > 1])
            tally.drop("industry", "the firm changes industry", switches)
        else:
            codes = _one_industry(history, rule).reindex(calendar.firm, fill_value=-1).to_numpy()
            tally.change("industry", f"given the firm's {rule} industry", codes != reported.codes)
    tally.drop("industry", f"{job.panel.industry} is missing", codes < 0)
    return pd.Categorical.from_codes(codes, reported.categories)


def mark_switches(rows: pd.DataFrame) -> dict[str, np.ndarray]:
    """Whether the firm has a row in another industry in the year before, and in the year after."""
    entered = np.zeros(len(rows), dtype=bool)
    entered[1:] = consecutive(rows) & (np.diff(rows["_industry"].array.codes) != 0)
    return {"_switch_in": entered, "_switch_out": np.roll(entered, -1)}


def tail_groups(rows: pd.DataFrame, job: Job) -> list[pd.Series]:
    """The keys within which quantiles are taken."""
    keys = [rows[f"_{name}"] for name in dict.fromkeys(job.prepare.trim_by)]
    return keys or [pd.Series(0, rows.index)]


def tail_values(rows: pd.DataFrame, name: str, job: Job) -> pd.Series:
    """The values that count. A level that is used in logs must be positive, lest a zero that
    stands for no report be winsorised into a valid number."""
    logged = {job.panel.revenue, *amount_columns(job)}
    return rows[name].where(rows[name] > 0) if name in logged - {*job.panel.logs} else rows[name]


def tail_bounds(values: pd.Series, groups: list[pd.Series], name: str, job: Job) -> Bounds:
    low, high = (job.prepare.trim | job.prepare.winsorize)[name]
    grouped = values.groupby(groups, observed=True)
    return grouped.quantile(low), grouped.quantile(high)


def treat_tails(rows: pd.DataFrame, bounds: Mapping[str, Bounds], job: Job, tally: Tally) -> None:
    """Trim and winsorise. All quantiles come from the same rows, before any of this."""
    groups = tail_groups(rows, job)
    for name, quantiles in bounds.items():
        low, high = (look_up(quantile, groups) for quantile in quantiles)
        values = tail_values(rows, name, job)
        outside = ((values < low) | (values > high)).to_numpy()
        if name in job.prepare.trim:
            lower, upper = job.prepare.trim[name]
            tally.drop("trim", f"{name} is outside its quantiles {lower:g} to {upper:g}", outside)
        else:
            lower, upper = job.prepare.winsorize[name]
            tally.change("winsorize", f"{name} at its quantiles {lower:g} and {upper:g}", outside)
            rows[name] = rows[name].mask(outside, values.clip(low, high))


def _one_industry(history: pd.DataFrame, rule: str) -> pd.Series:
    """By firm. Among industries that are equally frequent, the mode is the latest."""
    if rule == "mode":
        years = history.groupby(["firm", "code"])["code"].transform("size")
        history = history.iloc[np.argsort(years.to_numpy(), kind="stable")]
    codes = history.groupby("firm")["code"]
    return codes.first() if rule == "first" else codes.last()

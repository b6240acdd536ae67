"""The order of the steps, for one bucket of firms."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from distmark.panel.prepare import history, selection
from distmark.panel.prepare.ledger import Entry, Note, Tally, count_firms
from distmark.panel.prepare.lookups import Lookups
from distmark.panel.prepare.needs import Needs, group_columns, shard_columns
from distmark.panel.prepare.selection import Bounds
from distmark.panel.prepare.sheet import Sheet
from distmark.panel.read.request import Kind
from distmark.panel.sample import level_values, markup_faults, sample_faults
from distmark.spec.job import Job

ONE_INDUSTRY = "all"
GROUP = "_group:"
"""Starts the name of a pooling level's column, which does not enter the shards."""


class Selected(NamedTuple):
    """A bucket before its tails are treated."""

    rows: pd.DataFrame
    sales: np.ndarray
    tally: Tally


class Prepared(NamedTuple):
    rows: pd.DataFrame
    """The shards' columns, `_industry`, and `_given_revenue` as the job's column has it."""
    read: Entry
    """The bucket's totals before any step."""
    notes: list[Note]


def open_sheet(table: pa.Table, needs: Needs, lookups: Lookups, entries: list[Entry]) -> Sheet:
    """The steps that come before new columns can be made."""
    order = _by_firm_and_year(table["_key"].to_numpy(), table["_year"].to_numpy())
    rows = table.take(order).to_pandas(use_threads=False, split_blocks=True)
    rows = history.resolve_duplicates(rows, needs, entries)
    return Sheet(history.interpolate(rows, needs.job, entries), needs, lookups)


def select(sheet: Sheet, needs: Needs, entries: list[Entry]) -> Selected:
    job, panel = needs.job, needs.job.panel
    first, last = sheet.calendar.spans(history.records(sheet.rows, needs))
    kinds = dict.fromkeys(job.prepare.tail_columns, Kind.NUMBER) | shard_columns(job)
    columns = {
        **{name: sheet.rows[name] for name in ("_firm", "_key", "_year")},
        "_weight": sheet.get(panel.weight) if panel.weight else 1.0,
        "_first_year": first,
        "_last_year": last,
        "_given_revenue": sheet.get(panel.revenue) if panel.revenue else np.nan,
        **{name: sheet.get(name, kind) for name, kind in kinds.items()},
        **{GROUP + name: sheet.get(name, Kind.CODE) for name in group_columns(job)},
    }
    rows = pd.DataFrame(columns, copy=False)
    revenue = sheet.levels(panel.revenue) if panel.revenue else np.zeros(len(rows))
    sales = history.weighted_sales(revenue, rows["_weight"].to_numpy())
    tally = Tally(rows["_key"].to_numpy(), sales, entries)
    years = sheet.calendar.years
    padding = "empty, before the firm's first record or after its last"
    tally.drop("empty", padding, (years < first) | (years > last))
    selection.apply_filters(sheet, job, tally)
    if panel.industry:
        reported = pd.Categorical(sheet.get(panel.industry, Kind.CODE))
        rows["_industry"] = selection.settle_industries(reported, sheet.calendar, job, tally)
    else:
        rows["_industry"] = pd.Categorical.from_codes(np.zeros(len(rows), np.int8), [ONE_INDUSTRY])
    return Selected(rows, sales, tally)


def prepare(
    table: pa.Table, needs: Needs, lookups: Lookups, bounds: dict[str, Bounds], entries: list[Entry]
) -> Prepared:
    """`entries` holds those of the joins, and gets the others."""
    job, panel = needs.job, needs.job.panel
    sheet = open_sheet(table, needs, lookups, entries)
    early = Entry(
        "", None, "", len(table), sum(e.firms for e in entries), sum(e.sales for e in entries)
    )
    rows, sales, tally = select(sheet, needs, entries)
    firms = early.firms + count_firms(rows["_key"].to_numpy())
    read = early._replace(firms=firms, sales=early.sales + float(sales.sum()))

    selection.treat_tails(rows, bounds, job, tally)
    if panel.revenue in bounds:
        rows["_given_revenue"] = rows[panel.revenue]
    rows = rows.drop(columns=list(bounds.keys() - shard_columns(job).keys()))
    if not tally.kept.all():
        rows, sales = rows[tally.kept].reset_index(drop=True), sales[tally.kept]
    given = rows["_given_revenue"].to_frame(str(panel.revenue))
    rows = rows.assign(
        _revenue=level_values(given, str(panel.revenue), panel), **selection.mark_switches(rows)
    )
    _count_samples(rows, sales, job, entries)
    return Prepared(rows, read, sheet.notes)


def _count_samples(rows: pd.DataFrame, sales: np.ndarray, job: Job, entries: list[Entry]) -> None:
    """These rows stay in the shards, for another model may use them."""
    for name, model in job.models.items():
        tally = Tally(rows["_key"].to_numpy(), sales, entries, name)
        for reason, faulty in sample_faults(rows, model, job.panel):
            tally.drop("sample", reason, faulty)
        for reason, faulty in markup_faults(rows, model, job.panel):
            tally.drop("markup", f"{reason}: estimated on, but no markup", faulty)


def _by_firm_and_year(keys: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Two quick sorts, on the key and then on firm number and year, beat one stable sort."""
    order = np.argsort(keys)
    firms = np.cumsum(np.diff(keys[order], prepend=keys[order[:1]]) != 0)
    return order[np.argsort((firms << 15) + years[order])]

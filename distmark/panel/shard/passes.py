"""The passes over buckets of firms. Each function here is one task, and may run anywhere."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from distmark.panel.prepare import bucket, selection
from distmark.panel.prepare.checks import SAMPLE_ROWS, sample_warnings
from distmark.panel.prepare.ledger import Entry, Note
from distmark.panel.prepare.lookups import Lookups
from distmark.panel.prepare.meaning import count_pairs, drift_warnings, id_values
from distmark.panel.prepare.needs import Needs, group_columns
from distmark.panel.prepare.sheet import Sheet
from distmark.panel.prepare.timeline import Timeline
from distmark.panel.shard import limits
from distmark.panel.shard.regroup import Portion, split_by_industry
from distmark.panel.shard.scratch import Parcel, Scratch
from distmark.panel.shard.sources import Source, load_rows
from distmark.spec.job import Job
from distmark.spec.prepare import MarketShareSpec

_CODED = pa.dictionary(pa.int32(), pa.large_string())
"""One type for the industries of all buckets, however many each has."""


class Bucket(NamedTuple):
    """Neighbouring slices of firms that fit in memory together."""

    number: int
    parcels: list[list[Parcel]]
    """Of each source."""
    lookups: Lookups
    """Those that are by firm, cut down to this bucket's."""


class Context(NamedTuple):
    """What all buckets have in common."""

    needs: Needs
    scratch: Scratch
    sources: list[Source]
    timeline: Timeline
    lookups: Lookups
    bounds: dict[str, selection.Bounds]


class Finished(NamedTuple):
    portions: list[Portion]
    read: Entry
    entries: list[Entry]
    notes: list[Note]
    levels: dict[tuple[str, str], set[str]]
    """The values of each text control in each industry."""
    warnings: list[str]
    drifts: list[str]
    """Warnings that the job may give itself, and better."""
    pairs: np.ndarray
    """See `count_pairs`."""
    id_values: np.ndarray
    groups: Counter[tuple[str, str, str]]
    """Rows by pooling level, industry and label."""


def market_totals(context: Context, name: str, share: MarketShareSpec, part: Bucket) -> pd.Series:
    return _sheet(context, part).market_totals(name, share)


def store_tails(context: Context, part: Bucket) -> list[Parcel]:
    """The groups, and then each column whose quantiles are needed, to be read one at a time."""
    job = context.needs.job
    rows, _, tally = bucket.select(_sheet(context, part), context.needs, [])
    rows = rows[tally.kept]
    groups = [pa.array(key) for key in selection.tail_groups(rows, job)]
    groups = [g.cast(_CODED) if pa.types.is_dictionary(g.type) else g for g in groups]
    tables = [pa.table(groups, [str(i) for i in range(len(groups))])]
    for name in job.prepare.tail_columns:
        tables.append(pa.table({name: selection.tail_values(rows, name, job).to_numpy()}))
    return context.scratch.put(f"tails-{part.number}", tables)


def finish(context: Context, part: Bucket) -> Finished:
    job = context.needs.job
    entries: list[Entry] = []
    table, lookups = _load(context, part, entries), context.lookups | part.lookups
    rows, read, notes = bucket.prepare(table, context.needs, lookups, context.bounds, entries)
    limits.check_industries(rows["_industry"].nunique(), job)
    levels = _dummy_levels(rows, job)
    limits.check_levels(levels)
    # Keys are hashes, so the first bucket's first firms are a fair sample.
    checks = (sample_warnings, drift_warnings)
    warnings, drifts = ([] if part.number else list(c(rows[:SAMPLE_ROWS], job)) for c in checks)
    groups = Counter(
        {
            (name, str(industry), label): count
            for name in group_columns(job)
            for (industry, label), count in rows.groupby(
                ["_industry", bucket.GROUP + name], observed=True
            )
            .size()
            .items()
        }
    )
    found = (count_pairs(rows, job), id_values(rows), groups)
    rows = rows.drop(columns=["_given_revenue", *(bucket.GROUP + n for n in group_columns(job))])
    portions = split_by_industry(rows, context.scratch, f"prepared-{part.number}")
    return Finished(portions, read, entries, notes, levels, warnings, drifts, *found)


def _load(context: Context, part: Bucket, entries: list[Entry]) -> pa.Table:
    needs, scratch, sources, timeline, *_ = context
    return load_rows(needs, scratch, sources, part.parcels, timeline, entries)


def _sheet(context: Context, part: Bucket) -> Sheet:
    """For the passes before the last, which keep no ledger."""
    lookups = context.lookups | part.lookups
    return bucket.open_sheet(_load(context, part, []), context.needs, lookups, [])


def _dummy_levels(rows: pd.DataFrame, job: Job) -> dict[tuple[str, str], set[str]]:
    levels = {}
    for name in {name for model in job.models.values() for name in model.plain_columns}:
        if rows[name].dtype != float:
            pairs = rows[["_industry", name]].dropna().drop_duplicates()
            for industry, values in pairs.groupby("_industry", observed=True)[name]:
                levels[name, str(industry)] = set(values)
    return levels

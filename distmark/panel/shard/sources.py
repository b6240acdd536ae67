"""The panel's tables after the first pass, and a bucket's rows out of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distmark.panel.prepare import history
from distmark.panel.prepare.joins import Join, attach
from distmark.panel.prepare.ledger import Entry
from distmark.panel.prepare.needs import Needs
from distmark.panel.prepare.timeline import Timeline, regularity
from distmark.panel.read.dates import LAST_PLAIN
from distmark.panel.read.reading import Reading
from distmark.panel.read.request import Kind, Request, Wanted
from distmark.panel.read.table import concatenate
from distmark.panel.shard.scratch import Parcel, Scratch


class Source(NamedTuple):
    """The panel's own table, or one that is joined to it."""

    schema: pa.Schema
    stamps: dict[int, int]
    """The rows of each."""
    join: Join | None = None


def source_of(
    schema: pa.Schema, request: Request, reading: Reading, join: Join | None = None
) -> Source:
    year = reading.profiles.get(Wanted(str(request.name_of(Kind.YEAR)), Kind.YEAR))
    # A control that is empty throughout has no type yet.
    fields = (
        field.with_type(pa.float64()) if field.type == pa.null() else field for field in schema
    )
    return Source(pa.schema(fields), dict(year.counts or {}) if year else {}, join)


def load_rows(
    needs: Needs,
    scratch: Scratch,
    sources: Sequence[Source],
    parcels: Sequence[Sequence[Parcel]],
    timeline: Timeline,
    entries: list[Entry],
) -> pa.Table:
    """A bucket's rows with `_firm`, `_key`, `_year` and all joined columns."""
    rows = _own_rows(needs, scratch, sources[0], parcels[0])
    years = timeline.numbers(rows["_year"].to_numpy(), sources[0].stamps)
    rows = rows.set_column(rows.column_names.index("_year"), "_year", pa.array(years))
    for (schema, stamps, join), own in zip(sources[1:], parcels[1:], strict=True):
        table = concatenate(list(scratch.get(own)), schema).combine_chunks()
        assert join is not None
        rows = attach(rows, table, join, timeline, stamps, entries)
    return rows


def bucket_regularity(
    needs: Needs, scratch: Scratch, source: Source, parcels: Sequence[Parcel]
) -> np.ndarray:
    """Of the rows that filters leave: those of one quarter a year make an annual panel."""
    rows = _own_rows(needs, scratch, source, parcels).to_pandas(
        use_threads=False, split_blocks=True
    )
    keys, stamps = rows["_key"].to_numpy(), rows["_year"].to_numpy()
    rows["_year"] = np.where(stamps > LAST_PLAIN, stamps // 10_000, stamps)
    kept = np.ones(len(rows), dtype=bool)
    for expression in history.row_filters(rows, needs):
        kept &= ~history.fails(expression, rows, needs)
    keys, stamps = keys[kept], stamps[kept]
    order = np.lexsort((stamps, keys))
    return regularity(keys[order], stamps[order])


def _own_rows(
    needs: Needs, scratch: Scratch, source: Source, parcels: Sequence[Parcel]
) -> pa.Table:
    table = concatenate(list(scratch.get(parcels)), source.schema).combine_chunks()
    firm, year = needs.request.columns[:2]
    return table.rename_columns({firm.label: "_firm", year.label: "_year"})

"""Parquet, Feather, and whatever else comes as Arrow's batches or pandas' columns."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from distmark.panel.read.dates import period_names
from distmark.panel.read.files import File, open_arrow
from distmark.panel.read.header import Finder
from distmark.panel.read.request import TEXT, Chunk, Facts, Values, chunk_rows


def parquet_group_rows(file: File) -> list[int]:
    with open_arrow(file) as stream:
        metadata = pq.read_metadata(stream)
    return [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]


def read_parquet(file: File, finder: Finder, groups: Sequence[int] | None) -> Iterator[Chunk]:
    with open_arrow(file) as stream:
        parquet = pq.ParquetFile(stream, pre_buffer=False, buffer_size=1 << 20)
        finder.locate(parquet.schema_arrow.names)
        earlier = range(groups[0] if groups else 0)
        start = sum(parquet.metadata.row_group(group).num_rows for group in earlier)
        titles = list(set(finder.titles.values()))
        batches = parquet.iter_batches(chunk_rows(len(titles)), groups, titles, use_threads=False)
        yield from from_batches(batches, finder.titles, start)


def read_feather(file: File, finder: Finder) -> Iterator[Chunk]:
    with open_arrow(file) as stream:
        is_whole = stream.read(6) == b"ARROW1"
        stream.seek(0)
        if not is_whole:
            batches = pa.ipc.open_stream(stream)
            finder.locate(batches.schema.names)
            yield from from_batches(batches, finder.titles)
            return
        positions = finder.locate(pa.ipc.open_file(stream).schema.names)
        options = pa.ipc.IpcReadOptions(included_fields=sorted(set(positions.values())))
        reader = pa.ipc.open_file(stream, options=options)
        batches = (reader.get_batch(number) for number in range(reader.num_record_batches))
        yield from from_batches(batches, finder.titles)


def from_batches(
    batches: Iterable[pa.RecordBatch], titles: Mapping[str, str], start: int = 0
) -> Iterator[Chunk]:
    size = chunk_rows(len(titles))
    for batch in batches:
        for offset in range(0, len(batch), size):
            rows = batch.slice(offset, size)
            columns, facts = {}, {}
            for name, title in titles.items():
                columns[name] = _without_views(rows[title])
                if frequency := _period_frequency(rows.field(title)):
                    counts = getattr(rows[title], "storage", rows[title])
                    columns[name], facts[name] = _from_periods(counts, frequency), Facts("period")
            yield Chunk(columns, range(start + 1, start + len(rows) + 1), facts=facts)
            start += len(rows)


def from_series(column: pd.Series) -> Values:
    if isinstance(getattr(column.dtype, "categories", None), pd.PeriodIndex):
        column = column.astype(column.cat.categories.dtype)
    if isinstance(column.dtype, pd.PeriodDtype):
        counts = pa.array(column.array.asi8, mask=column.isna().to_numpy())
        return _from_periods(counts, column.array.freqstr)
    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        return column.tolist()
    return _without_views(array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array)


def _without_views(column: pa.Array) -> pa.Array:
    """Few of Arrow's functions take the views in which Polars keeps text."""
    if pa.types.is_dictionary(column.type) and pa.types.is_string_view(column.type.value_type):
        return pa.DictionaryArray.from_arrays(column.indices, column.dictionary.cast(TEXT))
    return column.cast(TEXT) if pa.types.is_string_view(column.type) else column


def _period_frequency(field: pa.Field) -> str | None:
    """Arrow knows pandas' periods as a type only once pandas has registered it."""
    if getattr(field.type, "extension_name", None) == "pandas.period":
        return field.type.freq
    facts: dict[bytes, Any] = field.metadata or {}
    if facts.get(b"ARROW:extension:name") == b"pandas.period":
        return json.loads(facts[b"ARROW:extension:metadata"])["freq"]
    return None


def _from_periods(ordinals: pa.Array, frequency: str) -> pa.Array:
    counts = ordinals.to_numpy(zero_copy_only=False).astype(float)
    if match := re.fullmatch(r"([YAQM])E?(-\w+)?", frequency):
        return period_names(counts, {"Q": 4, "M": 12}.get(match[1], 1), 1970)[0]
    periods = pd.PeriodIndex.from_ordinals(np.nan_to_num(counts).astype(np.int64), freq=frequency)
    return pa.array(periods.to_timestamp().to_numpy(), mask=np.isnan(counts))

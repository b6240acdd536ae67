"""Data frames of any library. A lazy one is read part by part, and only the job's columns."""

import sys
from collections.abc import Iterator
from typing import Any

import pandas as pd
import pyarrow as pa

from distmark.errors import DataError
from distmark.panel.read.arrow import from_batches, from_series
from distmark.panel.read.header import Finder
from distmark.panel.read.request import Chunk, chunk_rows


def frame_rows(frame: Any) -> int | None:
    """None where counting would compute the frame. Refuses what is no frame."""
    if isinstance(frame, pd.DataFrame):
        return len(frame)
    if _is_dask(frame) or _is_lazy(wrapped := _wrapped(frame)):
        return None
    return len(wrapped)


def read_frame(frame: Any, finder: Finder) -> Iterator[Chunk]:
    if isinstance(frame, pd.DataFrame):
        frame = _with_index(frame)
        return _from_pandas(frame, finder.locate(list(frame.columns)), 0)
    if _is_dask(frame):
        return _from_dask(frame, finder)
    wrapped = _wrapped(frame)
    finder.locate(wrapped.collect_schema().names())
    titles = list(dict.fromkeys(finder.titles.values()))
    tables = _tables(wrapped.select(titles), chunk_rows(len(titles)))
    return from_batches((batch for table in tables for batch in table.to_batches()), finder.titles)


def _is_dask(frame: Any) -> bool:
    """Its parts are pandas frames, and narwhals needs a further package for it."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(frame, module.DataFrame)


def _is_lazy(wrapped: Any) -> bool:
    import narwhals as nw

    return isinstance(wrapped, nw.LazyFrame)


def _wrapped(frame: Any) -> Any:
    import narwhals as nw  # A job on files should not wait for it.

    frame = pa.Table.from_batches([frame]) if isinstance(frame, pa.RecordBatch) else frame
    wrapped = nw.from_native(frame, pass_through=True)
    if not isinstance(wrapped, nw.DataFrame | nw.LazyFrame):
        raise DataError(
            "estimate takes a data frame (pandas DataFrame, Polars, Arrow, Dask and the like), not "
            f"a {type(frame).__name__}. Convert it, or give a job file to distmark.run."
        )
    return wrapped


def _tables(frame: Any, size: int) -> Iterator[pa.Table]:
    native = frame.to_native()
    if not _is_lazy(frame):
        yield from (frame[start : start + size].to_arrow() for start in range(0, len(frame), size))
    elif hasattr(native, "collect_batches"):  # Polars
        yield from (part.to_arrow() for part in native.collect_batches(chunk_size=size))
    elif hasattr(native, "__arrow_c_stream__"):  # DuckDB
        batches = pa.RecordBatchReader.from_stream(native)
        yield from (pa.Table.from_batches([batch]) for batch in batches)
    else:
        yield frame.collect().to_arrow()


def _with_index(frame: Any) -> Any:
    """Named index levels count as columns, as in a frame indexed by firm and year."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def _from_dask(frame: Any, finder: Finder) -> Iterator[Chunk]:
    if frame.index.name is not None and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    found = finder.locate(list(frame.columns))
    used = sorted(set(found.values()))
    positions = {name: used.index(position) for name, position in found.items()}
    start = 0
    for partition in frame[[frame.columns[position] for position in used]].to_delayed():
        rows = partition.compute()
        yield from _from_pandas(rows, positions, start)
        start += len(rows)


def _from_pandas(frame: pd.DataFrame, positions: dict[str, int], before: int) -> Iterator[Chunk]:
    size = chunk_rows(len(positions))
    for start in range(0, len(frame), size):
        rows, first = frame.iloc[start : start + size], before + start + 1
        columns = {name: from_series(rows.iloc[:, at]) for name, at in positions.items()}
        yield Chunk(columns, range(first, first + len(rows)))

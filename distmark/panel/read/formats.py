"""One reader for each binary format, and one for a DataFrame."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from distmark.errors import DataError
from distmark.panel.read.files import File, open_arrow, open_seekable
from distmark.panel.read.request import HEADER_SEARCH_ROWS, Chunk, Finder, chunk_rows, fold
from distmark.spec.base import suggestion


def parquet_group_rows(file: File) -> list[int]:
    with open_arrow(file) as stream:
        metadata = pq.read_metadata(stream)
    return [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]


def read_parquet(file: File, finder: Finder, groups: Sequence[int] | None) -> Iterator[Chunk]:
    with open_arrow(file) as stream:
        parquet = pq.ParquetFile(stream, pre_buffer=False, buffer_size=1 << 20)
        header = parquet.schema_arrow.names
        titles = {name: header[at] for name, at in finder.locate(header).items()}
        earlier = range(groups[0] if groups else 0)
        start = sum(parquet.metadata.row_group(group).num_rows for group in earlier)
        batches = parquet.iter_batches(
            chunk_rows(len(titles)), groups, list(set(titles.values())), use_threads=False
        )
        yield from _from_batches(batches, titles, start)


def read_feather(file: File, finder: Finder) -> Iterator[Chunk]:
    with open_arrow(file) as stream:
        header = pa.ipc.open_file(stream).schema.names
        positions = finder.locate(header)
        options = pa.ipc.IpcReadOptions(included_fields=sorted(set(positions.values())))
        reader = pa.ipc.open_file(stream, options=options)
        batches = (reader.get_batch(number) for number in range(reader.num_record_batches))
        yield from _from_batches(batches, {name: header[at] for name, at in positions.items()}, 0)


def read_stata(file: File, finder: Finder) -> Iterator[Chunk]:
    with (
        open_seekable(file) as stream,
        pd.read_stata(stream, iterator=True, convert_categoricals=False) as reader,
    ):
        header = list(reader.variable_labels())
        titles = {name: header[at] for name, at in finder.locate(header).items()}
        # pandas lists the sets of labels, but has no public way to say which variable uses which.
        set_names = dict(zip(header, reader._lbllist, strict=True))
        with warnings.catch_warnings(action="ignore", category=UnicodeWarning):
            sets = reader.value_labels()
        labels = {name: sets.get(set_names[title], {}) for name, title in titles.items()}
        start, size = 0, chunk_rows(len(header))
        while True:
            try:
                with warnings.catch_warnings(action="ignore", category=UnicodeWarning):
                    frame = reader.read(size, columns=list(dict.fromkeys(titles.values())))
            except StopIteration:
                return
            yield _from_frame({name: frame[title] for name, title in titles.items()}, start, labels)
            start += len(frame)
            if len(frame) < size:
                return


def read_with_readstat(file: File, finder: Finder, function: str) -> Iterator[Chunk]:
    """SAS and SPSS files; `function` names pyreadstat's reader."""
    import pyreadstat

    def read(**options: Any) -> tuple[pd.DataFrame, Any]:
        stream.seek(0)
        try:
            reader = getattr(pyreadstat, function)
            return reader(stream, encoding=finder.request.spec.encoding, **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            raise ValueError(error) from None

    with open_seekable(file) as stream:
        _, metadata = read(metadataonly=True)
        header = metadata.column_names
        titles = {name: header[at] for name, at in finder.locate(header).items()}
        labels = {n: metadata.variable_value_labels.get(t, {}) for n, t in titles.items()}
        start, size = 0, chunk_rows(len(titles))
        while True:
            frame, _ = read(usecols=list(set(titles.values())), row_offset=start, row_limit=size)
            yield _from_frame({name: frame[title] for name, title in titles.items()}, start, labels)
            start += len(frame)
            if len(frame) < size or start == metadata.number_rows:
                return


def read_excel(file: File, finder: Finder) -> Iterator[Chunk]:
    from python_calamine import CalamineError, CalamineWorkbook

    with open_seekable(file) as stream:
        try:
            rows, header = _best_sheet(CalamineWorkbook.from_filelike(stream), finder)
        except CalamineError as error:
            raise ValueError(error) from None
    positions = finder.locate(rows[header])
    columns: dict[str, Any] = {
        name: [row[at] for row in rows[header + 1 :]] for name, at in positions.items()
    }
    yield Chunk(columns, range(header + 2, len(rows) + 1), typed=False)


def read_frame(frame: pd.DataFrame, finder: Finder) -> Iterator[Chunk]:
    """Named index levels count as columns, as in a frame indexed by firm and year."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    positions = finder.locate(list(frame.columns))
    size = chunk_rows(len(positions))
    for start in range(0, len(frame), size):
        rows = frame.iloc[start : start + size]
        yield _from_frame({name: rows.iloc[:, at] for name, at in positions.items()}, start, {})


def _best_sheet(book: Any, finder: Finder) -> tuple[list[list[Any]], int]:
    """The rows of the sheet that holds the job's columns, and the index of its header."""
    request = finder.request
    names = book.sheet_names
    if request.spec.sheet is not None:
        names = [name for name in names if fold(name) == fold(request.spec.sheet)]
        if not names:
            hint = suggestion(request.spec.sheet, book.sheet_names)
            raise DataError(f"{finder.source} has no sheet {request.spec.sheet!r}. {hint}")
    sheets = {name: book.get_sheet_by_name(name) for name in names}
    depth = HEADER_SEARCH_ROWS + (request.spec.header_row or 0)
    found = {
        name: finder.header_among(sheet.to_python(skip_empty_area=False, nrows=depth))
        for name, sheet in sheets.items()
    }
    best = max(found, key=lambda name: found[name][0])
    score, header = found[best]
    if score == (0, 0):
        raise DataError(f"{finder.source} is empty, or has no header in the row that is set.")
    rivals = [name for name in names if found[name][0] == score]
    if len(rivals) > 1 and score[0] == len(request.names):
        remedy = request.setting(f'sheet = "{best}"')
        raise DataError(
            f"{finder.source} has the job's columns in several sheets ({', '.join(rivals)}). "
            f"To choose one, {remedy}."
        )
    return sheets[best].to_python(skip_empty_area=False), header


def _from_batches(
    batches: Iterable[pa.RecordBatch], titles: Mapping[str, str], start: int
) -> Iterator[Chunk]:
    size = chunk_rows(len(titles))
    for batch in batches:
        for offset in range(0, len(batch), size):
            rows = batch.slice(offset, size)
            columns = {name: rows[title] for name, title in titles.items()}
            yield Chunk(columns, range(start + 1, start + len(rows) + 1))
            start += len(rows)


def _from_frame(
    columns: Mapping[str, pd.Series], start: int, labels: Mapping[str, Mapping[Any, str]]
) -> Chunk:
    rows = len(next(iter(columns.values())))
    arrays = {name: _from_series(column) for name, column in columns.items()}
    return Chunk(arrays, range(start + 1, start + rows + 1), labels=labels)


def _from_series(column: pd.Series) -> pa.Array | list[Any]:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        return column.tolist()
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array

"""A table of any format as a stream of Arrow tables with the requested columns and kinds."""

import lzma
import struct
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distmark.errors import DataError
from distmark.panel.read import arrow, dates, statistical
from distmark.panel.read.cells import Cells
from distmark.panel.read.delimited import read_delimited
from distmark.panel.read.excel import read_excel
from distmark.panel.read.files import File, format_of, list_files
from distmark.panel.read.frames import read_frame
from distmark.panel.read.header import Finder, HeaderFound, NotTheTable
from distmark.panel.read.numbers import marks_shown, points_group_thousands
from distmark.panel.read.r import read_r
from distmark.panel.read.reading import Profile, Reading
from distmark.panel.read.request import TEXT, Chunk, Kind, Request, Wanted
from distmark.panel.read.shapes import records
from distmark.panel.read.values import convert

FRAME = "The DataFrame"

_KEYS = (Kind.FIRM, Kind.YEAR)
_DAMAGE = (OSError, EOFError, ValueError, KeyError, IndexError, struct.error, pa.ArrowException)
_BAD_ARCHIVE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError)


class Piece(NamedTuple):
    """What one process reads: a data frame, a file, or some row groups of a Parquet file."""

    source: File | Any
    groups: Sequence[int] | None = None

    @property
    def is_frame(self) -> bool:
        return not isinstance(self.source, File)

    @property
    def is_among_others(self) -> bool:
        return isinstance(self.source, File) and bool(self.source.below)


def read_piece(piece: Piece, request: Request, reading: Reading) -> Iterator[pa.Table]:
    """Tables whose columns are named by `Wanted.label`. Adds what it finds to `reading`."""
    finder = finder_for(piece, request)
    evidence = FileEvidence(piece, finder)
    try:
        with explaining(finder.source):
            for chunk in chunks(piece, finder):
                yield _convert(chunk, finder, evidence)
    except NotTheTable as error:
        if not piece.is_among_others:
            raise
        reading.warn(f"A file was left out: {str(error).partition(' Choose from:')[0]}")
    else:
        finder.reading.files.append(finder.source)
        reading.add(finder.reading)


def read_whole(request: Request, reading: Reading) -> pa.Table:
    """A table that fits in memory, such as one of deflators."""
    files = list_files(request.spec.path, request.section, reading)
    tables = [table for file in files for table in read_piece(Piece(file), request, reading)]
    if not sum(map(len, tables)):
        problem = f"{request.spec.path} has no rows. Check path under [{request.section}]."
        raise DataError(" ".join([problem, *reading.warnings[:3]]))
    return concatenate(tables, common_schema([t.schema for t in tables], request))


def header_of(piece: Piece, request: Request) -> list[str]:
    """A table's headings. The request's names help to find them, but need not be among them."""
    finder = finder_for(piece, request, probe=True)
    try:
        with explaining(finder.source):
            next(chunks(piece, finder), None)
    except HeaderFound as found:
        return found.titles
    except NotTheTable:
        if not piece.is_among_others:
            raise
    return []


def common_schema(schemas: Sequence[pa.Schema], request: Request) -> pa.Schema:
    """The types that fit every chunk. Ids are text as soon as one chunk has them as text."""
    types = {field.name: field.type for field in schemas[0]}
    for wanted in request.columns:
        if wanted.label not in types:
            continue
        seen = {schema.field(wanted.label).type for schema in schemas} - {pa.null()}
        if len(seen) > 1 and wanted.kind is Kind.EITHER:
            remedy = request.setting(f'text = ["{wanted.name}"]')
            raise DataError(
                f"Column {wanted.name!r} holds numbers in one part of the data and text in "
                f"another. If it holds categories, {remedy}; list marks of no value as missing."
            )
        types[wanted.label] = TEXT if len(seen) > 1 else next(iter(seen), pa.null())
    return pa.schema(types)


def concatenate(tables: Sequence[pa.Table], schema: pa.Schema) -> pa.Table:
    same = [table if table.schema == schema else table.cast(schema) for table in tables]
    return pa.concat_tables(same or [schema.empty_table()])


@contextmanager
def explaining(source: str) -> Iterator[None]:
    """Turn what the formats' libraries raise for a bad file into one message."""
    try:
        yield
    except (*_DAMAGE, *_BAD_ARCHIVE) as error:
        cause = str(error)[:300].rstrip(".") or type(error).__name__
        raise DataError(
            f"Cannot read {source}: {cause}. Check that the file is whole, readable and in the "
            "format that its name says."
        ) from error


def finder_for(piece: Piece, request: Request, probe: bool = False) -> Finder:
    if isinstance(piece.source, File):
        return Finder(request, piece.source.name, piece.source.implied(request), probe)
    return Finder(request, FRAME, (), probe)


def chunks(piece: Piece, finder: Finder) -> Iterator[Chunk]:
    """The table's records, not yet converted."""
    file = piece.source
    if not isinstance(file, File):
        return records(read_frame(file, finder), finder, {}, set())
    stored = _file_chunks(file, piece.groups, finder)
    return records(stored, finder, file.implied(finder.request), set(file.partitions()))


class FileEvidence:
    """Reads the file once more, up to the first value that settles a question."""

    def __init__(self, piece: Piece, finder: Finder) -> None:
        self._piece, self._finder = piece._replace(groups=None), finder
        self._marks: set[str] | None = None
        self._orders: dict[str, set[bool]] = {}

    def decimal_marks(self) -> set[str]:
        if self._marks is None:
            self._marks = self._find_marks()
        return self._marks

    def day_first(self, name: str) -> set[bool]:
        if name not in self._orders:
            found = (
                dates.orders_shown(cells.values.unique().drop_null().to_pylist())
                for own in self._columns([Wanted(name, Kind.DATE)])
                for cells in own
            )
            self._orders[name] = next(filter(None, found), set())
        return self._orders[name]

    def _find_marks(self) -> set[str]:
        request, grouped = self._finder.request, None
        numeric = [w for w in request.columns if w.kind in (Kind.NUMBER, Kind.EITHER)]
        for own in self._columns(numeric):
            texts = {cells.name: cells.number_texts() for cells in own}
            if shown := set().union(*map(marks_shown, texts.values())):
                return shown
            grouped = grouped or next((n for n in texts if points_group_thousands(texts[n])), None)
        if grouped is None:
            return set()
        self._finder.reading.warn(
            f"{self._finder.source}: points were read as thousands separators, since column "
            f"{grouped!r} has whole numbers below 1,000 beside ones with three digits after a "
            f"""point. To confirm that, {request.setting('decimal = ","')}; else decimal = "."."""
        )
        return {","}

    def _columns(self, wanted: Sequence[Wanted]) -> Iterator[list[Cells]]:
        scout = finder_for(self._piece, self._finder.request)
        for chunk in chunks(self._piece, scout):
            yield [cells for one in wanted if (cells := Cells(chunk, one, scout)).is_text]


def _file_chunks(file: File, groups: Sequence[int] | None, finder: Finder) -> Iterator[Chunk]:
    match format_of(file, finder.request):
        case "csv":
            return read_delimited(file, finder)
        case "parquet":
            return arrow.read_parquet(file, finder, groups)
        case "feather":
            return arrow.read_feather(file, finder)
        case "stata":
            return statistical.read_stata(file, finder)
        case "excel":
            return read_excel(file, finder)
        case "r":
            return read_r(file, finder)
        case other:
            return statistical.read_with_readstat(file, finder, other)


def _convert(chunk: Chunk, finder: Finder, evidence: FileEvidence) -> pa.Table:
    """Keys come first: in a row that lacks one, such as a line of totals, anything may stand."""
    request = finder.request
    strict = np.ones(len(chunk.numbers), dtype=bool)
    columns = {}
    for wanted in sorted(request.columns, key=lambda wanted: wanted.kind not in _KEYS):
        column, taken = convert(Cells(chunk, wanted, finder, strict), evidence)
        if wanted.kind in _KEYS and column.null_count:
            strict = strict & column.is_valid().to_numpy(zero_copy_only=False)
        columns[wanted] = column, taken
    for wanted in request.columns:
        if wanted.kind is Kind.FIRM and not strict.all():  # "Total" must not turn ids into text.
            columns[wanted] = convert(Cells(chunk, wanted, finder, strict), evidence)
        if wanted.kind is Kind.QUARTER:
            year = Wanted(str(request.name_of(Kind.YEAR)), Kind.YEAR)
            columns[year] = _in_quarters(columns[year][0], columns[wanted][0]), columns[year][1]
    for wanted, (column, taken) in columns.items():
        stored = chunk.facts_of(wanted.name).stored
        finder.reading.see(wanted, Profile.of(column, wanted.kind, stored, taken))
    return pa.table({w.label: c for w, (c, _) in columns.items() if w.kind is not Kind.QUARTER})


def _in_quarters(stamps: pa.Array, quarters: pa.Array) -> pa.Array:
    years = pc.if_else(pc.greater(stamps, dates.LAST_PLAIN), pc.divide(stamps, 10_000), stamps)
    return pc.add(pc.multiply(years, 10_000), pc.add(pc.multiply(quarters, 300), 99))

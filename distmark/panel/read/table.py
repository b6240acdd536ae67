"""A table of any format as a stream of Arrow tables with the requested columns and kinds."""

import functools
import lzma
import struct
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from distmark.errors import DataError
from distmark.panel.read import formats
from distmark.panel.read.delimited import read_delimited
from distmark.panel.read.files import File, format_of, list_files
from distmark.panel.read.request import Chunk, Finder, Kind, Request, fold
from distmark.panel.read.values import TEXT, Cells

_READSTAT = {"sas": "read_sas7bdat", "xport": "read_xport", "spss": "read_sav"}
_KEYS = (Kind.FIRM, Kind.YEAR)
_DAMAGE = (OSError, EOFError, ValueError, KeyError, IndexError, struct.error, pa.ArrowException)
_BAD_ARCHIVE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError)


class Piece(NamedTuple):
    """What one process reads: a DataFrame, a file, or some row groups of a Parquet file."""

    source: File | pd.DataFrame
    groups: Sequence[int] | None = None


def read_piece(piece: Piece, request: Request, warnings: list[str]) -> Iterator[pa.Table]:
    """Tables whose columns are named by `Wanted.label`. Appends to `warnings`."""
    finder = _finder(piece, request)

    @functools.cache
    def file_marks() -> set[str]:
        scout = _finder(piece, request)
        for chunk in _chunks(piece._replace(groups=None), scout):
            numeric = [w for w in request.columns if w.kind in (Kind.NUMBER, Kind.EITHER)]
            if shown := set().union(*(Cells(chunk, w, scout).marks_shown() for w in numeric)):
                return shown
        return set()

    with explaining(finder.source):
        for chunk in _chunks(piece, finder):
            if len(chunk.numbers):
                yield _convert(chunk, finder, file_marks)
    warnings += dict.fromkeys(finder.warnings)


def read_whole(request: Request, warnings: list[str]) -> pa.Table:
    """A table that fits in memory, such as one of deflators."""
    files = list_files(request.spec.path, request.section)
    tables = [table for file in files for table in read_piece(Piece(file), request, warnings)]
    if not sum(map(len, tables)):
        raise DataError(f"{request.spec.path} has no rows. Check path under [{request.section}].")
    return concatenate(tables, common_schema([t.schema for t in tables], request))


def common_schema(schemas: Sequence[pa.Schema], request: Request) -> pa.Schema:
    """The types that fit every chunk. Ids are text as soon as one chunk has them as text."""
    types = {field.name: field.type for field in schemas[0]}
    for wanted in request.columns:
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
    return pa.concat_tables([t if t.schema == schema else t.cast(schema) for t in tables])


@contextmanager
def explaining(source: str) -> Iterator[None]:
    """Turn what the formats' libraries raise for a bad file into one message."""
    try:
        yield
    except (*_DAMAGE, *_BAD_ARCHIVE) as error:
        raise DataError(
            f"Cannot read {source}: {str(error).rstrip('.') or type(error).__name__}. Check that "
            "the file is whole, readable and in the format that its name says."
        ) from error


def _finder(piece: Piece, request: Request) -> Finder:
    if isinstance(piece.source, pd.DataFrame):
        return Finder(request, "The DataFrame")
    return Finder(request, str(piece.source.path), piece.source.implied(request))


def _chunks(piece: Piece, finder: Finder) -> Iterator[Chunk]:
    file = piece.source
    if isinstance(file, pd.DataFrame):
        yield from formats.read_frame(file, finder)
        return
    implied = file.implied(finder.request)
    for chunk in _file_chunks(file, piece.groups, finder):
        absent = {name: value for name, value in implied.items() if name not in chunk.columns}
        for name in absent:
            if fold(name) not in file.partitions():
                finder.warnings.append(f"Files without a column {name!r} are dated by their names.")
        constants = {
            n: pa.repeat(pa.scalar(v, TEXT), len(chunk.numbers)) for n, v in absent.items()
        }
        yield replace(chunk, columns=chunk.columns | constants)


def _file_chunks(file: File, groups: Sequence[int] | None, finder: Finder) -> Iterator[Chunk]:
    match format_of(file, finder.request):
        case "csv":
            return read_delimited(file, finder)
        case "parquet":
            return formats.read_parquet(file, finder, groups)
        case "feather":
            return formats.read_feather(file, finder)
        case "stata":
            return formats.read_stata(file, finder)
        case "excel":
            return formats.read_excel(file, finder)
        case other:
            return formats.read_with_readstat(file, finder, _READSTAT[other])


def _convert(chunk: Chunk, finder: Finder, file_marks: Any) -> pa.Table:
    """Keys come first: in a row that lacks one, such as a line of totals, anything may stand."""
    chunk = chunk if chunk.typed else _without_filler(chunk, finder.request)
    strict = np.ones(len(chunk.numbers), dtype=bool)
    columns = {}
    for wanted in sorted(finder.request.columns, key=lambda wanted: wanted.kind not in _KEYS):
        column = Cells(chunk, wanted, finder, strict).convert(file_marks)
        if wanted.kind in _KEYS and column.null_count:
            strict = strict & column.is_valid().to_numpy(zero_copy_only=False)
        columns[wanted.label] = column
    for wanted in finder.request.columns:
        if wanted.kind is Kind.FIRM and not strict.all():  # "Total" must not turn ids into text.
            columns[wanted.label] = Cells(chunk, wanted, finder, strict).convert(file_marks)
    return pa.table(columns)


def _without_filler(chunk: Chunk, request: Request) -> Chunk:
    """Drop empty rows, and the header again, as in files that were joined end to end."""
    filler = np.ones(len(chunk.numbers), dtype=bool)
    for name in request.names:
        column = chunk.columns[name]
        blank = ("", name.strip().lower())
        if isinstance(column, list):
            filler &= [isinstance(cell, str) and cell.strip().lower() in blank for cell in column]
        else:
            texts = pc.utf8_lower(pc.utf8_trim(column.fill_null(""), " \t\ufeff"))
            filler &= pc.is_in(texts, pa.array(blank, texts.type)).to_numpy(zero_copy_only=False)
        if not filler.any():
            return chunk
    kept = np.flatnonzero(~filler)
    columns = {
        name: [column[i] for i in kept] if isinstance(column, list) else column.take(kept)
        for name, column in chunk.columns.items()
    }
    return replace(chunk, columns=columns, numbers=np.asarray(chunk.numbers)[kept])

"""The first pass: read the files, and sort their rows into slices of whole firms."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distmark.panel.prepare.history import reported_sales
from distmark.panel.prepare.ledger import Entry
from distmark.panel.read.arrow import parquet_group_rows
from distmark.panel.read.files import format_of
from distmark.panel.read.reading import Reading
from distmark.panel.read.request import Kind, Request, Wanted, chunk_rows
from distmark.panel.read.table import Piece, common_schema, concatenate, explaining, read_piece
from distmark.panel.shard.keys import SLICES, firm_keys, slice_of
from distmark.panel.shard.regroup import runs
from distmark.panel.shard.scratch import Parcel, Scratch
from distmark.spec.job import Job

TASK_BYTES = 64 << 20


class Scattered(NamedTuple):
    parcels: list[tuple[int, int, Parcel]]
    """Each with its slice and its number of rows."""
    schemas: list[pa.Schema]
    """Of the chunks, which can differ in the type of ids and of controls."""
    unidentified: list[list[Entry]]
    """For each chunk, the rows without a firm or a year."""
    reading: Reading


def plan_reading(whole: Sequence[Piece], request: Request) -> list[list[Piece]]:
    """Tasks of about equal size: large Parquet files are divided, and small files joined."""
    if whole[0].is_frame:
        return [list(whole)]
    pieces, sizes = [], []
    for file in (piece.source for piece in whole):
        with explaining(file.name):
            divisible = file.size > TASK_BYTES and not (request.spec.fill_down or file.compressed)
            divisible = divisible and format_of(file, request) == "parquet"
            rows = parquet_group_rows(file) if divisible else []
        shares = [file.size * count // max(sum(rows), 1) for count in rows]
        for groups in runs(range(len(rows)), shares, TASK_BYTES):
            pieces.append(Piece(file, groups))
            sizes.append(sum(shares[group] for group in groups))
        if not rows:
            pieces.append(Piece(file))
            sizes.append(file.size)
    return list(runs(pieces, sizes, TASK_BYTES))


def scatter(
    job: Job, request: Request, scratch: Scratch, name: str, task: tuple[int, Sequence[Piece]]
) -> Scattered:
    number, pieces = task
    result = Scattered([], [], [], Reading())
    chunks = (
        _identified(table, job, request, result)
        for piece in pieces
        for table in read_piece(piece, request, result.reading)
    )
    for batch, tables in enumerate(_batched(chunks, chunk_rows(len(request.columns)))):
        table = concatenate(tables, common_schema([t.schema for t in tables], request))
        if table.schema not in result.schemas:
            result.schemas.append(table.schema)
        parts = {0: table} if scratch.folder is None else _slices(table)
        parcels = scratch.put(f"{name}-{number}-{batch}", list(parts.values()))
        result.parcels.extend(zip(parts, map(len, parts.values()), parcels, strict=True))
    return result


def _identified(table: pa.Table, job: Job, request: Request, result: Scattered) -> pa.Table:
    """The rows that have a firm and a year, with the firm's key."""
    keys = [
        Wanted(name, kind) for kind in (Kind.YEAR, Kind.FIRM) if (name := request.name_of(kind))
    ]
    firm, entries = keys[-1], []
    for wanted in keys:
        entry = Entry("identify", None, f"{wanted.name} is missing")
        if table[wanted.label].null_count:
            absent = table[wanted.label].is_null()
            sales = reported_sales(table.filter(absent).to_pandas(), job)
            entry = entry._replace(rows=len(sales), sales=float(sales.sum()))
            table = table.filter(pc.invert(absent))
        entries.append(entry)
    result.unidentified.append(entries)
    return table.append_column("_key", pa.array(firm_keys(table[firm.label].combine_chunks())))


def _batched(tables: Iterator[pa.Table], rows: int) -> Iterator[list[pa.Table]]:
    batch: list[pa.Table] = []
    for table in tables:
        batch.append(table)
        if sum(map(len, batch)) >= rows:
            yield batch
            batch = []
    if batch:
        yield batch


def _slices(table: pa.Table) -> dict[int, pa.Table]:
    slices = slice_of(table["_key"].to_numpy())
    table = table.combine_chunks().take(np.argsort(slices, kind="stable"))
    edges = [0, *np.cumsum(np.bincount(slices, minlength=SLICES)).tolist()]
    spans = enumerate(itertools.pairwise(edges))
    return {number: table[start:stop] for number, (start, stop) in spans if stop > start}

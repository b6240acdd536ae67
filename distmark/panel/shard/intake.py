"""The first passes: every table is read into buckets of whole firms, and periods are settled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distmark.errors import DataError
from distmark.panel.prepare import joins, ledger, timeline
from distmark.panel.prepare.ledger import Entry
from distmark.panel.prepare.needs import Needs
from distmark.panel.read.files import list_files
from distmark.panel.read.reading import Profile, Reading
from distmark.panel.read.request import Kind, Request, Wanted
from distmark.panel.read.table import FRAME, Piece, common_schema, read_whole
from distmark.panel.shard import regroup
from distmark.panel.shard.account import learn_types
from distmark.panel.shard.keys import SLICES
from distmark.panel.shard.scatter import Scattered, plan_reading, scatter
from distmark.panel.shard.scratch import Parcel, Scratch
from distmark.panel.shard.sources import Source, bucket_regularity, source_of

Each = Callable[..., list[Any]]
"""Runs a stage's function on each item: `each(stage, function, items, here=False)`."""


@dataclass
class Intake:
    sources: list[Source]
    readings: dict[str, Reading]
    """The panel's under "", and each joined table's under its name."""
    profiles: dict[Wanted, Profile]
    """Each column's, from the first table that has it."""
    unidentified: list[Entry]
    slices: list[range]
    """Of each bucket."""
    parcels: list[list[list[Parcel]]]
    """By bucket and source."""
    timeline: timeline.Timeline


def take_in(
    needs: Needs,
    pieces: Sequence[Piece],
    scratch: Scratch,
    each: Each,
    most_rows: int,
    own: Reading,
) -> Intake:
    """`own` is the reading of the panel's files, with what listing them has found."""
    request, planned = joins.divide(needs, pieces, own)
    needs.joined = {w.name: join.codes for join in planned for w in join.added}
    needs.shared = {
        wanted.name
        for join in planned
        for wanted in join.added
        if not (join.key(Kind.FIRM) and join.key(Kind.YEAR))
    }

    def scattered(request: Request, pieces: Sequence[Piece], reading: Reading) -> list[Scattered]:
        task = partial(scatter, needs.job, request, scratch, f"read-{len(sources)}")
        tasks = list(enumerate(plan_reading(pieces, request)))
        parts = each("read", task, tasks, here=pieces[0].is_frame)
        for part in parts:
            reading.add(part.reading)
        if not any(rows for part in parts for _, rows, _ in part.parcels):
            _refuse_emptiness(request, pieces[0].is_frame, reading)
        return parts

    def schema_of(parts: Sequence[Scattered], request: Request) -> pa.Schema:
        return common_schema([schema for part in parts for schema in part.schemas], request)

    sources: list[Source] = []
    parts = scattered(request, pieces, own)
    sources.append(source_of(schema_of(parts, request), request, own))
    unidentified = [
        Entry("identify", None, "labels or units under the header", own.label_rows),
        *ledger.add_up(entries for part in parts for entries in part.unidentified),
    ]
    readings = {"": own}
    placed: list[list[tuple[int | None, int, Parcel]]] = [[p for s in parts for p in s.parcels]]
    for join in planned:
        reading = readings[join.name + " " * len(sources) * (join.name in readings)] = Reading()
        if join.key(Kind.FIRM):
            files = list_files(join.request.spec.path, joins.SECTION, reading)
            parts = scattered(join.request, list(map(Piece, files)), reading)
            schema = schema_of(parts, join.request)
            placed.append([parcel for part in parts for parcel in part.parcels])
            keyless = sum(e.rows for part in parts for chunk in part.unidentified for e in chunk)
        else:
            table = read_whole(join.request, reading)
            keyed = _with_keys(table, join)
            schema, keyless = table.schema, len(table) - len(keyed)
            placed.append([(None, 0, keyed)])
        reading.warn(f"{join.name}: left out {{count}} row(s) that lack a key.", keyless)
        sources.append(source_of(schema, join.request, reading, join))
    profiles = {w: p for r in reversed(readings.values()) for w, p in r.profiles.items()}
    learn_types(needs, profiles)

    slices = _slices(placed, most_rows)
    parcels = [
        [[parcel for at, _, parcel in source if at is None or at in run] for source in placed]
        for run in slices
    ]
    pairs = None
    if not timeline.is_evident(sources[0].stamps):
        task = partial(bucket_regularity, needs, scratch, sources[0])
        pairs = np.sum(each("periods", task, [bucket[0] for bucket in parcels]), axis=0)
    chosen = timeline.choose(needs.job, sources[0].stamps, pairs, own)
    return Intake(sources, readings, profiles, unidentified, slices, parcels, chosen)


def _slices(
    placed: Sequence[Sequence[tuple[int | None, int, Parcel]]], most_rows: int
) -> list[range]:
    """Runs of slices in which no table has too many rows, and the panel has some."""
    sizes = [[0] * SLICES for _ in placed]
    for own, parcels in zip(sizes, placed, strict=True):
        for at, rows, _ in parcels:
            own[at or 0] += rows
    used = [at for at, rows in enumerate(sizes[0]) if rows]
    runs = regroup.runs(used, [max(own[at] for own in sizes) for at in used], most_rows)
    starts = [0, *(run[0] for run in list(runs)[1:])]
    return [range(start, stop) for start, stop in zip(starts, [*starts[1:], SLICES], strict=True)]


def _with_keys(table: pa.Table, join: joins.Join) -> pa.Table:
    for key in filter(None, (join.key(Kind.YEAR), *join.codes)):
        table = table.filter(pc.is_valid(table[key.label]))
    return table


def _refuse_emptiness(request: Request, is_frame: bool, reading: Reading) -> None:
    keys = [
        f"a {kind} ({name!r})" for kind in (Kind.FIRM, Kind.YEAR) if (name := request.name_of(kind))
    ]
    problem = (
        f"{FRAME if is_frame else request.spec.path} has no rows with {' and '.join(keys)}. "
        f"Check the data and [{request.section}]."
    )
    raise DataError(" ".join([problem, *reading.warnings[:3]]))

"""`[[panel.join]]`: which table gives which column, and adding those columns to a bucket's rows."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import PurePosixPath
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from distmark.errors import DataError
from distmark.panel.periods import period_name
from distmark.panel.prepare.ledger import Entry
from distmark.panel.prepare.needs import Needs
from distmark.panel.prepare.timeline import Timeline, coarsened
from distmark.panel.read.files import list_files
from distmark.panel.read.header import joined
from distmark.panel.read.reading import Reading
from distmark.panel.read.request import Kind, Request, Wanted
from distmark.panel.read.table import Piece, finder_for, header_of
from distmark.spec.panel import JoinSpec, PanelSpec

SECTION = "panel.join"
UNMATCHED = "have no match"


class Join(NamedTuple):
    request: Request
    """The keys, and then the columns that the panel gets."""
    codes: tuple[Wanted, ...]
    """The keys other than firm and year, which both tables spell alike."""
    added: tuple[Wanted, ...]

    @property
    def name(self) -> str:
        return PurePosixPath(str(self.request.spec.path)).name

    def key(self, kind: Kind) -> Wanted | None:
        name = self.request.name_of(kind)
        return None if name is None else Wanted(name, kind)


def divide(needs: Needs, pieces: Sequence[Piece], reading: Reading) -> tuple[Request, list[Join]]:
    """What to read from the panel's own files, and from each further table.

    A column comes from the first table that has it.
    """
    panel, whole = needs.job.panel, needs.request
    if not panel.join:
        return whole, []
    keys = [list(_keys(spec, panel)) for spec in panel.join]
    codes = [key for own in keys for key in own if key.kind is Kind.KEY]
    wanted = list(dict.fromkeys((*whole.columns, *codes)))
    taken = _present(pieces, replace(whole, columns=tuple(wanted))) | {panel.firm, panel.year}
    joins = []
    for spec, own_keys in zip(panel.join, keys, strict=True):
        request = replace(whole, columns=(*own_keys, *wanted), spec=spec, section=SECTION)
        found = _present([Piece(file) for file in list_files(spec.path, SECTION)], request)
        by_year = any(key.kind is Kind.YEAR for key in own_keys)
        own_keys += [w for w in wanted if w.kind is Kind.QUARTER and w.name in found and by_year]
        found -= {panel.firm, panel.year, *(key.name for key in own_keys)}
        added = tuple(w for w in wanted if w.name in found - taken)
        own_codes = tuple(key for key in own_keys if key.kind is Kind.KEY)
        join = Join(replace(request, columns=(*own_keys, *added)), own_codes, added)
        if twice := sorted(found & taken):
            reading.warn(
                f"{join.name} also has {', '.join(map(repr, twice))}, but a column comes from the "
                "first table that has it. To use this table's, rename it there."
            )
        if added:
            joins.append(join)
        else:
            reading.warn(f"{join.name} gives no column that the job uses, so it is not joined.")
        taken |= found
    elsewhere = {w for join in joins for w in join.added}
    return replace(whole, columns=tuple(w for w in wanted if w not in elsewhere)), joins


def attach(
    rows: pa.Table,
    table: pa.Table,
    join: Join,
    timeline: Timeline,
    stamps: Collection[int],
    entries: list[Entry],
) -> pa.Table:
    """`rows` with the join's columns. `table` holds at least the rows that may match them, and
    `stamps` are the times of the whole of it."""
    ours: dict[str, object] = {code.label: rows[code.label].to_pandas() for code in join.codes}
    theirs: dict[str, object] = {code.label: table[code.label].to_pandas() for code in join.codes}
    if firm := join.key(Kind.FIRM):
        ours["firm"], theirs["firm"] = rows["_key"].to_numpy(), table["_key"].to_numpy()
    if year := join.key(Kind.YEAR):
        periods = timeline.keys(table[year.label].to_numpy(), stamps)
        theirs["year"] = periods
        ours["year"] = coarsened(rows["_year"].to_numpy(), periods[0] if len(periods) else 0)
    left, right = (pd.MultiIndex.from_frame(pd.DataFrame(keys)) for keys in (ours, theirs))
    first = np.flatnonzero(~right.duplicated())
    found = right[first].get_indexer(left)
    at = np.append(first, -1)[found]
    repeated = np.append(right.duplicated(keep=False), False)[at]
    if repeated.any():
        _refuse_repeats(table, join, int(at[repeated.argmax()]), theirs)
    unmatched = int((at < 0).sum())
    counts = {"have a match": len(at) - unmatched, UNMATCHED: unmatched}
    entries += [
        Entry("join", None, f"rows that {said} in {join.name}", noted=n)
        for said, n in counts.items()
    ]
    if firm:  # Other tables are held whole by every bucket, so their rows do not add up.
        unused = len(table) - len(np.unique(at[at >= 0]))
        entries.append(Entry("join", None, f"rows of {join.name} that match none", noted=unused))
    for wanted in join.added:
        rows = rows.append_column(wanted.label, table[wanted.label].take(pa.array(at, mask=at < 0)))
    return rows


def _keys(spec: JoinSpec, panel: PanelSpec) -> Iterator[Wanted]:
    firm, year = (
        Wanted(spec.firm or panel.firm, Kind.FIRM),
        Wanted(spec.year or panel.year, Kind.YEAR),
    )
    roles = {joined(panel.firm): firm, joined(firm.name): firm}
    roles |= {joined(panel.year): year, joined(year.name): year}
    names = [name for name in spec.on or (panel.firm, panel.year) if name != panel.quarter]
    keys = {roles.get(joined(name), Wanted(name, Kind.KEY)): None for name in names}
    yield from sorted(keys, key=lambda key: (key != firm, key != year))


def _present(pieces: Sequence[Piece], request: Request) -> set[str]:
    """The requested names in the first of a table's files that has its first key."""
    for piece in pieces:
        found = finder_for(piece, request).present(header_of(piece, request))
        if request.names[0] in found:
            return found
    return set(request.names)  # Reading will say what is wrong.


def _refuse_repeats(table: pa.Table, join: Join, row: int, keys: dict) -> None:
    parts = [f"{code.name} {table[code.label][row]}" for code in join.codes]
    if firm := join.key(Kind.FIRM):
        parts.insert(0, f"firm {table[firm.label][row]}")
    if "year" in keys:
        parts.append(f"year {period_name(keys['year'][row])}")
    raise DataError(
        f"{join.request.spec.path} has several rows for {', '.join(parts)}, so joining it would "
        f"multiply the panel's rows. Remove the duplicates, or under [[{SECTION}]] list in `on` "
        "the columns that tell them apart."
    )

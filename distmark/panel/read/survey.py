"""A first look at a file, without a job: its columns, and some of its rows."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from distmark.errors import DataError
from distmark.panel.read import dates
from distmark.panel.read.cells import Cells, every
from distmark.panel.read.files import list_files
from distmark.panel.read.header import Finder, dated_titles, holds_values, joined
from distmark.panel.read.labels import proper
from distmark.panel.read.reading import Reading
from distmark.panel.read.request import TEXT, Chunk, Facts, Kind, Request, Wanted, is_numeric
from distmark.panel.read.table import FileEvidence, Piece, chunks, explaining, finder_for, header_of
from distmark.panel.read.values import convert
from distmark.spec.panel import FileSpec

MOST_CELLS = 10_000_000
_YEAR = "year"
_YEAR_NAME = re.compile(r"year|jahr|ann[ée]e|a[ñn]o|jaar|period|date")


class Column(NamedTuple):
    name: str
    stored: str
    """Its type in the file, in words."""
    label: str | None
    kind: Literal["number", "text", "date"]
    value_labels: dict[float, str]


@dataclass(frozen=True)
class Survey:
    columns: list[Column]
    sample: pd.DataFrame
    """The first rows of each file. Whole numbers are Int64, and codes with leading zeros text."""
    complete: bool
    """Whether the sample is the whole table."""
    wide: bool
    """Whether the headings held the years. The sample then has their stems, and `year`."""
    files: list[str]
    warnings: list[str]


def survey(path: Any, rows: int = 50_000, **reading_keys: Any) -> Survey:
    """Read up to `rows` rows of a file, folder or pattern. The keys are those of `[panel]`."""
    blank = Request((), FileSpec(path=str(path), **reading_keys), "panel")
    reading = Reading()
    pieces = [Piece(file) for file in list_files(blank.spec.path, "panel", reading)]
    headers = [header_of(piece, blank) for piece in pieces]
    titles = _commonest(headers, pieces)
    tables = []
    for piece, header in zip(pieces, headers, strict=True):
        if 2 * len({*map(joined, header)} & {*map(joined, titles)}) > len(titles):
            tables.append((piece, header))
        else:
            reading.warn(f"{piece.source.name} was left out, since its columns are others.")
    share = max(min(rows, MOST_CELLS // len(titles)) // len(tables), 1)
    facts: dict[str, Facts] = {}
    parts, complete, wide = [], True, False
    for piece, header in tables:
        request = replace(blank, columns=tuple(_wanted(header, piece)))
        finder = finder_for(piece, request)
        evidence = FileEvidence(piece, finder)
        with explaining(finder.source):
            for chunk in _first_rows(piece, finder, share):
                if chunk is None:
                    complete = False
                    continue
                facts = {name: chunk.facts_of(name) for name in request.names} | facts
                parts.append({n: _values(chunk, n, finder, evidence) for n in request.names})
        wide |= bool(finder.wide)
        finder.reading.files.append(finder.source)
        reading.add(finder.reading)
    if not parts:
        raise DataError(f"{path} has no rows. Check the path.")
    names = list(dict.fromkeys(name for part in parts for name in part))
    arrays = {name: _stacked(name, parts) for name in names}
    columns = [
        Column(
            name,
            facts[name].stored,
            facts[name].description,
            _kind(values),
            proper(facts[name].labels),
        )
        for name, values in arrays.items()
    ]
    types = {pa.int64(): pd.Int64Dtype()}
    sample = pa.table(arrays).to_pandas(types_mapper=types.get)
    return Survey(columns, sample, complete, wide, reading.files, reading.warnings)


def _first_rows(piece: Piece, finder: Finder, rows: int) -> Iterator[Chunk | None]:
    """None stands for rows that are left out."""
    last = None
    for chunk in chunks(piece, finder):
        # Where the headings hold the periods, each period's chunk has the same rows of the file.
        periods = len(set().union(*finder.wide.values())) or 1
        last = last or chunk.numbers[0] + max(rows // periods, 1)
        count = int(np.searchsorted(chunk.numbers, last))
        if count < len(chunk.numbers):
            yield None
        if not count:
            return
        yield chunk.take(np.arange(count))


def _commonest(headers: Sequence[list[str]], pieces: Sequence[Piece]) -> list[str]:
    """The header that most of the data stands under."""
    sizes: dict[frozenset[str], int] = {}
    for header, piece in zip(headers, pieces, strict=True):
        names = frozenset(map(joined, header))
        sizes[names] = sizes.get(names, 0) + piece.source.size * (len(names) > 1)
    titles = max(headers, key=lambda header: sizes[frozenset(map(joined, header))])
    numbers = [title for title in titles if holds_values([title])]
    if len(titles) < 2 or 3 * len(numbers) > len(titles):
        raise DataError(f"{pieces[0].source.name} seems to have no header. Add a row of names.")
    return titles


def _wanted(header: list[str], piece: Piece) -> Iterator[Wanted]:
    titles = [title.strip() for title in header]
    titles = [title for title in titles if title and titles.count(title) == 1]
    folded = list(map(joined, titles))
    series = {stem: own for stem, own in dated_titles(folded).items() if len(own) > 1}
    if any(_YEAR_NAME.search(title) and not dated_titles([title]) for title in folded):
        series = series if sum(map(len, series.values())) > len(titles) / 2 else {}
    series = series if len(series) > 1 and _YEAR not in folded else {}
    stems = {at: stem for stem, own in series.items() for found in own.values() for at in found}
    names = [
        _as_spelt(stems[at], title) if at in stems else title for at, title in enumerate(titles)
    ]
    names += [name for name in piece.source.partitions() if name not in folded]
    yield from (Wanted(name, Kind.EITHER) for name in dict.fromkeys(names))
    year = Wanted(_YEAR, Kind.YEAR)
    has_year = any(_YEAR_NAME.search(joined(name)) for name in names)
    if series or (not has_year and piece.source.implied(Request((year,), FileSpec(), ""))):
        yield year


def _as_spelt(stem: str, title: str) -> str:
    title = " ".join(title.split())
    start = joined(title).find(stem)
    spelt = title[start : start + len(stem)]
    return spelt if joined(spelt) == stem else stem


def _values(chunk: Chunk, name: str, finder: Finder, evidence: FileEvidence) -> pa.Array:
    """Numbers if a run could take the column for them, else dates, else text."""

    def read(kind: Kind) -> pa.Array:
        return convert(Cells(chunk, Wanted(name, kind), finder), evidence)[0]

    try:
        codes = read(Kind.KEY)
    except DataError:  # Lists, or overlong text.
        return pa.nulls(len(chunk.numbers))
    if codes.null_count == len(codes):
        return pa.nulls(len(codes))
    if not pc.any(pc.match_substring_regex(codes, r"^0\d|^\d{19}")).as_py():
        with suppress(pa.ArrowInvalid):
            if every(pc.ascii_is_decimal(codes)):
                return codes.cast(pa.int64())
        with suppress(DataError):
            numbers = read(Kind.NUMBER)
            return numbers if numbers.null_count < len(numbers) else codes
    with suppress(DataError):
        year, month, day = dates.split(read(Kind.DATE).to_numpy(zero_copy_only=False))
        if not pd.Series(day).isin(dates.WHOLE).any():
            parts = pd.DataFrame({"year": year, "month": month, "day": day})
            return pa.array(pd.to_datetime(parts, errors="coerce")).cast(pa.timestamp("s"))
    return codes


def _stacked(name: str, parts: Sequence[dict[str, pa.Array]]) -> pa.Array:
    arrays = [part.get(name, pa.nulls(len(next(iter(part.values()))))) for part in parts]
    types = {array.type for array in arrays} - {pa.null()}
    common = pa.float64() if all(map(is_numeric, types)) else TEXT
    common = next(iter(types)) if len(types) == 1 else common
    values = pa.concat_arrays([array.cast(common, safe=False) for array in arrays])
    if common == pa.float64() and types and every(pc.less(pc.abs(values), 2.0**53)):
        with suppress(pa.ArrowInvalid):
            return values.cast(pa.int64())
    return values


def _kind(values: pa.Array) -> Literal["number", "text", "date"]:
    if is_numeric(values.type):
        return "number"
    return "date" if pa.types.is_temporal(values.type) else "text"

"""From the way a table is laid out to one row for each record: filler, labels, blanks, years."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distmark.panel.read.cells import BLANKS, as_text
from distmark.panel.read.dates import stamp_of
from distmark.panel.read.header import Finder, joined
from distmark.panel.read.numbers import MISSING, parse_numbers, tidy
from distmark.panel.read.request import TEXT, Chunk, Facts, Kind, Values, fold, is_text

MOST_LABEL_ROWS = 10
_MEASURED = (Kind.YEAR, Kind.NUMBER, Kind.EITHER)


def records(
    chunks: Iterator[Chunk], finder: Finder, implied: Mapping[str, str | None], partitions: set[str]
) -> Iterator[Chunk]:
    """`implied` has the values that the file's path gives, and `partitions` the folded names of
    those that come from folders such as `year=2001`."""
    above: dict[str, Values] = {}
    at_top = True
    for chunk in chunks:
        chunk = chunk if chunk.typed else _without_filler(chunk, finder)
        if at_top and len(chunk.numbers):
            chunk, at_top = _without_label_rows(chunk, finder), False
        if not len(chunk.numbers):
            continue
        for part in _by_period(_filled_down(chunk, finder, above), finder):
            absent = {name: value for name, value in implied.items() if name not in part.columns}
            for name in absent:
                if fold(name) not in partitions:
                    finder.reading.warn(
                        f"Files without a column {name!r} are dated by their names."
                    )
            yield _with_constants(part, absent, "in the path")


def _without_filler(chunk: Chunk, finder: Finder) -> Chunk:
    """Drop empty rows, and the header again, as in files that were joined end to end."""
    filler = np.ones(len(chunk.numbers), dtype=bool)
    for name, column in chunk.columns.items():
        blank = ("", name.strip().lower(), finder.titles[name].strip().lower())
        if isinstance(column, list):
            filler &= [isinstance(cell, str) and cell.strip().lower() in blank for cell in column]
        else:
            texts = pc.utf8_lower(pc.utf8_trim(column.fill_null(""), " \t\ufeff"))
            filler &= pc.is_in(texts, pa.array(blank, texts.type)).to_numpy(zero_copy_only=False)
        if not filler.any():
            return chunk
    return chunk.take(np.flatnonzero(~filler))


def _without_label_rows(chunk: Chunk, finder: Finder) -> Chunk:
    """Descriptions and units: the first rows, with words where later ones have numbers."""
    rows = min(len(chunk.numbers), 2 * MOST_LABEL_ROWS)
    values, words = np.zeros(rows, dtype=bool), np.zeros(rows, dtype=bool)
    marks = {*MISSING, *(mark.strip().lower() for mark in finder.request.spec.missing)}
    for name, kind in finder.request.columns:
        for key in finder.wide.get(name, {name: name}).values():
            if kind not in _MEASURED or key not in chunk.columns:
                continue
            cells = chunk.columns[key][:rows]
            if not isinstance(cells, list) and not is_text(cells.type):
                values |= cells.is_valid().to_numpy(zero_copy_only=False)
                continue
            cells = cells if isinstance(cells, list) else cells.to_pylist()
            texts = [(as_text(cell) or "")[:200].strip() for cell in cells]
            if kind is Kind.YEAR:
                parsed = np.array([stamp_of(text) is not None for text in texts])
            else:
                numbers = parse_numbers(tidy(pa.array(texts, TEXT)), ".,")
                parsed = numbers.is_valid().to_numpy(zero_copy_only=False)
            values |= parsed
            if parsed.any():
                words |= ~parsed & [text.lower() not in marks for text in texts]
    count = int(values.argmax())
    if not 0 < count <= MOST_LABEL_ROWS or not words[:count].any():
        return chunk
    finder.reading.label_rows += count
    finder.reading.warn(
        f"{finder.source}: skipped {count} row(s) of labels or units under the header."
    )
    return chunk.take(np.arange(count, len(chunk.numbers)))


def _filled_down(chunk: Chunk, finder: Finder, above: dict[str, Values]) -> Chunk:
    """`above` carries each column's last value from one chunk to the next."""
    names = set(map(joined, finder.request.spec.fill_down))
    columns = dict(chunk.columns)
    for name in [name for name in columns if joined(name) in names]:
        column = columns[name]
        if isinstance(column, list):
            last = above.get(name, [""])[0]
            columns[name] = [
                last := c if (as_text(c) or "").strip(BLANKS) else last for c in column
            ]
        else:
            column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
            if is_text(column.type):
                column = pc.if_else(pc.equal(pc.utf8_trim(column, BLANKS), ""), None, column)
            elif pa.types.is_floating(column.type):
                column = pc.if_else(pc.is_nan(column), None, column)
            before = above.get(name, pa.nulls(1))
            if column.null_count == len(column):  # Its type may be a guess.
                column = pa.nulls(len(column), getattr(before, "type", column.type))
            before = pa.array(before).cast(column.type)
            columns[name] = pc.fill_null_forward(pa.concat_arrays([before, column]))[1:]
        above[name] = columns[name][-1:]
    return replace(chunk, columns=columns)


def _by_period(chunk: Chunk, finder: Finder) -> Iterator[Chunk]:
    """One chunk for each period in the headings, in which an amount without a column is missing."""
    if not finder.wide:
        yield chunk
        return
    common = {name: name for name in finder.request.names if name in chunk.columns}
    for period in sorted(set().union(*finder.wide.values())):
        keys = common | {name: own[period] for name, own in finder.wide.items() if period in own}
        columns = {name: chunk.columns[key] for name, key in keys.items()}
        facts = {name: chunk.facts_of(key) for name, key in keys.items()}
        given = dict.fromkeys(finder.wide.keys() - keys.keys())
        given[str(finder.request.name_of(Kind.YEAR))] = period
        yield _with_constants(
            replace(chunk, columns=columns, facts=facts), given, "in the headings"
        )


def _with_constants(chunk: Chunk, values: Mapping[str, str | None], stored: str) -> Chunk:
    columns = {n: pa.repeat(pa.scalar(v, TEXT), len(chunk.numbers)) for n, v in values.items()}
    facts = dict.fromkeys(values, Facts(stored, typed=False))
    return replace(chunk, columns=chunk.columns | columns, facts={**chunk.facts, **facts})

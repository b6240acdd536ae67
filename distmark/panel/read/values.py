"""From a column as the file holds it to the kind that the job needs."""

import re
import unicodedata
from contextlib import suppress
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distmark.panel.read import dates
from distmark.panel.read.cells import Cells, as_codes, every, finite, holds
from distmark.panel.read.labels import special_codes
from distmark.panel.read.numbers import (
    MISSING_CODES,
    is_ambiguous,
    marks_shown,
    parse_numbers,
    tidy,
)
from distmark.panel.read.request import TEXT, Kind, is_numeric
from distmark.panel.shard.keys import is_plain_integer

_GLANCE = 200
"""Rows that mostly suffice to see how a column is written."""
_TRUTH = {"true": 1.0, "false": 0.0}
_EXACT_UP_TO = {pa.float32(): (2**24, "single"), pa.float64(): (2**53, "double")}


class Evidence(Protocol):
    """What the whole file shows, where a chunk leaves it open. Asking may be costly."""

    def decimal_marks(self) -> set[str]: ...

    def day_first(self, name: str) -> set[bool]: ...


def convert(cells: Cells, evidence: Evidence) -> tuple[pa.Array, str]:
    """The column as its kind, and what it was taken as, in words."""
    kind = cells.kind
    if kind is Kind.FIRM:
        values, taken = _ids(cells), "id"
    elif kind is Kind.YEAR:
        values, taken = _stamps(cells, evidence), "period"
    elif kind is Kind.QUARTER:
        values, taken = _quarters(cells), "quarter"
    elif kind is Kind.DATE or (kind is Kind.NUMBER and _compares_dates(cells)):
        values, taken = _stamps(cells, evidence).cast(pa.float64()), "date"
    elif kind in (Kind.CODE, Kind.KEY):
        values, taken = _codes(cells), "name" if kind is Kind.CODE else "code"
    elif kind is Kind.EITHER and _holds_categories(cells):
        values, taken = _codes(cells), "categories"
    else:
        values, taken = _numbers(cells, evidence), "number"
    if kind is Kind.EITHER and values.null_count == len(values):
        values = pa.nulls(len(values))  # The type that fits both numbers and text.
    return values, taken + " from labels" * cells.from_labels


def _codes(cells: Cells) -> pa.Array:
    values, finder = cells.values, cells.finder
    if cells.is_text and not cells.spec.missing and every(pc.ascii_is_decimal(values)):
        return values.cast(TEXT)
    encoded = values.dictionary_encode()
    literal = cells.name in cells.spec.text
    marks = () if literal else (".",) if cells.typed else MISSING_CODES
    codes = cells.present(as_codes(encoded.dictionary), marks)
    if not literal:
        # What spreadsheets and data frames add to a code: ="007", '007 and 7.0.
        added = r"""^=?"(.*)"$|^'(\d+)$|^(-?[1-9]\d*|0)[.,]0$"""
        codes = cells.present(pc.replace_substring_regex(codes, added, r"\1\2\3"), ())
    if not every(pc.string_is_ascii(codes)) or holds(codes, "\\x"):  # An undecoded byte.
        codes = pa.array([code and _composed(code) for code in codes.to_pylist()], TEXT)
        if guess := finder.guessed_encoding:
            finder.reading.warn(
                f"{finder.source} is not valid UTF-8, and its text was read as {guess}. "
                f"If names in {cells.name!r} look wrong, {cells.request.setting('encoding')}."
            )
    return codes.take(encoded.indices)


def _ids(cells: Cells) -> pa.Array:
    """Int64 where that loses nothing and the file does not call the ids text."""
    values, width = cells.values, cells.request.firm_width
    literal = cells.name in cells.spec.text
    if values.type in _EXACT_UP_TO and not literal:
        largest, precision = _EXACT_UP_TO[values.type]
        cells.refuse(
            pc.greater(pc.abs(finite(values)), float(largest)),
            f"is an id stored in {precision} precision, which rounds numbers above {largest:,}, "
            "so different firms may share it",
            "Export the ids from their source as text or long integers",
        )
    if is_numeric(values.type) and not width:
        with suppress(pa.ArrowInvalid):
            return finite(values).cast(pa.int64())
    ids = _codes(cells)
    if not cells.typed and not literal and holds(ids, "+"):
        rounded = pc.match_substring_regex(ids, r"^\d[.,]\d+E\+\d\d$")
        cells.refuse(rounded, "is an id that a spreadsheet has rounded", "Export ids as text")
    if isinstance(given := cells.chunk.columns[cells.name], list) and not literal:
        # A spreadsheet keeps 15 digits.
        rounded = pa.array([isinstance(cell, float) and abs(cell) >= 1e15 for cell in given])
        cells.refuse(rounded, "is an id that a spreadsheet has rounded", "Export ids as text")
    if not np.all(cells.strict):
        ids = pc.if_else(pa.array(cells.strict), ids, None)
    if width:
        return pc.if_else(pc.ascii_is_decimal(ids), pc.ascii_lpad(ids, width, "0"), ids)
    if literal or (cells.typed and cells.is_text) or not every(is_plain_integer(ids)):
        return ids
    return ids.cast(pa.int64())


def _stamps(cells: Cells, evidence: Evidence) -> pa.Array:
    """A year makes do with what it can get; a date must give the day, or a part of the year."""
    is_year = cells.kind is Kind.YEAR
    if pa.types.is_temporal(cells.values.type):
        stamps = dates.stamps_of(cells.values)
    else:
        encoded = cells.values.dictionary_encode()
        texts = cells.present(as_codes(encoded.dictionary)).to_pylist()
        order = _day_first(cells, list(filter(None, texts)), evidence)
        found = [text and dates.stamp_of(text, order) for text in texts]
        if is_year:
            found = [
                dates.year_in(text) or dates.year_in(text[:4]) or stamp
                if stamp == dates.IMPOSSIBLE
                else stamp
                for text, stamp in zip(texts, found, strict=True)
            ]
        bad = [
            text is not None and (stamp is None or (not is_year and 0 <= stamp <= dates.LAST_PLAIN))
            for text, stamp in zip(texts, found, strict=True)
        ]
        is_serial = all(re.fullmatch(r"[2-6]\d{4}(\.\d+)?", text) for text in filter(None, texts))
        cells.refuse(
            pa.array(bad, pa.bool_()).take(encoded.indices),
            f"is {'neither a year nor' if is_year else 'not'} a date with a four-digit year",
            "It looks like a spreadsheet's count of days: give the column a date format there"
            if is_serial
            else f"Write it as one; if it means no value, {cells.missing_setting()}",
        )
        stamps = pa.array(found, pa.int64()).take(encoded.indices)
    impossible = pc.equal(stamps, dates.IMPOSSIBLE)
    cells.finder.reading.impossible_dates(cells.name, pc.sum(impossible).as_py() or 0)
    marks = [stamp for mark in cells.spec.missing if (stamp := dates.stamp_of(mark) or 0) > 9999]
    return pc.if_else(pc.is_in(stamps, pa.array([dates.IMPOSSIBLE, *marks])), None, stamps)


def _day_first(cells: Cells, texts: list[str], evidence: Evidence) -> bool | None:
    if cells.spec.dates:
        return cells.spec.dates == "day-first"
    open_dates = dates.undecided(texts)
    if not open_dates:
        return None
    shown = dates.orders_shown(texts) or evidence.day_first(cells.name)
    if len(shown) == 1:
        return min(shown)
    if cells.kind is not Kind.YEAR:
        remedy = cells.request.setting('dates = "day-first" or dates = "month-first"')
        doubtful = pc.is_in(cells.present(cells.values), pa.array(list(open_dates), TEXT))
        cells.refuse(doubtful, "may have the day or the month first", remedy)
    # Quarters that are dated by their first days: 01/04, 01/07, 01/10.
    orders = {
        a == 1 if sorted((a, b)) in ([1, 4], [1, 7], [1, 10]) else None
        for a, b in open_dates.values()
    }
    return orders.pop() if len(orders) == 1 else None


def _compares_dates(cells: Cells) -> bool:
    if cells.name not in cells.request.compared:
        return False
    if not cells.is_text:
        return pa.types.is_temporal(cells.values.type)
    texts = cells.present(cells.values).drop_null()[:_GLANCE]
    is_number = parse_numbers(tidy(texts), ".,").null_count < len(texts)
    return not is_number and any(dates.stamp_of(text) for text in texts.to_pylist())


def _quarters(cells: Cells) -> pa.Array:
    texts = cells.present(as_codes(cells.values))
    digits = pc.replace_substring_regex(texts, r"(?i)^(?:q|0)?([1-4])(?:q|[.,]0+)?$", r"\1")
    at = pc.index_in(digits, pa.array(list("1234"), TEXT))
    cells.refuse(
        pc.and_(at.is_null(), texts.is_valid()),
        "is no quarter from 1 to 4",
        f"Correct it; if it means no value, {cells.missing_setting()}",
    )
    return pc.add(at.cast(pa.int64()), 1)


def _holds_categories(cells: Cells) -> bool:
    if cells.name in cells.spec.text:
        return True
    if is_numeric(cells.values.type):
        return False
    if cells.typed:
        return True
    if cells.exact is not None and cells.exact.null_count < len(cells.exact):
        return False
    if cells.marks_shown(_GLANCE):
        return False
    texts = tidy(cells.present(cells.values.unique()))
    parsed = pc.coalesce(parse_numbers(texts, ".,"), _truth_values(texts))
    return parsed.null_count == len(parsed)


def _numbers(cells: Cells, evidence: Evidence) -> pa.Array:
    if pa.types.is_temporal(cells.values.type):
        remedy = 'Compare it with a date in quotes, such as "2005-12-31", or name another column'
        cells.refuse(cells.values.is_valid(), "is a date", remedy)
        return pa.nulls(len(cells.values), pa.float64())
    if not cells.is_text:
        _note_special_codes(cells)
        return finite(cells.values.cast(pa.float64(), safe=False))
    values = _parse(cells, evidence)
    values = values if cells.exact is None else pc.coalesce(cells.exact, values)
    return cells.without_missing(finite(values))


def _note_special_codes(cells: Cells) -> None:
    """Unless a filter names the code, or keeps the column above zero."""
    known = {constant for name, constant in cells.request.filtered if name == cells.name}
    for code, label, rows in special_codes(cells.labels, cells.values) if cells.labels else ():
        if not known & ({-code, 0} if code < 0 else {code}):
            cells.finder.reading.warn(
                f"Column {cells.name!r} is used as a number, but its value {code:.15g} is labelled "
                f"{label!r} ({{count}} row(s)). If that means no value, "
                f"{cells.request.setting(f'missing = [{code:.15g}]')}.",
                rows,
            )


def _parse(cells: Cells, evidence: Evidence) -> pa.Array:
    declared = cells.spec.decimal
    if declared == "." or (declared is None and cells.marks_shown(_GLANCE) == {"."}):
        with suppress(pa.ArrowInvalid):
            return cells.values.cast(pa.float64())
    elif every(pc.ascii_is_decimal(cells.values)):
        return cells.values.cast(pa.float64())
    texts = cells.number_texts()
    values = parse_numbers(texts, declared or _marks(cells, texts, evidence))
    if values.null_count > texts.null_count:
        values = pc.coalesce(values, _truth_values(texts))
        infinite = pc.match_substring_regex(texts, r"(?i)^[-+]?inf(inity)?$")
        remedy = f"Correct it; if it means no value, {cells.missing_setting()}"
        if cells.kind is Kind.EITHER:
            remedy += f', and if the column holds categories, text = ["{cells.name}"]'
        bad = pc.and_not(pc.and_(values.is_null(), texts.is_valid()), infinite)
        with_mark = f' with the decimal mark "{declared}"' if declared else ""
        cells.refuse(bad, f"is not a number{with_mark}", remedy)
    return values


def _marks(cells: Cells, texts: pa.Array, evidence: Evidence) -> str:
    """Both decimal marks, the one that settles values such as 1,234 first."""
    ambiguous = is_ambiguous(texts)
    if not pc.any(ambiguous).as_py():
        return ".,"
    shown = marks_shown(texts) or evidence.decimal_marks()
    if not shown and not holds(texts, ",") and cells.chunk.delimiter != ";":
        shown = {"."}
        # Logs and price indices lie between 1 and 1,000 by nature. Amounts do not.
        is_amount = cells.kind is Kind.NUMBER and cells.request.section.startswith("panel")
        is_level = cells.name not in getattr(cells.spec, "logs", ())
        if is_amount and is_level and cells.chunk.delimiter != ",":
            cells.finder.reading.warn(
                f"Every point in {cells.finder.source} has three digits after it, and was read "
                "as a decimal point. If it separates thousands, "
                f"""{cells.request.setting('decimal = ","')}; else decimal = "." confirms it."""
            )
    if len(shown) != 1:
        remedy = cells.request.setting('decimal = "," or decimal = "."')
        cells.refuse(ambiguous, "may hold a decimal mark or a thousands separator", remedy)
    return ",." if shown == {","} else ".,"


def _composed(text: str) -> str:
    """One spelling for texts that look alike: accents joined to their letters, plain spaces."""
    return unicodedata.normalize("NFC", text).replace("\u00a0", " ")


def _truth_values(texts: pa.Array) -> pa.Array:
    at = pc.index_in(pc.utf8_lower(texts), pa.array(list(_TRUTH), texts.type))
    return pa.array(list(_TRUTH.values())).take(at)

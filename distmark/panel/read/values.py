"""From a column as the file holds it to the kind that the job needs."""

import datetime
import numbers
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from distmark.errors import DataError
from distmark.panel.read.numbers import (
    MISSING,
    MISSING_CODES,
    is_ambiguous,
    marks_shown,
    parse_numbers,
    tidy,
)
from distmark.panel.read.request import Chunk, Finder, Kind, Wanted
from distmark.panel.shard.keys import is_plain_integer

TEXT = pa.large_string()
_BLANKS = " \0\t\n\u00a0\u202f\u200b\ufeff"
_GLANCE = 200
"""Rows that mostly suffice to see how a column is written."""
_TRUTH = {"true": 1.0, "false": 0.0}


class Cells:
    """One column of a chunk, with what is needed to convert it and to point at a bad value."""

    def __init__(self, chunk: Chunk, wanted: Wanted, finder: Finder, strict: Any = True) -> None:
        """`strict` is False, or a mask that is, for rows in which a bad value counts as missing."""
        self.name, self._kind = wanted
        self._chunk, self._finder, self._strict = chunk, finder, strict
        self._request, self._spec = finder.request, finder.request.spec
        self._exact: pa.Array | None = None
        """The true numbers of a column that also holds text."""
        self._typed = chunk.typed and not isinstance(chunk.columns[self.name], list)
        self.values = self._labelled(self._plain(chunk.columns[self.name]))
        self.is_text = self.values.type in (pa.string(), TEXT)

    def convert(self, file_marks: Callable[[], set[str]]) -> pa.Array:
        """`file_marks` gives the decimal marks that the whole file shows; it may be costly."""
        if self._kind is Kind.FIRM:
            return self._ids()
        if self._kind is Kind.YEAR:
            return self._years()
        if self._kind is Kind.CODE:
            return self._codes()
        if self._kind is Kind.EITHER:
            return self._either(file_marks)
        return self._numbers(file_marks)

    def marks_shown(self, rows: int | None = None) -> set[str]:
        return marks_shown(tidy(self._present(self.values[:rows]))) if self.is_text else set()

    def _plain(self, column: pa.Array | list[Any]) -> pa.Array:
        if isinstance(column, list):
            return self._from_objects(column)
        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        kind = column.type
        if pa.types.is_decimal(kind):
            return self._plain(column.cast(TEXT).cast(pa.float64() if kind.scale else pa.int64()))
        if pa.types.is_boolean(kind) or pa.types.is_null(kind):
            return column.cast(pa.int8())
        if pa.types.is_string_view(kind) or kind in (pa.binary(), pa.large_binary()):
            return column.cast(TEXT)
        if pa.types.is_nested(kind) or pa.types.is_time(kind) or pa.types.is_duration(kind):
            self._refuse(column.is_valid(), "is neither a number nor text", "Convert it", column)
            return pa.nulls(len(column), pa.int8())
        return column.cast(pa.float32()) if pa.types.is_float16(kind) else column

    def _from_objects(self, cells: list[Any]) -> pa.Array:
        """Text for each cell; but numbers that are wanted as numbers are set aside untouched."""
        if self._kind in (Kind.NUMBER, Kind.EITHER) and self.name not in self._spec.text:
            exact = [float(cell) if isinstance(cell, numbers.Real) else None for cell in cells]
            self._exact = pa.array(exact, pa.float64(), from_pandas=True)
            cells = [None if isinstance(cell, numbers.Real) else cell for cell in cells]
        return pa.array([_as_text(cell) for cell in cells], TEXT)

    def _labelled(self, column: pa.Array) -> pa.Array:
        """Value labels stand for their codes, except where a quantity is merely annotated."""
        labels = _proper_labels(self._chunk.labels.get(self.name, {}))
        if not labels or not self._spec.value_labels or not _is_numeric(column):
            return column
        if len(set(labels.values())) < len(labels):
            return column
        encoded = all(re.fullmatch(r"-?[\d.]+", label) for label in labels.values())
        if not encoded and self._kind in (Kind.NUMBER, Kind.YEAR):
            return column
        at = pc.index_in(column.cast(pa.float64()), pa.array(list(labels), pa.float64()))
        if not encoded and self._kind is not Kind.CODE and at.null_count > column.null_count:
            return column
        return pc.coalesce(pa.array(list(labels.values()), TEXT).take(at), as_codes(column))

    def _present(self, texts: pa.Array, marks: Sequence[str] = MISSING) -> pa.Array:
        """Trimmed text, null where it is empty or marks a missing value."""
        texts = pc.utf8_trim(texts, _BLANKS)
        tokens = ["", *marks, *(t.strip().lower() for t in self._spec.missing)]
        missing = pc.is_in(pc.utf8_lower(texts), pa.array(tokens, texts.type))
        return pc.if_else(missing, None, texts)

    def _codes(self) -> pa.Array:
        if self.is_text and not self._spec.missing and _all(pc.ascii_is_decimal(self.values)):
            return self.values.cast(TEXT)
        encoded = self.values.dictionary_encode()
        literal = self.name in self._spec.text
        marks = () if literal else (".",) if self._typed else MISSING_CODES
        codes = self._present(as_codes(encoded.dictionary), marks)
        if not literal:
            # What spreadsheets and data frames add to a code: ="007", '007 and 7.0.
            codes = pc.replace_substring_regex(
                codes, r"""^=?"(.*)"$|^'(\d+)$|^([1-9]\d*|0)[.,]0$""", r"\1\2\3"
            )
        if not _all(pc.string_is_ascii(codes)) or _holds(codes, "\\x"):  # An undecoded byte.
            codes = pa.array([code and _composed(code) for code in codes.to_pylist()], TEXT)
            if guess := self._finder.guessed_encoding:
                self._finder.warnings.append(
                    f"{self._finder.source} is not valid UTF-8, and its text was read as {guess}. "
                    f"If names in {self.name!r} look wrong, {self._request.setting('encoding')}."
                )
        return codes.take(encoded.indices)

    def _ids(self) -> pa.Array:
        """Int64 where that loses nothing and the file does not call the ids text."""
        if _is_numeric(self.values) and not self._spec.missing:
            with suppress(pa.ArrowInvalid):
                return _finite(self.values).cast(pa.int64())
        ids = self._codes()
        if not self._typed and self.name not in self._spec.text and _holds(ids, "+"):
            rounded = pc.match_substring_regex(ids, r"^\d[.,]\d+E\+\d\d$")
            self._refuse(rounded, "is an id that a spreadsheet has rounded", "Export ids as text")
        if not np.all(self._strict):
            ids = pc.if_else(pa.array(self._strict), ids, None)
        keeps_type = self.name in self._spec.text or (self._typed and self.is_text)
        if keeps_type or not _all(is_plain_integer(ids)):
            return ids
        return ids.cast(pa.int64())

    def _years(self) -> pa.Array:
        if pa.types.is_temporal(self.values.type):
            return pc.year(self.values)
        encoded = self.values.dictionary_encode()
        texts = self._present(as_codes(encoded.dictionary))
        years = pa.array([text and _year_in(text) for text in texts.to_pylist()], pa.int64())
        self._refuse(
            pc.and_(years.is_null(), texts.is_valid()).take(encoded.indices),
            "is neither a year nor a date with a four-digit year",
            f"Write it as one; if it means no value, {self._missing_setting()}",
        )
        return years.take(encoded.indices)

    def _either(self, file_marks: Callable[[], set[str]]) -> pa.Array:
        """Numbers or text. A column without any value has the null type, which fits both."""
        is_text = not _is_numeric(self.values) and (self._typed or self._holds_no_number())
        as_text = is_text or self.name in self._spec.text
        values = self._codes() if as_text else self._numbers(file_marks)
        return pa.nulls(len(values)) if values.null_count == len(values) else values

    def _holds_no_number(self) -> bool:
        if self._exact is not None and self._exact.null_count < len(self._exact):
            return False
        if self.marks_shown(_GLANCE):
            return False
        texts = tidy(self._present(self.values.unique()))
        parsed = pc.coalesce(parse_numbers(texts, ".,"), _truth_values(texts))
        return parsed.null_count == len(parsed)

    def _numbers(self, file_marks: Callable[[], set[str]]) -> pa.Array:
        if pa.types.is_temporal(self.values.type):
            self._refuse(self.values.is_valid(), "is a date", "Only the year may be one")
            return pa.nulls(len(self.values), pa.float64())
        values = self._parse(file_marks) if self.is_text else self.values
        values = values.cast(pa.float64(), safe=False)
        values = _finite(values if self._exact is None else pc.coalesce(self._exact, values))
        if self._spec.missing:
            codes = parse_numbers(pa.array(self._spec.missing), ".,").drop_null()
            values = pc.if_else(pc.is_in(values, codes), None, values)
        return values

    def _parse(self, file_marks: Callable[[], set[str]]) -> pa.Array:
        declared = self._spec.decimal
        if declared == "." or (declared is None and self.marks_shown(_GLANCE) == {"."}):
            with suppress(pa.ArrowInvalid):
                return self.values.cast(pa.float64())
        elif _all(pc.ascii_is_decimal(self.values)):
            return self.values.cast(pa.float64())
        texts = tidy(self._present(self.values))
        values = parse_numbers(texts, declared or self._marks(texts, file_marks))
        if values.null_count > texts.null_count:
            values = pc.coalesce(values, _truth_values(texts))
            infinite = pc.match_substring_regex(texts, r"(?i)^[-+]?inf(inity)?$")
            remedy = f"Correct it; if it means no value, {self._missing_setting()}"
            if self._kind is Kind.EITHER:
                remedy += f', and if the column holds categories, text = ["{self.name}"]'
            bad = pc.and_not(pc.and_(values.is_null(), texts.is_valid()), infinite)
            with_mark = f' with the decimal mark "{declared}"' if declared else ""
            self._refuse(bad, f"is not a number{with_mark}", remedy)
        return values

    def _marks(self, texts: pa.Array, file_marks: Callable[[], set[str]]) -> str:
        """Both decimal marks, the one that settles values such as 1,234 first."""
        ambiguous = is_ambiguous(texts)
        if not pc.any(ambiguous).as_py():
            return ".,"
        shown = marks_shown(texts) or file_marks()
        if not shown and not _holds(texts, ",") and self._chunk.delimiter != ";":
            shown = {"."}
        if len(shown) != 1:
            remedy = self._request.setting('decimal = "," or decimal = "."')
            self._refuse(ambiguous, "may hold a decimal mark or a thousands separator", remedy)
        return ",." if shown == {","} else ".,"

    def _missing_setting(self) -> str:
        return self._request.setting('missing = ["{value}"]')

    def _refuse(self, bad: pa.Array, problem: str, remedy: str, values: Any = None) -> None:
        rows = np.flatnonzero(bad.fill_null(False).to_numpy(zero_copy_only=False) & self._strict)
        if len(rows):
            value = str((self.values if values is None else values)[rows[0]].as_py())[:80]
            place = f"{self._chunk.unit} {self._chunk.numbers[rows[0]]}"
            remedy = remedy.replace("{value}", value.strip())
            raise DataError(
                f"{self._finder.source}, column {self.name!r}, {place}: {value!r} {problem}. "
                f"{remedy[0].upper()}{remedy[1:]}."
            )


def as_codes(values: pa.Array) -> pa.Array:
    """Any values as text, with whole numbers written without a fraction or an exponent."""
    if not pa.types.is_floating(values.type):
        return values.cast(TEXT)
    values = _finite(values)
    whole = pc.and_(pc.equal(values, pc.floor(values)), pc.less(pc.abs(values), 2.0**63))
    integers = pc.if_else(whole, values, None).cast(pa.int64(), safe=False)
    return pc.coalesce(integers.cast(TEXT), values.cast(TEXT))


def _composed(text: str) -> str:
    """One spelling for texts that look alike: accents joined to their letters, plain spaces."""
    return unicodedata.normalize("NFC", text).replace("\u00a0", " ")


def _as_text(cell: Any) -> str | None:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.date) and cell is not pd.NaT:
        return cell.isoformat()
    return None if pd.isna(cell) is True else str(cell)


def _year_in(text: str) -> int | None:
    """The year of 81, 2001.0, 2,001, 20011231, 31dec2001, FY2001 and the like."""
    if match := re.fullmatch(r"([12])[.,' \u00a0\u202f\u2019](\d{3})(?:[.,]0+)?", text):
        return int(match[1] + match[2]) if match[1] + match[2] > "1800" else None
    if match := re.fullmatch(r"\+?(\d{1,4})(?:[.,]0+)?", text):
        return int(match[1])
    if match := re.fullmatch(r"([12]\d{3})(0[1-9]|1[0-2])([0-3]\d)?(?:[.,]0+)?", text):
        return int(match[1])
    if re.fullmatch(r"[-+]?\d*[.,]?\d*", text):
        return None
    years = re.findall(r"(?<!\d)[12]\d{3}(?!\d)", text)
    return int(years[0]) if len(years) == 1 else None


def _proper_labels(labels: Mapping[Any, str]) -> dict[float, str]:
    """Without the labels of Stata's missing values, whose codes are above 2,147,483,620."""
    return {
        float(code): label.strip()
        for code, label in labels.items()
        if isinstance(code, numbers.Real) and float(code) <= 2_147_483_620
    }


def _truth_values(texts: pa.Array) -> pa.Array:
    at = pc.index_in(pc.utf8_lower(texts), pa.array(list(_TRUTH), texts.type))
    return pa.array(list(_TRUTH.values())).take(at)


def _is_numeric(values: pa.Array) -> bool:
    return pa.types.is_integer(values.type) or pa.types.is_floating(values.type)


def _finite(values: pa.Array) -> pa.Array:
    finite = pc.is_finite(values)
    return values if _all(finite) else pc.if_else(finite, values, None)


def _holds(texts: pa.Array, part: str) -> bool:
    return pc.any(pc.match_substring(texts, part), min_count=0).as_py()


def _all(mask: pa.Array) -> bool:
    return pc.all(mask, min_count=0).as_py()

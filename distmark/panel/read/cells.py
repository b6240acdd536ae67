"""One column of a chunk, with its type, labels and marks of missing values resolved."""

import datetime
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from distmark.errors import DataError
from distmark.panel.read import labels as value_labels
from distmark.panel.read.header import Finder
from distmark.panel.read.numbers import MISSING, marks_shown, parse_numbers, tidy
from distmark.panel.read.request import TEXT, Chunk, Kind, Values, Wanted, is_numeric, is_text

MAX_CELL_BYTES = 10_000
BLANKS = " \0\t\n\u00a0\u202f\u200b\ufeff"

_TEXTUAL = (Kind.FIRM, Kind.CODE, Kind.KEY)


class Cells:
    """The values on which a conversion starts, and what is needed to point at a bad one."""

    def __init__(self, chunk: Chunk, wanted: Wanted, finder: Finder, strict: Any = True) -> None:
        """`strict` is False, or a mask that is, for rows in which a bad value counts as missing."""
        self.name, self.kind = wanted
        self.chunk, self.finder, self.strict = chunk, finder, strict
        self.request, self.spec = finder.request, finder.request.spec
        self.facts = chunk.facts_of(self.name)
        self.typed = self.facts.typed
        self.exact: pa.Array | None = None
        """The true numbers of a column that also holds text."""
        self.labels = value_labels.proper(self.facts.labels) if self.spec.value_labels else {}
        self.from_labels = False
        self.values = self._plain(chunk.columns[self.name])
        if is_numeric(self.values.type):
            self.values = self._labelled(self.values)
        self.is_text = is_text(self.values.type)
        if self.is_text:
            self._refuse_long_cells()

    def present(self, texts: pa.Array, marks: Sequence[str] = MISSING) -> pa.Array:
        """Trimmed text, null where it is empty or marks a missing value."""
        texts = pc.utf8_trim(texts, BLANKS)
        tokens = ["", *marks, *(t.strip().lower() for t in self.spec.missing)]
        missing = pc.is_in(pc.utf8_lower(texts), pa.array(tokens, texts.type))
        return pc.if_else(missing, None, texts)

    def without_missing(self, values: pa.Array) -> pa.Array:
        """Numbers, less the job's `missing` as the column's own type would store them."""
        if not self.spec.missing:
            return values
        codes = parse_numbers(pa.array(self.spec.missing), ".,").drop_null()
        if values.type == pa.float32():
            codes = codes.cast(pa.float32(), safe=False).cast(pa.float64())
        return pc.if_else(pc.is_in(values.cast(pa.float64(), safe=False), codes), None, values)

    def number_texts(self, rows: int | None = None) -> pa.Array:
        return tidy(self.present(self.values[:rows])) if self.is_text else pa.array([], TEXT)

    def marks_shown(self, rows: int | None = None) -> set[str]:
        return marks_shown(self.number_texts(rows))

    def missing_setting(self) -> str:
        return self.request.setting('missing = ["{value}"]')

    def refuse(self, bad: pa.Array, problem: str, remedy: str, values: Any = None) -> None:
        rows = np.flatnonzero(bad.fill_null(False).to_numpy(zero_copy_only=False) & self.strict)
        if len(rows):
            value = str((self.values if values is None else values)[rows[0]].as_py())[:80]
            remedy = remedy.replace("{value}", value.strip())
            raise DataError(
                f"{self._place(rows[0])}: {value!r} {problem}. {remedy[0].upper()}{remedy[1:]}."
            )

    def _place(self, row: Any) -> str:
        unit, number = self.chunk.unit, self.chunk.numbers[row]
        return f"{self.finder.source}, column {self.name!r}, {unit} {number}"

    def _refuse_long_cells(self) -> None:
        lengths = pc.binary_length(self.values)
        if (longest := pc.max(lengths).as_py() or 0) > MAX_CELL_BYTES:
            raise DataError(
                f"{self._place(pc.index(lengths, longest).as_py())}: the cell holds {longest:,} "
                f"bytes, and the limit is {MAX_CELL_BYTES:,}. Check that it is the right column, "
                "and that no quotation mark is left open."
            )

    def _plain(self, column: Values) -> pa.Array:
        if isinstance(column, list):
            return self._from_objects(column)
        kind = column.type
        if pa.types.is_dictionary(kind):
            return self._plain(column.dictionary).take(column.indices)
        if isinstance(kind, pa.BaseExtensionType):
            return self._plain(column.storage)
        if pa.types.is_decimal(kind):
            return self._from_decimals(column)
        if pa.types.is_boolean(kind) or pa.types.is_null(kind):
            return column.cast(pa.int8())
        if pa.types.is_string_view(kind) or kind in (pa.binary(), pa.large_binary()):
            return column.cast(TEXT)
        if pa.types.is_fixed_size_binary(kind):  # A UUID.
            return pa.array([cell and cell.hex() for cell in column.to_pylist()], TEXT)
        if pa.types.is_nested(kind) or pa.types.is_time(kind) or pa.types.is_duration(kind):
            self.refuse(column.is_valid(), "is neither a number nor text", "Convert it", column)
            return pa.nulls(len(column), pa.int8())
        return column.cast(pa.float32()) if pa.types.is_float16(kind) else column

    def _from_decimals(self, column: pa.Array) -> pa.Array:
        """A code keeps all its digits, and the zero of 10.10."""
        texts = column.cast(TEXT)
        if self.kind not in _TEXTUAL:
            return texts.cast(pa.float64())
        self.typed = False
        return pc.replace_substring_regex(texts, r"\.0+$", "")

    def _from_objects(self, cells: list[Any]) -> pa.Array:
        """Text for each cell; but numbers that are wanted as numbers are set aside untouched."""
        if self.kind in (Kind.NUMBER, Kind.EITHER) and self.name not in self.spec.text:
            exact = [float(cell) if isinstance(cell, numbers.Real) else None for cell in cells]
            self.exact = pa.array(exact, pa.float64(), from_pandas=True)
            cells = [None if isinstance(cell, numbers.Real) else cell for cell in cells]
        return pa.array([as_text(cell) for cell in cells], TEXT)

    def _labelled(self, codes: pa.Array) -> pa.Array:
        """Labels in place of their codes, where the role asks for them."""
        labels = self.labels
        texts: value_labels.Labels | None = labels
        if not labels or not value_labels.are_values(labels, self.kind):
            marks = {mark.strip().lower() for mark in self.spec.missing}
            if named := [code for code, label in labels.items() if label.lower() in marks]:
                absent = pc.is_in(codes.cast(pa.float64(), safe=False), pa.array(named))
                codes = pc.if_else(absent, None, codes)
            codes = self.without_missing(codes)
            texts = value_labels.texts_for(labels, self.kind, codes) if labels else None
        elif self.kind is Kind.EITHER and value_labels.are_amounts(labels):
            self.typed = False
        if texts is None:
            return codes
        self.from_labels = True
        named_rows = pa.array(list(texts.values()), TEXT).take(value_labels.positions(texts, codes))
        return pc.coalesce(named_rows, as_codes(codes))


def as_codes(values: pa.Array) -> pa.Array:
    """Any values as text, with whole numbers written without a fraction or an exponent."""
    if not pa.types.is_floating(values.type):
        return values.cast(TEXT)
    values = finite(values)
    whole = pc.and_(pc.equal(values, pc.floor(values)), pc.less(pc.abs(values), 2.0**63))
    integers = pc.if_else(whole, values, None).cast(pa.int64(), safe=False)
    return pc.coalesce(integers.cast(TEXT), values.cast(TEXT))


def as_text(cell: Any) -> str | None:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.date) and cell is not pd.NaT:
        return cell.isoformat()
    return None if pd.isna(cell) is True else str(cell)


def finite(values: pa.Array) -> pa.Array:
    kept = pc.is_finite(values)
    return values if every(kept) else pc.if_else(kept, values, None)


def holds(texts: pa.Array, part: str) -> bool:
    return pc.any(pc.match_substring(texts, part), min_count=0).as_py()


def every(mask: pa.Array) -> bool:
    return pc.all(mask, min_count=0).as_py()

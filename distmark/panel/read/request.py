"""What is asked of a table, and what comes back from a file before it is converted."""

import datetime
import numbers
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from distmark.spec.panel import FileSpec

CHUNK_CELLS = 4_000_000
TEXT = pa.large_string()


class Kind(StrEnum):
    FIRM = auto()
    """Integers or text."""
    YEAR = auto()
    """Stamps, of years or of anything shorter; see `dates`."""
    QUARTER = auto()
    """1 to 4. It refines the year's stamp, and is not returned itself."""
    NUMBER = auto()
    DATE = auto()
    """Stamps as floats, to be compared."""
    CODE = auto()
    """Text to be shown, even where it is all digits. A value label stands for its code."""
    KEY = auto()
    """Text to be cut or joined on: the code behind a value label."""
    EITHER = auto()
    """Numbers or text, whichever the file holds."""


class Wanted(NamedTuple):
    """A column to read, under the job's spelling. One column can be wanted as several kinds."""

    name: str
    kind: Kind

    @property
    def label(self) -> str:
        """Its name in the tables that come back."""
        return f"{self.kind}:{self.name}"


@dataclass(frozen=True)
class Request:
    columns: tuple[Wanted, ...]
    spec: FileSpec
    section: str
    """Where the job holds `spec`, for messages."""
    firm_width: int | None = None
    compared: frozenset[str] = frozenset()
    """Numbers that are compared with one another, and so may be dates."""
    filtered: frozenset[tuple[str, float | str]] = frozenset()
    """The columns and constants that stand together in a filter. Constants have no sign."""

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(wanted.name for wanted in self.columns))

    def name_of(self, kind: Kind) -> str | None:
        return next((wanted.name for wanted in self.columns if wanted.kind is kind), None)

    def setting(self, assignment: str) -> str:
        return f"set {assignment} under [{self.section}]"


class Facts(NamedTuple):
    """What a file says of a column, beside its values."""

    stored: str
    """Its type, in words."""
    typed: bool = True
    """False where the format cannot tell text from numbers, or from the marks of missing values."""
    labels: Mapping[Any, str] = {}
    """The label of each value that has one."""
    description: str | None = None


Values: TypeAlias = pa.Array | list[Any]
"""A list holds Python objects of mixed types."""


@dataclass(frozen=True)
class Chunk:
    """Some rows as the file holds them."""

    columns: dict[str, Values]
    """By the job's names."""
    numbers: range | np.ndarray
    """Each row's place in the file, from 1."""
    unit: str = "row"
    typed: bool = True
    facts: Mapping[str, Facts] = field(default_factory=dict)
    """For the columns of which there is more to say than their arrays do."""
    delimiter: str | None = None

    def facts_of(self, name: str) -> Facts:
        if name in self.facts:
            return self.facts[name]
        column = self.columns[name]
        if isinstance(column, list):
            return Facts(_cell_types(column), typed=False)
        return Facts(type_name(column.type), self.typed)

    def take(self, rows: np.ndarray) -> "Chunk":
        columns = {
            name: [column[i] for i in rows] if isinstance(column, list) else column.take(rows)
            for name, column in self.columns.items()
        }
        return replace(self, columns=columns, numbers=np.asarray(self.numbers)[rows])


def type_name(kind: pa.DataType) -> str:
    if pa.types.is_dictionary(kind):
        return "categories"
    if is_text(kind) or pa.types.is_string_view(kind):
        return "text"
    if pa.types.is_floating(kind):
        return f"float{kind.bit_width}"
    if pa.types.is_decimal(kind):
        return "decimal"
    return "date" if pa.types.is_date(kind) or pa.types.is_timestamp(kind) else str(kind)


def _cell_types(cells: list[Any]) -> str:
    def name(kind: type) -> str:
        is_number, is_date = issubclass(kind, numbers.Real), issubclass(kind, datetime.date)
        return "numbers" if is_number else "dates" if is_date else "text"

    kinds = {type(cell) for cell in cells if not (isinstance(cell, str) and not cell)}
    return " and ".join(sorted(set(map(name, kinds - {type(None)})))) or "text"


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), TEXT)


def is_numeric(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind)


def fold(title: object) -> str:
    """A header without its letter case, stray spaces and invisible marks."""
    text = unicodedata.normalize("NFKC", str(title)).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(text.casefold().split())


def chunk_rows(columns: int) -> int:
    return max(1, CHUNK_CELLS // max(columns, 8))

"""What is asked of a table, and how the columns are found in its header."""

import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distmark.errors import DataError
from distmark.spec.base import suggestion
from distmark.spec.panel import FileSpec

CHUNK_CELLS = 4_000_000
HEADER_SEARCH_ROWS = 200


class Kind(StrEnum):
    FIRM = auto()
    """Integers or text."""
    YEAR = auto()
    NUMBER = auto()
    CODE = auto()
    """Text, even where it is all digits."""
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

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(wanted.name for wanted in self.columns))

    def setting(self, assignment: str) -> str:
        return f"set {assignment} under [{self.section}]"


@dataclass(frozen=True)
class Chunk:
    """Some rows as the file holds them."""

    columns: dict[str, pa.Array | list[Any]]
    """By the job's names. A list holds Python objects of mixed types."""
    numbers: range | np.ndarray
    """Each row's place in the file, from 1."""
    unit: str = "row"
    typed: bool = True
    """False where the format cannot tell text from numbers, or from the marks of missing values."""
    labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    """Value labels, by column."""
    delimiter: str | None = None


class Finder:
    """Finds the requested columns in one table, and collects warnings about that table."""

    def __init__(self, request: Request, source: str, implied: Iterable[str] = ()) -> None:
        """`implied` names columns that the table may lack, since its path gives their value."""
        self.request = request
        self.source = source
        self.warnings: list[str] = []
        self.guessed_encoding: str | None = None
        self._implied = set(implied)

    def locate(self, header: Sequence[Any]) -> dict[str, int]:
        """The position of each column. The exact spelling wins over a loose one."""
        titles = [str(title) for title in header]
        folded = [fold(title) for title in titles]
        positions = {}
        for name in self.request.names:
            loose = fold(name)
            found = (
                [i for i, title in enumerate(titles) if title.strip() == name]
                or [i for i, title in enumerate(folded) if title == loose]
                or [i for i, title in enumerate(folded) if _joined(title) == _joined(loose)]
            )
            found = found if loose else []  # An empty name must not pick an unnamed column.
            if len(found) > 1:
                twins = " and ".join(f"{titles[i]!r} (column {i + 1})" for i in found)
                raise DataError(
                    f"{self.source} has several columns that could be {name!r}: {twins}. "
                    "Spell the name exactly as in the file, or rename one of them."
                )
            if found:
                positions[name] = found[0]
            elif name not in self._implied:
                raise DataError(f"{self.source} has no column {name!r}. {_offer(name, titles)}")
        return positions

    def header_among(self, rows: Sequence[Sequence[Any]]) -> tuple[tuple[int, int], int]:
        """How well the likeliest of a table's first rows does as its header, and its index."""
        names = {_joined(fold(name)) for name in self.request.names}
        chosen = self.request.spec.header_row
        best, index = (0, 0), 0
        for i, row in enumerate(rows):
            if chosen in (None, i + 1):
                cells = [cell for cell in row if cell != ""]
                matches = len(names & {_joined(fold(cell)) for cell in cells})
                # Where no name matches, the widest row gives the most helpful message.
                score = (matches, 0 if matches else len(cells))
                if score > best:
                    best, index = score, i
                if matches == len(names):
                    break
        return best, index


def fold(title: object) -> str:
    """A header without its letter case, stray spaces and invisible marks."""
    text = unicodedata.normalize("NFKC", str(title)).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(text.casefold().split())


def chunk_rows(columns: int) -> int:
    return max(1, CHUNK_CELLS // max(columns, 8))


def _joined(folded: str) -> str:
    return folded.replace(" ", "_")


def _offer(name: str, titles: Sequence[str]) -> str:
    offer = suggestion(name, [title.strip()[:60] for title in titles if title.strip()])
    return offer if len(offer) < 600 else f"{offer[:600]} ..."

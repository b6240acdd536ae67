"""A table for reading, before it is laid out for a terminal, a page or a paper."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
from rich.cells import cell_len

from distmark.report.text import ABSENT, intervals

_GAP = 2


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    """Fit for a file name."""
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    data: pd.DataFrame
    """The numbers behind `rows`, unrounded and in long form."""
    keys: int = 1
    """The first so many columns hold names; the others hold numbers."""
    note: str = ""
    together: int = 1
    """Where a wide table is split, its number columns go in runs of this many."""

    @cached_property
    def sizes(self) -> list[int]:
        """Each column's width in characters, with the gap after it."""
        columns = zip(self.header, *self.rows, strict=True)
        return [max(map(cell_len, entries)) + _GAP for entries in columns]

    def parts(self, width: int) -> Iterator[list[int]]:
        """Each part's columns, keys included, when the table is split to `width` characters."""
        sizes, keys = self.sizes, list(range(self.keys))
        room = width + _GAP - min(sum(sizes[: self.keys]), width * 2 // 5)  # Names can wrap.
        part: list[int] = []
        for start in range(self.keys, len(sizes), self.together):
            run = range(start, start + self.together)
            if part and sum(sizes[column] for column in (*part, *run)) > room:
                yield keys + part
                part = []
            part += run
        yield keys + part

    def __bool__(self) -> bool:
        return bool(self.rows)


def pivoted(
    name: str,
    title: str,
    data: pd.DataFrame,
    keys: Mapping[str, pd.Series],
    note: str = "",
    columns: pd.Series | None = None,
) -> Table:
    """Values and intervals: a row for each of `keys`, a column for each model or `columns`.

    `keys` and `columns` hold text for each row of `data`. Both keep their order of appearance.
    """
    heads = (data["model"] if columns is None else columns).tolist()
    places = zip(*(key.fillna(ABSENT).tolist() for key in keys.values()), strict=True)
    found: dict[tuple[str, ...], dict[str, str]] = {}
    for place, head, entry in zip(places, heads, intervals(data), strict=True):
        found.setdefault(place, {})[head] = entry
    heads = list(dict.fromkeys(heads))
    rows = [[*place, *(row.get(head, ABSENT) for head in heads)] for place, row in found.items()]
    return Table(name, title, [*keys, *heads], rows, data, len(keys), note)


Block = Table | str | list[str]
"""A table, a paragraph, or a heading with the points under it."""


def points(heading: str, items: list[str]) -> list[str]:
    return [heading, *items] if items else []

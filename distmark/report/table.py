"""A table for reading, before it is laid out for a terminal, a page or a paper."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import pandas as pd
from rich.cells import cell_len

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

    def parts(self, width: int) -> Iterator[list[int]]:
        """Each part's columns, keys included, when the table is split to `width` characters."""
        columns = zip(self.header, *self.rows, strict=True)
        sizes = [max(map(cell_len, entries)) + _GAP for entries in columns]
        keys = list(range(self.keys))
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


def side_by_side(
    keys: Iterable[tuple[str, ...]], columns: Iterable[str], entries: Iterable[str], absent: str
) -> tuple[list[str], list[list[str]]]:
    """Pivot text, in order of appearance. Returns the new columns, and rows led by their key."""
    columns = list(columns)
    names = list(dict.fromkeys(columns))
    found: dict[tuple[str, ...], dict[str, str]] = {}
    for key, column, entry in zip(keys, columns, entries, strict=True):
        found.setdefault(key, {})[column] = entry
    return names, [[*key, *(row.get(name, absent) for name in names)] for key, row in found.items()]

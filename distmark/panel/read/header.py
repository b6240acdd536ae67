"""Finding the requested columns in a table's header, also where it has one for each year."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from distmark.errors import DataError
from distmark.panel.read.reading import Reading
from distmark.panel.read.request import Kind, Request, fold
from distmark.spec.base import suggestion

HEADER_SEARCH_ROWS = 200

_PERIOD = r"(?:fy_?)?(?P<period>(?:1[89]|20)\d\d(?:[-/](?:\d\d){1,2}|[_-]?q[1-4])?)"
_GAP = "_.,:/([-"
_DATED = (
    re.compile(rf"(?P<stem>.+?)[{re.escape(_GAP)}]*(?<!\d){_PERIOD}[)\]]?"),
    re.compile(rf"[(\[x]?{_PERIOD}(?!\d)[)\]{re.escape(_GAP)}]*(?P<stem>.+)"),
    re.compile(r"(?P<stem>.*?[^\d_.])[_.]?(?P<period>\d\d)"),
)
_VALUE = re.compile(r"[-+(]?[\d.,/: '-]*\d[\d.,/: '-]*(e[-+]?\d+)?\)?", re.IGNORECASE)


class NotTheTable(DataError):
    """A file has next to none of the columns. In a folder it is left out; alone it is an error."""


class HeaderFound(Exception):
    """Ends the reading of a file of which only the header is wanted."""

    def __init__(self, titles: list[str]) -> None:
        self.titles = titles


class Finder:
    """Finds the requested columns in one table, and collects what reading it shows."""

    def __init__(
        self, request: Request, source: str, implied: Iterable[str] = (), probe: bool = False
    ) -> None:
        """`implied` names columns that the table may lack, since its path gives their value.
        With `probe`, `locate` raises `HeaderFound`."""
        self.request = request
        self.source = source
        self.reading = Reading()
        self.guessed_encoding: str | None = None
        self.titles: dict[str, str] = {}
        """The table's own heading for each key that `locate` returned."""
        self.wide: dict[str, dict[str, str]] = {}
        """Where the headings hold the periods: by name and period, the key of each column."""
        self._implied, self._probe = set(implied), probe

    def locate(self, header: Sequence[Any]) -> dict[str, int]:
        """The position of each column, by its name or by its key in `wide`."""
        titles = [_title(title) for title in header]
        if self._probe:
            raise HeaderFound(titles)
        positions = self._positions(titles)
        absent = [name for name in self.request.names if name not in {*positions, *self.wide}]
        optional = {*self._implied, self.request.name_of(Kind.YEAR) if self.wide else None}
        if lacking := [name for name in absent if name not in optional]:
            found = len(self.request.names) - len(absent)
            is_other = found < len(absent) and self.request.names[0] in absent
            raise (NotTheTable if is_other else DataError)(
                f"{self.source} has no column {lacking[0]!r}. "
                + self._offer(lacking[0], titles, found)
            )
        self.titles = {key: titles[position] for key, position in positions.items()}
        return positions

    def present(self, titles: Sequence[str]) -> set[str]:
        """The requested names that a table with this header can give."""
        found = {*self._positions(titles), *self.wide, *self._implied}
        year = self.request.name_of(Kind.YEAR)
        return {
            name for name in self.request.names if name in found or (self.wide and name == year)
        }

    def header_among(self, rows: Sequence[Sequence[Any]]) -> tuple[tuple[int, int], int]:
        """How well the likeliest of a table's first rows does as its header, and its index."""
        names = {joined(name) for name in self.request.names}
        chosen = self.request.spec.header_row
        filled = {
            i: [cell for cell in row if cell != ""]
            for i, row in enumerate(rows)
            if chosen in (None, i + 1)
        }
        best, index = 0, 0
        for i, cells in filled.items():
            titles = {
                joined(cell[:500]) if isinstance(cell, str) else _title(cell) for cell in cells
            }
            matches = len(names & titles)
            if matches < len(names):
                matches = len(names & titles.union(dated_titles(titles)))
            if matches > best:
                best, index = matches, i
            if best == len(names):
                break
        if best:
            return (best, 0), index
        # Without a name to go by, it is the first row that is about as wide as the table.
        widest = max(map(len, filled.values()), default=0)
        return (0, widest), next((i for i, c in filled.items() if len(c) > 0.6 * widest), 0)

    def _positions(self, titles: Sequence[str]) -> dict[str, int]:
        spellings = [[title.strip() for title in titles], list(map(fold, titles))]
        spellings.append([title.replace(" ", "_") for title in spellings[1]])
        positions = {}
        for name in filter(fold, self.request.names):  # An empty name must not pick a column.
            # The exact spelling wins over a loose one.
            for wanted, spelt in zip((name, fold(name), joined(name)), spellings, strict=True):
                if wanted in spelt:
                    found = [i for i, title in enumerate(spelt) if title == wanted]
                    positions[name] = self._only(name, found, titles)
                    break
        year = self.request.name_of(Kind.YEAR)
        if year is None or year in positions:
            return positions
        dated = dated_titles(spellings[2])
        for name in set(self.request.names) - {*positions, *self._implied, year}:
            for period, found in dated.get(joined(name).rstrip(_GAP), {}).items():
                key = self.wide.setdefault(name, {})[period] = f"{name}\0{period}"
                positions[key] = self._only(f"{name} {period}", found, titles)
        return positions

    def _only(self, name: str, found: list[int], titles: Sequence[str]) -> int:
        if len(found) > 1:
            twins = " and ".join(f"{titles[i]!r} (column {i + 1})" for i in found[:5])
            raise DataError(
                f"{self.source} has several columns that could be {name!r}: {twins}. "
                "Spell the name exactly as in the file, or rename one of them."
            )
        return found[0]

    def _offer(self, name: str, titles: Sequence[str], found: int) -> str:
        if holds_values(titles, found):
            return (
                "Its first row holds values and not names, so it seems to have no header. Add one, "
                f"or if it stands far down, {self.request.setting('header_row')}."
            )
        offer = suggestion(name, [title.strip()[:60] for title in titles[:2000] if title.strip()])
        offer = offer if len(offer) < 600 else f"{offer[:600]} ..."
        if self.request.section == "panel.join" and name == self.request.name_of(Kind.YEAR):
            offer += f" For a table with one row a firm, {self.request.setting('on')}."
        return offer


def holds_values(titles: Sequence[str], names_found: int = 0) -> bool:
    """Whether a header may be a firm's row, which no message is to show."""
    values = [title for title in titles if _VALUE.fullmatch(title.strip()[:100])]
    return bool(values) and names_found < 2


def dated_titles(titles: Iterable[str]) -> dict[str, dict[str, list[int]]]:
    """For headings such as `sales_2019`, the positions by stem and period. All are `joined`."""
    found: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for position, title in enumerate(titles):
        if len(title) < 200 and (
            match := next(filter(None, (p.fullmatch(title) for p in _DATED)), None)
        ):
            found[match["stem"]][match["period"]].append(position)
    # One heading that ends in two digits is no series.
    return {stem: own for stem, own in found.items() if len(own) > 1 or len(min(own)) > 2}


def joined(title: object) -> str:
    return fold(title).replace(" ", "_")


def _title(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)

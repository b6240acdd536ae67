"""Workbooks."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from distmark.errors import DataError
from distmark.panel.read.files import File, open_seekable
from distmark.panel.read.header import HEADER_SEARCH_ROWS, Finder, NotTheTable
from distmark.panel.read.request import Chunk, chunk_rows, fold
from distmark.spec.base import suggestion


def read_excel(file: File, finder: Finder) -> Iterator[Chunk]:
    from python_calamine import CalamineError, CalamineWorkbook

    with open_seekable(file) as stream:
        try:
            book = CalamineWorkbook.from_filelike(stream)
            sheets = {name: _sheet(book, name, finder) for name in named(book.sheet_names, finder)}
        except CalamineError as error:
            raise ValueError(error) from None
    depth = HEADER_SEARCH_ROWS + (finder.request.spec.header_row or 0)
    heads = {name: s.to_python(skip_empty_area=False, nrows=depth) for name, s in sheets.items()}
    best, header = best_sheet(heads, finder)
    positions = finder.locate(heads[best][header])
    # The iterator keeps the empty rows above the table, but not the empty columns before it.
    margin, start = sheets[best].start[1], header + 2
    rows = itertools.islice(sheets[best].iter_rows(), header + 1, None)
    picked = ([row[at - margin] for at in positions.values()] for row in rows)
    while block := list(itertools.islice(picked, chunk_rows(len(positions)))):
        columns: dict[str, Any] = dict(
            zip(positions, map(list, zip(*block, strict=True)), strict=True)
        )
        yield Chunk(columns, range(start, start + len(block)), typed=False)
        start += len(block)


def named(sheets: Sequence[str], finder: Finder) -> list[str]:
    """The one that the job names, or else all."""
    wanted = finder.request.spec.sheet
    found = [name for name in sheets if wanted is None or fold(name) == fold(wanted)]
    if wanted is not None and not found:
        raise DataError(f"{finder.source} has no sheet {wanted!r}. {suggestion(wanted, sheets)}")
    return found


def best_sheet(heads: Mapping[str, Sequence[Sequence[Any]]], finder: Finder) -> tuple[str, int]:
    """Given each sheet's first rows, the one that holds the job's columns, and its header's row."""
    found = {name: finder.header_among(rows) for name, rows in heads.items()}
    best = max(found, key=lambda name: found[name][0], default=None)
    if best is None or found[best][0] == (0, 0):
        raise NotTheTable(f"{finder.source} is empty, or has no header in the row that is set.")
    score, header = found[best]
    rivals = [name for name in found if found[name][0] == score]
    if len(rivals) > 1 and score[0] == len(finder.request.names) > 0:
        remedy = finder.request.setting(f'sheet = "{best}"')
        raise DataError(
            f"{finder.source} has the job's columns in several sheets ({', '.join(rivals)}). "
            f"To choose one, {remedy}."
        )
    return best, header


def _sheet(book: Any, name: str, finder: Finder) -> Any:
    from python_calamine import CalamineError

    try:
        return book.get_sheet_by_name(name)
    except CalamineError as error:
        if "limit" not in str(error).lower():
            raise
        raise DataError(
            f"{finder.source}: sheet {name!r} spans more than 100 million cells, which is the "
            "limit. Mostly a stray value lies far from the table: Ctrl+End finds that last cell. "
            "Delete it, or save the table as CSV."
        ) from None

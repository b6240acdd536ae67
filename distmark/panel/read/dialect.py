"""Finding a text file's delimiter and its header."""

import csv
import io
import itertools
from collections import Counter
from typing import NamedTuple

from distmark.errors import DataError
from distmark.panel.read.header import HEADER_SEARCH_ROWS, Finder, NotTheTable, holds_values

MAX_HEADER_BYTES = 1 << 20
_DELIMITERS = (",", ";", "\t", "|", " ")


class Dialect(NamedTuple):
    delimiter: str
    titles: list[str]
    lines: int
    """Up to the header's end."""


def find_dialect(start: bytes, finder: Finder) -> Dialect:
    """The delimiter and the line under which most of the job's columns appear."""
    request, head = finder.request, start[:MAX_HEADER_BYTES]
    if head.count(b"\0") > len(head) / 300 + 1 or head.startswith(b"\0"):
        raise NotTheTable(
            f"{finder.source} is neither text nor in a format that distmark knows. "
            f"Save it as CSV or Parquet, or {request.setting('format')}."
        )
    text = io.StringIO(head.decode(errors="replace").lstrip("\ufeff"))
    lines = list(itertools.islice(text, HEADER_SEARCH_ROWS + (request.spec.header_row or 0)))
    is_cut = bool(lines) and not lines[-1].endswith("\n")
    lines = lines[:-1] if is_cut else lines
    best, header = (0, False, 0, 0), None
    for delimiter in [request.spec.delimiter] if request.spec.delimiter else _DELIMITERS:
        rows = [_split(lines, first, delimiter) for first in range(len(lines))]
        (matches, widest), index = finder.header_among([row.titles for row in rows])
        if not matches and not widest:
            continue
        # Where no name matches, the delimiter under which rows are alike and a header has words.
        widths = Counter(len(row.titles) for row in rows[index:] if len(row.titles) > 1)
        alike = max(widths.values(), default=0) - (delimiter == " ") * len(rows) // 2
        score = (matches, False, 0, 0)
        if not matches:
            score = (0, widest > 1 and not holds_values(rows[index].titles), alike, widest)
            score = score if delimiter != " " or best[2] <= 0 else (0, False, 0, 0)
        if score > best:
            best, header = score, _with_row_names(rows[index], rows, lines)
        if matches == len(request.names) > 0:
            break
    if is_cut and not best[0] and len(lines) < 10:
        raise DataError(
            f"{finder.source}: the header, with any lines above it, is longer than 1 MB, which is "
            "the limit. Check that the file is a table with a line for each row, or drop columns."
        )
    if header is None:
        raise NotTheTable(f"{finder.source} is empty, or has no header in the row that is set.")
    return header


def _split(lines: list[str], start: int, delimiter: str) -> Dialect:
    """The row that starts at a line. Each is split afresh, in case a title has a stray quote."""
    reader = csv.reader(lines[start : start + 100], delimiter=delimiter, skipinitialspace=True)
    try:
        return Dialect(delimiter, next(reader), start + reader.line_num)
    except csv.Error:
        return Dialect(delimiter, [], start + 1)


def _with_row_names(header: Dialect, rows: list[Dialect], lines: list[str]) -> Dialect:
    """R's `write.table` starts each row with its name or number, and gives those no heading."""
    body = [(r.titles, line) for r, line in zip(rows, lines, strict=True) if r.titles]
    body = body[sum(bool(row.titles) for row in rows[: header.lines]) :][:50]
    has_names = (
        all(len(cells) == len(header.titles) + 1 for cells, _ in body)
        and any(cells[-1].strip() for cells, _ in body)
        and all(cells[0].isdigit() or line.startswith('"') for cells, line in body)
        and len({cells[0] for cells, _ in body}) == len(body) > 1
    )
    return header._replace(titles=["", *header.titles]) if has_names else header

"""CSV and its relatives, in blocks of whole lines."""

import codecs
import csv
import io
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.csv

from distmark.errors import DataError
from distmark.panel.read.dialect import Dialect, find_dialect
from distmark.panel.read.encoding import guess_code_page, is_utf8, marked_encoding
from distmark.panel.read.files import File, open_stream
from distmark.panel.read.header import Finder
from distmark.panel.read.request import Chunk

BLOCK_BYTES = 32 << 20
HEAD_BYTES = 1 << 20
MAX_LINE_BYTES = 16 << 20


def read_delimited(file: File, finder: Finder) -> Iterator[Chunk]:
    with open_stream(file) as stream:
        blocks = _whole_lines(_as_utf8(stream, finder), finder.source)
        head = b""
        for block in blocks:
            head += block
            if len(head) >= HEAD_BYTES:
                break
        header = find_dialect(head, finder)
        positions = finder.locate(header.titles)
        line = header.lines + 1
        body = b"".join(head.split(b"\n", header.lines)[header.lines :])
        for block in itertools.chain([body], blocks):
            lines = block.count(b"\n")
            if lines:
                numbers = range(line, line + lines)
                yield _parse_regular(block, numbers, header, positions) or _parse_irregular(
                    block, line, header, positions, finder
                )
            line += lines


def _as_utf8(stream: IO[bytes], finder: Finder) -> Iterator[bytes]:
    """The file in pieces, as UTF-8. A legacy code page may first show in any of them."""
    request = finder.request
    piece = stream.read(max(BLOCK_BYTES, HEAD_BYTES))
    encoding = marked_encoding(piece) or request.spec.encoding
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    while piece:
        if decoder is None and not piece.isascii():
            piece += _rest_of_line(stream)
            if not is_utf8(piece):
                encoding = guess_code_page(piece, request.names)
                decoder = codecs.getincrementaldecoder(encoding)("backslashreplace")
                finder.guessed_encoding = encoding
        try:
            yield decoder.decode(piece).encode() if decoder else piece
        except UnicodeError as error:
            raise DataError(
                f"{finder.source} is not in the encoding {encoding} ({error}). "
                f"Save it as UTF-8, or {request.setting('the right encoding')}."
            ) from None
        piece = stream.read(BLOCK_BYTES)


def _rest_of_line(stream: IO[bytes]) -> bytes:
    """Read on to a line's end, so that no character is cut in two."""
    rest = bytearray()
    # A longer line is left cut: it is rare, and `is_utf8` allows for it.
    while (byte := stream.read(1)) and byte not in b"\r\n" and len(rest) < 1 << 20:
        rest += byte
    return bytes(rest) + byte


def _whole_lines(pieces: Iterator[bytes], source: str) -> Iterator[bytes]:
    """Blocks that end where a row ends, with plain line feeds."""
    rest, lines = b"", 0
    for piece in pieces:
        block = rest + piece
        if (start := _overlong_line(block)) is not None:
            number = lines + _plain_lines(block[:start]).count(b"\n") + 1
            raise DataError(
                f"{source}, line {number} is longer than {MAX_LINE_BYTES >> 20} MB, which is the "
                "limit for a line. Check that the file is a table with a line for each row, and "
                "that no cell has swallowed others."
            )
        cut = _last_row_end(block)
        block, rest = _plain_lines(block[:cut]), block[cut:]
        lines += block.count(b"\n")
        yield block
    if rest := rest.rstrip(b"\x1a\0"):  # DOS marks the end of a file.
        yield _plain_lines(rest + b"\n")


def _overlong_line(block: bytes) -> int | None:
    """Where the first one starts."""
    start = 0
    while len(block) - start > MAX_LINE_BYTES:
        end = max(block.rfind(mark, start, start + MAX_LINE_BYTES + 1) for mark in (b"\n", b"\r"))
        if end < 0:
            return start
        start = end + 1
    return None


def _plain_lines(block: bytes) -> bytes:
    return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block


def _last_row_end(block: bytes) -> int:
    """Just past the last line end outside quotes; past the very last if a quote never closes."""
    end = b"\n" if b"\n" in block else b"\r"
    cut = last = block.rfind(end) + 1
    quotes = block.count(b'"', 0, cut) if b'"' in block else 0
    for _ in range(1000):
        if quotes % 2 == 0:
            return cut if len(block) - cut <= MAX_LINE_BYTES else last
        earlier = block.rfind(end, 0, cut - 1) + 1
        quotes -= block.count(b'"', earlier, cut)
        cut = earlier
    return last


def _parse_regular(
    block: bytes, numbers: range, header: Dialect, positions: dict[str, int]
) -> Chunk | None:
    """Arrow's parser, for a block in which each line is one row of the right width."""
    if header.delimiter == " " or not header.delimiter.isascii():
        return None
    wanted = sorted({str(position) for position in positions.values()})
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(block),
            pyarrow.csv.ReadOptions(
                column_names=[str(position) for position in range(len(header.titles))],
                use_threads=False,
                block_size=len(block) + 1,
            ),
            pyarrow.csv.ParseOptions(delimiter=header.delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(wanted, pa.string()),
                include_columns=wanted,
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != len(numbers):
        return None
    columns = {name: table[str(at)].combine_chunks() for name, at in positions.items()}
    return Chunk(columns, numbers, "line", typed=False, delimiter=header.delimiter)


@contextmanager
def _long_cells() -> Iterator[None]:
    """Python's own limit is a setting of the whole process, and far below a line's."""
    earlier = csv.field_size_limit(MAX_LINE_BYTES)
    try:
        yield
    finally:
        csv.field_size_limit(earlier)


@_long_cells()
def _parse_irregular(
    block: bytes, first_line: int, header: Dialect, positions: dict[str, int], finder: Finder
) -> Chunk:
    """Python's parser, for a block with notes, line breaks within cells, or a fault to name."""
    lines = io.StringIO(block.decode(errors="replace"))
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True)
    cells: dict[int, list[str]] = {position: [] for position in positions.values()}
    numbers, notes, line = [], [], first_line
    try:
        for row in reader:
            if _is_note(row, header):
                notes += [line] if "".join(row).strip() else []
            else:
                _check_row(row, header, f"{finder.source}, line {line}")
                numbers.append(line)
                for position, column in cells.items():
                    column.append(row[position])
            line = first_line + reader.line_num
    except csv.Error:
        raise DataError(f"{finder.source}, line {line}: {_OPEN_QUOTE}") from None
    if notes:
        finder.reading.warn(
            f"{finder.source}: skipped {len(notes):,} line(s) that are notes and not rows of the "
            f"table, the first at line {notes[0]}."
        )
    columns = {name: pa.array(cells[at], pa.string()) for name, at in positions.items()}
    return Chunk(columns, np.array(numbers), "line", typed=False, delimiter=header.delimiter)


_OPEN_QUOTE = "a quotation mark opens and does not close. Remove it, or double it."


def _is_note(row: list[str], header: Dialect) -> bool:
    """A blank line, a comment, or a sentence such as a footnote."""
    if not "".join(row).strip() or (row[0].startswith("#") and len(row) != len(header.titles)):
        return True
    if "\n" in "".join(row):
        return False
    return len(row) == 1 or (len(row) <= len(header.titles) / 2 and " " in row[0].strip())


def _check_row(row: list[str], header: Dialect, place: str) -> None:
    width = len(header.titles)
    while width and not header.titles[width - 1].strip() and len(row) < width:
        width -= 1  # The header alone ends in a delimiter.
    for cell in row:
        if "\n" in cell and cell.count(header.delimiter) >= width - 1 > 0:
            raise DataError(f"{place}: {_OPEN_QUOTE}")
    if len(row) < width or "".join(row[width:]).strip():
        raise DataError(
            f"{place} has {len(row)} cells, but the header has {width}. Mend the line: put quotes "
            f"around a value that holds {header.delimiter!r}, and leave a missing one empty."
        )

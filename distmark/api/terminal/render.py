"""Tables and sentences as plain text. Nothing in them is read as markup."""

import io
import shutil
import textwrap
from collections.abc import Iterable

import rich.table
from rich.box import Box
from rich.console import Console
from rich.text import Text

from distmark.report.table import Block, Table
from distmark.report.text import printable

# ASCII, because batch logs and Windows consoles often take nothing else.
_RULE_UNDER_HEADER = Box("    \n    \n -- \n" + "    \n" * 5, ascii=True)
_NARROWEST, _WIDEST_PROSE = 40, 110


class Verbatim(str):
    """Text that a Python prompt shows as it is, without quotes and escaped line ends."""

    def __repr__(self) -> str:
        return str(self)


def render(blocks: Iterable[Block], width: int | None = None) -> Verbatim:
    """Empty blocks are left out. `width` is by default the terminal's."""
    width = max(width or shutil.get_terminal_size((100, 24)).columns, _NARROWEST)
    return Verbatim("\n\n".join(_block(block, width) for block in blocks if block))


def _block(block: Block, width: int) -> str:
    if isinstance(block, str):
        return _wrap(block, width)
    if isinstance(block, list):
        return "\n".join([block[0], *(_wrap(item, width, "- ") for item in block[1:])])
    parts = "\n\n".join(_grid(block, columns, width) for columns in block.parts(width))
    return "\n".join(filter(None, [_wrap(block.title, width), parts, _wrap(block.note, width)]))


def _wrap(text: str, width: int, bullet: str = "") -> str:
    return textwrap.fill(
        printable(text),
        min(width, _WIDEST_PROSE),
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_long_words=False,  # A path should stay whole, to be copied.
        break_on_hyphens=False,
    )


def _grid(table: Table, columns: list[int], width: int) -> str:
    grid = rich.table.Table(
        box=_RULE_UNDER_HEADER, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)
    )
    for column in columns:
        is_key = column < table.keys
        grid.add_column(
            Text(printable(table.header[column])),
            justify="left" if is_key else "right",
            no_wrap=not is_key,
            overflow="fold",
        )
    for row in table.rows:
        grid.add_row(*(Text(printable(row[column])) for column in columns))
    written = io.StringIO()
    Console(file=written, width=width, color_system=None, force_jupyter=False).print(grid)
    return "\n".join(line.rstrip() for line in written.getvalue().splitlines())

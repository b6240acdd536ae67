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
from distmark.report.text import FIGURE, printable
from distmark.report.verdict.answers import Verdict

# ASCII, because batch logs and Windows consoles often take nothing else.
_RULE_UNDER_HEADER = Box("    \n    \n -- \n" + "    \n" * 5, ascii=True)
_NARROWEST, _WIDEST_PROSE = 40, 110


class Verbatim(str):
    """Text that a Python prompt shows as it is, without quotes and escaped line ends."""

    def __repr__(self) -> str:
        return str(self)


def render(blocks: Iterable[Block | Verdict], width: int | None = None) -> Verbatim:
    """Empty blocks are left out. `width` is by default the terminal's."""
    width = max(width or shutil.get_terminal_size((100, 24)).columns, _NARROWEST)
    return Verbatim("\n\n".join(_block(block, width) for block in blocks if block))


def _block(block: Block | Verdict, width: int) -> str:
    if isinstance(block, Verdict):
        return _verdict(block, width)
    if isinstance(block, str):
        return _wrap(block, width)
    if isinstance(block, list):
        return "\n".join([block[0], *(_wrap(item, width, "- ") for item in block[1:])])
    parts = "\n\n".join(_grid(block, columns, width) for columns in block.parts(width))
    return "\n".join(filter(None, [_wrap(block.title, width), parts, _wrap(block.note, width)]))


def _verdict(verdict: Verdict, width: int) -> str:
    lines = [_wrap(verdict.title, width)]
    answers = (f"{one.question} {one.short}. {one.detail}" for one in verdict.answers)
    lines += [_wrap(item, width, "- ") for item in (*answers, *verdict.doubts, *verdict.others)]
    if verdict.steps:
        lines += ["", "Next steps"]
    for rank, step in enumerate(verdict.steps, 1):
        lines.append(_wrap(f"{step.concerns}. {step.text}", width, f"{rank}. "))
        lines += [f"     {printable(line)}" for line in step.lines]  # Never wrapped, to be pasted.
    return "\n".join(lines)


def _wrap(text: str, width: int, bullet: str = "") -> str:
    # An interval stays on one line with its estimate.
    whole = FIGURE.sub(lambda found: found[0].replace(" ", "\0"), printable(text))
    return textwrap.fill(
        whole,
        min(width, _WIDEST_PROSE),
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_long_words=False,  # A path should stay whole, to be copied.
        break_on_hyphens=False,
    ).replace("\0", " ")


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

"""Tables as LaTeX. They need the packages array, booktabs and longtable."""

import re
from collections.abc import Sequence

from distmark.report.table import Table
from distmark.report.text import ABSENT, printable, with_minus

_CHARACTERS_ACROSS = 108
"""What fits across a page with one-inch margins in \\footnotesize."""
_ROWS_ON_A_PAGE = 40
_LONG_NAME = 20
_ESCAPES = str.maketrans(
    {char: f"\\{char}" for char in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "`": "{`}",  # It would form ligatures.
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def escape(text: str) -> str:
    # At the start of a row, [ and * would be read as arguments of the \\ before it.
    return re.sub(r"^(?=\s*[\[*])", "{}", printable(text).translate(_ESCAPES))


def latex(table: Table) -> str:
    """A float where it fits on a page, else a longtable. A wide table is split by columns."""
    parts = list(table.parts(_CHARACTERS_ACROSS))
    caption = rf"\caption{{{escape(table.title)}}}\label{{tab:{table.name}}}"
    note = [rf"\par\smallskip\noindent {escape(table.note.strip())}\par"] if table.note else []
    small = r"\footnotesize\setlength{\tabcolsep}{4pt}"
    if (len(table.rows) + 2) * len(parts) <= _ROWS_ON_A_PAGE:
        body = "\n\\par\\medskip\n".join(_grid(table, part, "tabular") for part in parts)
        lines = [r"\begin{table}[htbp]", r"\centering", caption, small, body, *note, r"\end{table}"]
    else:
        grids = [_grid(table, part, "longtable", caption * (part is parts[0])) for part in parts]
        lines = [r"\begingroup", small, *grids, *note, r"\endgroup"]
    return "\n".join([r"% Needs \usepackage{array,booktabs,longtable}", *lines, ""])


def _grid(table: Table, columns: list[int], kind: str, caption: str = "") -> str:
    def line(entries: Sequence[str], numbers: bool = True) -> str:
        shown = (
            _number(entries[c]) if numbers and c >= table.keys else escape(entries[c])
            for c in columns
        )
        return " & ".join(shown) + r" \\"

    head = [r"\toprule", line(table.header, numbers=False), r"\midrule"]
    if kind == "longtable":
        first = [caption + r" \\", *head, r"\endfirsthead"] if caption else []
        head = [*first, *head, r"\endhead"]
    begin = rf"\begin{{{kind}}}{{{_alignments(table, columns)}}}"
    return "\n".join([begin, *head, *map(line, table.rows), r"\bottomrule", rf"\end{{{kind}}}"])


def _alignments(table: Table, columns: list[int]) -> str:
    """Long names wrap where the table would be too wide, and share the room that is left."""
    sizes = {column: table.sizes[column] for column in columns}
    excess = sum(sizes.values()) - _CHARACTERS_ACROSS
    long = [c for c in range(table.keys) if excess > 0 and sizes[c] > _LONG_NAME]
    room = (sum(sizes[c] for c in long) - excess) / max(len(long), 1)
    return "".join(
        _wrapped(table, c, room) if c in long else "l" if c < table.keys else "r" for c in columns
    )


def _wrapped(table: Table, column: int, characters: float) -> str:
    longest_word = max(len(word) for row in table.rows for word in row[column].split(" "))
    share = max(0.85 * characters, longest_word) / _CHARACTERS_ACROSS  # Letters outsize digits.
    return rf">{{\raggedright\arraybackslash}}p{{{share:.2f}\linewidth}}"


def _number(text: str) -> str:
    return "--" if text == ABSENT else with_minus(escape(text), "$-$")

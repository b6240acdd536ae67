"""Tables as LaTeX. They need the packages booktabs and longtable."""

import re
from collections.abc import Sequence

from distmark.report.table import Table
from distmark.report.text import ABSENT, printable

_CHARACTERS_ACROSS = 98
"""What fits across a page with one-inch margins in \\footnotesize."""
_ROWS_ON_A_PAGE = 40
_LONG_NAME = 32
_ESCAPES = str.maketrans(
    {char: f"\\{char}" for char in "&%$#_{}"}
    # Bare, these would be read as arguments of the \\ before them, or form ligatures.
    | {char: f"{{{char}}}" for char in "[]*`"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def escape(text: str) -> str:
    return printable(text).translate(_ESCAPES)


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
    return "\n".join([r"% Needs \usepackage{booktabs,longtable}", *lines, ""])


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
    begin = rf"\begin{{{kind}}}{{{''.join(_alignment(table, column) for column in columns)}}}"
    return "\n".join([begin, *head, *map(line, table.rows), r"\bottomrule", rf"\end{{{kind}}}"])


def _alignment(table: Table, column: int) -> str:
    if column >= table.keys:
        return "r"
    is_long = any(len(row[column]) > _LONG_NAME for row in table.rows)
    return r"p{0.27\linewidth}" if is_long else "l"


def _number(text: str) -> str:
    return (
        "--"
        if text == ABSENT
        else re.sub(r"(?<!e)-", "$-$", escape(text).replace("{[}", "[").replace("{]}", "]"))
    )

"""A figure made for a printed page: its size, its fonts and its files."""

import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import matplotlib.style
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager

from distmark.report.text import printable

WIDTH = 6.3
"""Inches: the text width of most papers, so that a figure goes in unscaled."""
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777", "#332288")
"""Mostly Okabe and Ito's, which colour-blind readers can tell apart."""

_FONTS_FOR_OTHER_SCRIPTS = (
    "Noto Sans CJK JP",
    "Noto Sans Thai",
    "Arial Unicode MS",
    "Microsoft YaHei",
    "Malgun Gothic",
)
_STYLE = {
    "text.parse_math": False,  # A name with two dollar signs is no formula.
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "grid.color": "#e4e4e4",
    "grid.linewidth": 0.5,
    "legend.frameon": False,
    "legend.handlelength": 2.4,
    "legend.columnspacing": 1.4,
    "figure.constrained_layout.wspace": 0.05,
    "lines.linewidth": 1.3,
    "lines.markersize": 2.8,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
    "svg.hashsalt": "distmark",
}
_FONT_LIST = re.compile(rb"'STIXGeneral'(, '[\w ]+')+(?=[;\"])")
_WEB_FONTS = b"'Times New Roman', Times, 'Liberation Serif', serif"
"""Few browsers have STIX, and these share its widths."""
_NO_DATE = {
    "pdf": {"CreationDate": None},
    "svg": dict.fromkeys(("Date", "Creator", "Type", "Format")),
}


@cache
def _fonts() -> list[str]:
    installed = {font.name for font in fontManager.ttflist}
    others = [name for name in _FONTS_FOR_OTHER_SCRIPTS if name in installed]
    # The first two come with matplotlib.
    return ["STIXGeneral", "DejaVu Sans", *others]


@contextmanager
def _styled() -> Iterator[None]:
    """Neither takes from the user's matplotlib settings nor changes them."""
    with matplotlib.style.context(["default", _STYLE | {"font.family": _fonts()}]):
        yield


class PaperFigure(Figure):
    """Keeps its style when it is saved, and shows in a notebook without pyplot."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with _styled():
            super().savefig(*args, **kwargs)

    def fix_layout(self) -> None:
        """Lay the figure out now, and not again each time that it is saved."""
        if engine := self.get_layout_engine():
            with _styled():
                engine.execute(self)
                self.set_layout_engine(None)

    def content(self, kind: str, browser_fonts: bool = False) -> bytes:
        """As "pdf" or "svg". The same figure always gives the same bytes.

        An SVG holds its letters as outlines, since a browser's wider font would overrun the layout.
        `browser_fonts` accepts that risk, for a script that no font here has.
        """
        file = io.BytesIO()
        with _styled(), matplotlib.rc_context({"svg.fonttype": "none"} if browser_fonts else {}):
            super().savefig(file, format=kind, metadata=_NO_DATE[kind])
        return _FONT_LIST.sub(_WEB_FONTS, file.getvalue()) if browser_fonts else file.getvalue()

    def _repr_svg_(self) -> str:
        return self.content("svg").decode()


@dataclass(frozen=True, eq=False)
class Chart:
    """A figure that is not drawn yet. One without data is false."""

    name: str
    title: str
    note: str
    data: pd.DataFrame
    draw: Callable[[Figure, pd.DataFrame], None]

    def figure(self) -> PaperFigure:
        with _styled():
            figure = PaperFigure(figsize=(WIDTH, 3.2), layout="constrained")
            self.draw(figure, self.data)
        return figure

    def __bool__(self) -> bool:
        return not self.data.empty


def label(name: object, longest: int = 30) -> str:
    """A long name loses its middle, since names often differ only at the end."""
    text = printable(name)
    if len(text) > longest:
        text = f"{text[: longest - 9]}\N{HORIZONTAL ELLIPSIS}{text[-8:]}"
    return f" {text}" if text.startswith("_") else text  # A legend would leave it out.

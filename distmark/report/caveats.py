"""A run's warnings, each said once."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from distmark.report.findings import Findings
from distmark.report.text import counted, some_of

STATUS_MEANINGS = {
    "ok": "one admissible solution",
    "ambiguous": "several admissible solutions; the chosen one enters the aggregates",
    "no_root": "no exact solution; the nearest miss enters the aggregates",
    "inadmissible": "the solution makes no economic sense; no markups",
    "too_small": "too few firms or rows; no markups",
    "failed": "the estimator stopped; no markups",
}
_NUMBER = re.compile(r"(?<![\w.'\[])(-?\d+(?:,\d{3})*(?:\.\d+)?)(?![\w'\]])")
_OF_MODEL = re.compile(r"Model '([^']*)': (.*)", re.DOTALL)


class _Warned(NamedTuple):
    cell: tuple[str, str, str]
    parts: list[str]
    """Words and numbers in turn."""


def run_warnings(warnings: Iterable[str]) -> list[str]:
    """The same warning for several models becomes one."""
    models: dict[str, list[str]] = defaultdict(list)
    for warning in dict.fromkeys(warnings):
        match = _OF_MODEL.fullmatch(warning)
        models[match[2] if match else warning] += [f"'{match[1]}'"] if match else []
    return [
        f"Model{'s' * (len(names) > 1)} {', '.join(names)}: {text}" if names else text
        for text, names in models.items()
    ]


def cell_warnings(findings: Findings) -> list[str]:
    """The commonest first. Warnings that differ only in their numbers become one, with ranges."""
    cells = findings.rows("cells")
    warned = cells[cells["warnings"].fillna("") != ""]
    alike: dict[tuple[str, ...], list[_Warned]] = defaultdict(list)
    columns = (warned[name].tolist() for name in ("model", "industry", "window", "warnings"))
    for model, industry, window, lines in zip(*columns, strict=True):
        for line in lines.split("\n"):
            parts = _NUMBER.split(line)
            alike[tuple(parts[::2])].append(_Warned((model, industry, window), parts))
    several = [cells[name].nunique() > 1 for name in ("model", "industry", "window")]
    return [
        _where([one.cell for one in group], len(cells), several) + _merged(group)
        for group in sorted(alike.values(), key=len, reverse=True)
    ]


def _where(cells: list[tuple[str, str, str]], total: int, several: list[bool]) -> str:
    if total == 1:
        return ""
    cells = list(dict.fromkeys(cells))
    if len(cells) == total:
        return f"All {total:,} cells: "
    places = (
        some_of(sorted(names))
        for names, say in zip(zip(*cells, strict=True), several, strict=True)
        if say
    )
    return f"{len(cells):,} of {counted(total, 'cell')} ({'; '.join(places)}): "


def _merged(group: list[_Warned]) -> str:
    return "".join(map(_span, zip(*(one.parts for one in group), strict=True)))


def _span(same_place: tuple[str, ...]) -> str:
    if len(set(same_place)) == 1:
        return same_place[0]
    ordered = sorted(set(same_place), key=lambda text: float(text.replace(",", "")))
    return f"{ordered[0]} to {ordered[-1]}"

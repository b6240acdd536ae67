"""A run's warnings, each said once."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from distmark.report.findings import Findings
from distmark.report.text import counted, some_of
from distmark.report.verdict.faults import FAULTS
from distmark.report.verdict.standing import cells_with_sales

_NUMBER = re.compile(r"(?<![\w.'\[])(-?\d+(?:,\d{3})*(?:\.\d+)?)(?![\w'\]])")
_OF_MODEL = re.compile(r"Model '([^']*)': (.*)", re.DOTALL)
_OF_SERIES = re.compile(
    r"Model '.*(aggregates cover less than|graded weak|status is `ambiguous`|"
    r"sets the harmonic markup|markup's lower limit far down)"
)
_GENERIC = "Identification is weak|fewer than the|too few for|gives no markups|no credible root"
ANSWERED = "|".join([_GENERIC, "More than one solution", *(fault.pattern for fault in FAULTS)])
_REMEDY = re.compile(r"(?<=\.) (Add|Try|Pool|Widen|Lower|Set|Impose|Estimate)\b.*")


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


def unanswered(findings: Findings, brief: bool) -> list[str]:
    """The warnings that the verdict does not stand for.

    Of those about cells, `brief` keeps the ones that concern most of the lead model's cells, or
    most of its sales.
    """
    warnings = findings.manifest.get("warnings") or []
    of_run = run_warnings(text for text in warnings if not _OF_SERIES.match(text))
    if not brief:
        return of_run + cell_warnings(findings, remedies=False)
    cells = cells_with_sales(findings, model=findings.lead)
    sales = cells.set_index(["model", "industry", "window"])["sales_share"].fillna(0).to_dict()
    groups = [
        group
        for group in _alike(cells, remedies=False)
        if max(len(group) / len(cells), sum(sales[one.cell] for one in group)) >= 0.5
        and not re.search(ANSWERED, "".join(group[0].parts))
    ]
    return of_run + _told(cells, groups)


def cell_warnings(findings: Findings, remedies: bool = True) -> list[str]:
    """The commonest first. Warnings that differ only in their numbers become one, with ranges.

    Without `remedies`, those of the commonest faults are left to the verdict, which knows the job.
    """
    cells = findings.rows("cells")
    return _told(cells, _alike(cells, remedies))


def _alike(cells: pd.DataFrame, remedies: bool) -> list[list[_Warned]]:
    warned = cells[cells["warnings"].fillna("") != ""]
    alike: dict[tuple[str, ...], list[_Warned]] = defaultdict(list)
    columns = (warned[name].tolist() for name in ("model", "industry", "window", "warnings"))
    for model, industry, window, lines in zip(*columns, strict=True):
        for line in lines.split("\n"):
            generic = not remedies and re.search(_GENERIC, line)
            parts = _NUMBER.split(_REMEDY.sub("", line) if generic else line)
            alike[tuple(parts[::2])].append(_Warned((model, industry, window), parts))
    return sorted(alike.values(), key=len, reverse=True)


def _told(cells: pd.DataFrame, groups: list[list[_Warned]]) -> list[str]:
    several = [cells[name].nunique() > 1 for name in ("model", "industry", "window")]
    return [
        _where([one.cell for one in group], len(cells), several) + _merged(group)
        for group in groups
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

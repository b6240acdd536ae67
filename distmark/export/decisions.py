"""The table of decisions: a row for each set of firms that a published figure could rest on."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from distmark.aggregate.run_reader import Source
from distmark.errors import DataError
from distmark.export import indicators, percentiles, pooled, sweeps
from distmark.export.cells import add_cells
from distmark.export.history import History
from distmark.export.population import Year, find_shards, read_table, read_year
from distmark.export.protect import Cell, Family, protect
from distmark.export.regressions import RegressionCheck
from distmark.results.load import ResultFolder
from distmark.spec.disclosure import DisclosureSpec

COLUMNS = {
    **dict.fromkeys(("model", "industry"), "str"),
    "year": "Int64",
    **dict.fromkeys(("part", "by", "label", "decision", "reason"), "str"),
    **dict.fromkeys(("firms", "units"), "Int64"),
    **dict.fromkeys(("top_percent", "rest_percent", "shown"), "float64"),
    "digits": "Int64",
}
PLACE = ["model", "industry", "year"]


def make_decisions(
    results: ResultFolder,
    source: Source,
    policy: DisclosureSpec,
    progress: Callable[[str, int, int], None],
    history: History | None = None,
) -> pd.DataFrame:
    """`history` tells what earlier exports published, and is told what this one does."""
    history, shards = history or History(), find_shards(results)
    wanted = percentiles.percentile_rows(read_table(results, "distribution"))
    has_indicators = len(read_table(results, "indicators", ["year"])) > 0
    frames, regressions, sweep = (
        [_typed([])],
        RegressionCheck(source),
        sweeps.Sweep(results, source),
    )
    years = sorted({*source.years.tolist(), *sweep.years})
    for done, number in enumerate(years, start=1):
        year = read_year(source, policy, number)
        economies = sweep.read(year)
        unpriced = add_cells(source, year)
        sweeps.add_cells(year, economies)
        others = indicators.families(source, shards, policy, number) if has_indicators else {}
        cells = _typed([c.record(number) for c in _decide(year, unpriced, others, history)])
        wholes, own = cleared(cells, "all"), wanted[wanted["year"] == number]
        blurred = percentiles.blur(year, own[among(own, wholes, PLACE)])
        regressions.see(year, set(wholes.loc[wholes["industry"].isna(), "model"]))
        frames += [cells, _typed([*blurred])]
        progress("check", done, len(years))
    decisions = pd.concat(frames, ignore_index=True)
    _check_counts(results, decisions)
    windows = _typed([*_of_windows(source, decisions)])
    rest = [*regressions.decisions(policy.min_firms), *sweep.unchecked()]
    rest += pooled.decisions(
        source, read_table(results, "cells"), cleared(windows, "window"), shards
    )
    return pd.concat([decisions, windows, _typed(rest)], ignore_index=True)


def _decide(
    year: Year, unpriced: list[Cell], others: dict[str, Family], history: History
) -> list[Cell]:
    """Markups come first. An industry that they withhold has no indicators either."""
    before, released = history.before(year.year), {}

    def settle(family: Family) -> None:
        if family.cells:
            theirs = [families[family.name] for families in before if family.name in families]
            released[family.name] = protect(family, theirs)

    settle(year.family)
    cells = [*year.family.cells, *unpriced]
    wholes = [cell for cell in cells if cell.part == "all"]
    closed = {(cell.model, cell.industry) for cell in wholes if not cell.published}
    shown = {cell.industry for cell in wholes if cell.published}
    closed |= {(None, industry) for _, industry in closed if industry not in shown}
    for name, family in others.items():
        indicators.close(family, closed)
        settle(family)
        if name == indicators.FIRMS:
            closed |= {(None, cell.industry) for cell in family.cells if not cell.published}
        cells += family.cells
    history.add(year.year, released, before)
    return cells


def cleared(decisions: pd.DataFrame, part: str) -> pd.DataFrame:
    return decisions[(decisions["part"] == part) & (decisions["decision"] == "published")]


def refused(decisions: pd.DataFrame, part: str) -> pd.DataFrame:
    return decisions[(decisions["part"] == part) & (decisions["decision"] != "published")]


def among(frame: pd.DataFrame, known: pd.DataFrame, on: list[str], **own: str) -> np.ndarray:
    """Whether each row matches one of `known`; nulls match. `own` names columns that differ."""
    codes = np.zeros(len(known) + len(frame), dtype=np.int64)
    for name in on if len(known) and len(frame) else ():
        (theirs, values), (ours, others) = (
            known[name].factorize(),
            frame[own.get(name, name)].factorize(),
        )
        numbers = {value: number for number, value in enumerate(values.tolist())}
        renumbered = np.array([*(numbers.get(value, -2) for value in others.tolist()), -1])
        column = np.concatenate([theirs, renumbered[ours]]) + 2
        codes = pd.factorize(codes * (len(values) + 2) + column)[0]
    return np.isin(codes[len(known) :], codes[: len(known)])


def _typed(records: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(records, columns=list(COLUMNS)).astype(COLUMNS)


def _of_windows(source: Source, decisions: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """An estimate is published with a year that it serves.

    Neighbouring rolling windows differ by single years, so none of those may break a rule.
    """
    wholes = decisions[decisions["part"] == "all"]
    decided = {tuple(row[:3]): row[3] for row in wholes[[*PLACE, "decision"]].values}
    for cell in source.cells:
        served = {decided.get((cell.model, cell.industry, year)) for year in cell.served}
        years = range(cell.first, cell.last + 1) if source.job.windows else ()
        decision, reason = "published", None
        if served <= {None}:
            decision, reason = "primary", "no firm has a result from it"
        elif "published" not in served:
            decision, reason = "secondary", "every year that it serves is withheld"
        elif any(decided.get((cell.model, cell.industry, year)) == "primary" for year in years):
            decision, reason = "secondary", "a year of the window breaks a rule"
        place = {"model": cell.model, "industry": cell.industry, "label": cell.window}
        for year in cell.served or [None]:
            yield place | {"year": year, "part": "window", "decision": decision, "reason": reason}


def _check_counts(results: ResultFolder, decisions: pd.DataFrame) -> None:
    """The decisions hold only if they are about the very firms that the tables were made from."""
    deciles = read_table(results, "size_deciles", [*PLACE, "decile", "firms"])
    deciles = deciles[deciles["industry"].isna()]
    for part, table in (
        ("all", read_table(results, "aggregates", [*PLACE, "firms"])),
        ("decile", deciles.assign(label=deciles["decile"].astype("str"))),
    ):
        on = [name for name in (*PLACE, "label", "firms") if name in table]
        if not among(table, decisions[decisions["part"] == part], on).all():
            raise DataError(
                f"The tables in {results.path} do not match its firm-level results, so nothing "
                "was exported. Run the job into a new folder."
            )

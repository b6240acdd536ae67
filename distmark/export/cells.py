"""The cells of a year's markups, each with its verdict and its place in the order of offers."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from distmark.aggregate.draws.sums import SIDES, Link
from distmark.aggregate.rows.distribution import size_deciles
from distmark.aggregate.run_reader import Source, split
from distmark.export.population import LINKS, Year, groups_of
from distmark.export.protect import Cell

MAX_GROUPS = 1000
"""A column with more labels in a year is more likely an id than a grouping, and stays in whole."""
STAYERS = ("survivors", "non_survivors")


class Division(NamedTuple):
    """A way to divide a model's firms, economy-wide and in each industry."""

    part: str
    by: str | None
    codes: np.ndarray
    """(members,) positions in `labels`."""
    labels: Sequence[str | None]


def add_cells(source: Source, year: Year) -> list[Cell]:
    """Put the cells with markups into the year's family. Returns those of the other models."""
    unpriced: list[Cell] = []
    for rank, (model, members) in enumerate(year.members.items()):
        divisions = [*_divisions(source, year, model)]
        cells = _cells(year, model, rank, divisions)
        if model in source.priced_models:
            year.family.cells += cells
            for codes in (members.industry, *(division.codes for division in divisions[1:])):
                year.family.divisions.append((model, members.rows, codes))
        else:
            unpriced += cells
    return unpriced


def _divisions(source: Source, year: Year, model: str) -> Iterator[Division]:
    """The whole first, then the divisions in the order in which they are worth publishing."""
    members = year.members[model]
    yield Division("all", None, np.zeros_like(members.rows), [None])
    if model not in source.priced_models:
        return
    for column in source.job.aggregates.by:
        codes, labels = groups_of(members, column)
        if len(labels) <= MAX_GROUPS:
            yield Division("group", column, codes, labels)
    ends = {"before": source.years[0], "after": source.years[-1]}
    links = {side: members.columns[f"_{side}"] for side in SIDES if year.year != ends[side]}
    for side, codes in links.items():
        yield Division("survival", side, (codes != Link.SURVIVOR).astype(np.int64), STAYERS)
    yield Division("decile", None, size_deciles(members.columns), [*map(str, range(1, 11))])
    for side, codes in links.items():
        yield Division("link", side, codes, LINKS)


def _cells(year: Year, model: str, rank: int, divisions: list[Division]) -> Iterator[Cell]:
    members = year.members[model]
    scopes: list[tuple[str | None, np.ndarray]] = [(None, np.arange(len(members.rows)))]
    scopes += [(year.industries[code], own) for code, own in split(members.industry)]
    for place, (part, by, codes, labels) in enumerate(divisions):
        for industry, own in scopes[:1] if part == "decile" else scopes:
            for code, inside in split(codes[own]):
                if part == "link" and code == Link.SURVIVOR:
                    continue  # They are a cell of the division by survival.
                rows = members.rows[own[inside]]
                size = year.rules.sizes[0, rows].sum()
                if part == "all":
                    priority: tuple[Any, ...] = (0, industry is not None, rank, -size)
                else:
                    # Small industries first: the economy's pivots lie in the large ones, and the
                    # form stays sparse until those are reached.
                    priority = (1, 0 if industry is None else len(own), rank, place, -size)
                verdict = year.rules.judge(rows)
                yield Cell(model, industry, part, by, labels[code], rows, verdict, priority)

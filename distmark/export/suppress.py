"""Which of a year's cells are published: primary rules first, then one cell after another."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from distmark.aggregate.draws.sums import SIDES, Link
from distmark.aggregate.rows.distribution import percentiles
from distmark.aggregate.run_reader import Source
from distmark.export.atoms import Atoms
from distmark.export.population import LINKS, Members, Year, groups_of, split
from distmark.export.recovery import Knowledge
from distmark.export.rules import Verdict

MAX_GROUPS = 1000
"""A column with more labels in a year is more likely an id than a grouping, and stays in whole."""
STAYERS = ("survivors", "non_survivors")
WITHIN_WITHHELD = "lies in a withheld cell"


class Division(NamedTuple):
    """A way to divide a model's firms, economy-wide and in each industry."""

    part: str
    by: str | None
    codes: np.ndarray
    """(members,) positions in `labels`."""
    labels: Sequence[str | None]


@dataclass
class Cell:
    model: str
    industry: str | None
    part: str
    by: str | None
    label: str | None
    rows: np.ndarray
    verdict: Verdict
    priority: tuple[Any, ...]
    secondary: str | None = None

    @property
    def published(self) -> bool:
        return not (self.verdict.broken or self.secondary)

    def record(self, year: int) -> dict[str, Any]:
        """The cell's row in the table of decisions."""
        place = {name: getattr(self, name) for name in ("model", "industry", "part", "by", "label")}
        figures = {"year": year, "firms": len(self.rows), **self.verdict._asdict()}
        broken = ", ".join(figures.pop("broken"))
        decision = "published" if self.published else "primary" if broken else "secondary"
        return place | figures | {"decision": decision, "reason": broken or self.secondary}


def decide(source: Source, year: Year) -> list[Cell]:
    """Every cell of the year, each published or withheld."""
    priced = [model for model in year.members if model in source.priced_models]
    divisions = {model: [*_divisions(source, year, model)] for model in year.members}
    cells = {
        model: [*_cells(year, model, rank, divisions[model])]
        for rank, model in enumerate(year.members)
    }
    together = [priced] if year.rules.policy.across_models else [[model] for model in priced]
    for models in filter(None, together):
        partitions = [
            _spread(year, year.members[model], codes)
            for model in models
            for codes in (year.members[model].industry, *(d.codes for d in divisions[model][1:]))
        ]
        _protect([cell for model in models for cell in cells[model]], Atoms(year.rules, partitions))
    return [cell for own in cells.values() for cell in own]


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
    revenue, weight = members.columns["revenue"], members.columns["weight"]
    order = np.argsort(revenue)
    limits = percentiles(revenue[order], weight[order], range(10, 100, 10))
    yield Division("decile", None, np.searchsorted(limits, revenue), [*map(str, range(1, 11))])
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


def _spread(year: Year, members: Members, codes: np.ndarray) -> np.ndarray:
    """Codes for all the year's firms: -1 for those that are no members."""
    spread = np.full(len(year.rules.unit), -1)
    spread[members.rows] = codes
    return spread


def _protect(cells: list[Cell], atoms: Atoms) -> None:
    """Withhold each cell that, with those before it, would reveal what the rules protect."""
    knowledge = Knowledge(atoms)

    def atoms_of(cell: Cell) -> list[int]:
        return np.unique(atoms.of_row[cell.rows]).tolist()

    for cell in cells:
        if cell.verdict.broken:
            knowledge.withhold(atoms_of(cell))
    passing = sorted((cell for cell in cells if cell.published), key=lambda cell: cell.priority)
    for _, stage in groupby(passing, lambda cell: cell.part == "all"):
        offers = [(cell, atoms_of(cell)) for cell in stage]
        closed = {(c.model, c.industry) for c in cells if c.part == "all" and not c.published}
        wanted = {tuple(own) for cell, own in offers if (cell.model, cell.industry) not in closed}
        for cell, own in offers:
            if (cell.model, cell.industry) in closed:
                cell.secondary = WITHIN_WITHHELD
                if tuple(own) not in wanted:  # The same firms may be another model's open cell.
                    knowledge.withhold(own)
        for cell, own in offers:
            cell.secondary = cell.secondary or knowledge.publish(own)

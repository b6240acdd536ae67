"""The firms behind the tables, read one year at a time."""

import posixpath
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from distmark.aggregate.draws.sums import SIDES, Link, group_codes
from distmark.aggregate.run_reader import Rows, Section, Source, carried, stack, take
from distmark.errors import DataError, DistmarkError
from distmark.export.firms import REVENUE, owner_hashes
from distmark.export.protect import Family
from distmark.export.rules import Rules
from distmark.panel.periods import numbered
from distmark.panel.read.files import resolve
from distmark.panel.shard.layout import Shards, open_shards
from distmark.results.batch import CellKey
from distmark.results.folder import markups_file
from distmark.results.load import ResultFolder
from distmark.results.schemas import SWEEP_TABLES, TABLES
from distmark.spec.aggregates import ESTIMATED
from distmark.spec.disclosure import DisclosureSpec
from distmark.storage import absolute

MARKUPS = "markups"
"""The family of all cells with a markup."""
LINKS = (*(link.name.lower() for link in Link), "unestimated")
"""The classes into which a decomposition of a change divides each of its two years."""
_OPTIONAL = SWEEP_TABLES | {"indicators": TABLES["indicators"]}


@dataclass(frozen=True)
class Members:
    """The firms behind one model's statistics in one year. Arrays are (members,)."""

    rows: np.ndarray
    """Their positions among the year's firms."""
    industry: np.ndarray
    """Positions in `Year.industries`."""
    columns: Rows
    """As in a `Section`, but `_before` and `_after` are positions in `LINKS`."""


@dataclass(frozen=True)
class Year:
    year: int
    industries: list[str]
    family: Family
    members: dict[str, Members]
    """For each model that has any."""

    @cached_property
    def rules(self) -> Rules:
        """To be asked for once the specifications' firms have joined the family."""
        return self.family.firms.rules(self.family.policy)


def read_table(results: ResultFolder, name: str, columns: list[str] | None = None) -> pd.DataFrame:
    """A table of the run, with its periods as numbers. An older run lacks some, which are empty."""
    if name not in results.tables and name in _OPTIONAL:
        return _OPTIONAL[name].empty_table().to_pandas()
    return numbered(results.table(name, columns), results.job.panel.step)


def open_source(results: ResultFolder) -> Source:
    """The run as the aggregation saw it, so that both agree on which firms are in a cell."""
    sales: dict[str, dict[int, float]] = defaultdict(dict)
    coverage = read_table(results, "coverage", ["industry", "year", "sales"]).dropna(
        subset="industry"
    )
    for industry, year, amount in coverage.itertuples(index=False):
        sales[industry][year] = amount
    cells, step = [], results.job.panel.step
    for place in read_table(
        results, "cells", ["model", "industry", "first_year", "last_year"]
    ).values:
        model, industry, first, last = place
        file = markups_file(results.path, CellKey(model, industry, first, last, ()))
        try:
            with file.open("rb") as stream:
                stored = pq.ParquetFile(stream).read(["year"])
        except (FileNotFoundError, ValueError):
            raise DataError(
                f"{file} is missing or damaged, and the export needs every firm-level result. "
                "Run the job again into that folder."
            ) from None
        years = numbered(stored, step)["year"].unique().to_pylist()
        cells.append(CellKey(model, industry, first, last, tuple(sorted(years))))
    return Source(results.job, results.path, cells, dict(sales))


def find_shards(results: ResultFolder) -> Shards | None:
    """The prepared panel, if it is still where the run read it and as it was."""
    with suppress(DistmarkError, OSError):
        if inside := results.manifest.get("shards"):
            path = absolute(results.path)
            folder = path.with_segments(posixpath.normpath(f"{path.path}/{inside}"))
        else:
            folder = resolve(results.job.panel.path, "panel")
        shards = open_shards(folder)
        if shards.fingerprint == results.manifest.get("fingerprint"):
            return shards
    return None


def read_year(source: Source, policy: DisclosureSpec, year: int) -> Year:
    regressions = source.job.aggregates.regressions.values()
    regressed = [variable.column for spec in regressions for variable in spec.variables]
    columns = [*map(variable_column, regressed), *map(carried, source.job.aggregates.by)]
    family = Family(MARKUPS, policy)
    found = {
        model: add_members(family, source, model, year, columns) for model in source.job.models
    }
    members = {name: own for name, own in found.items() if own}
    return Year(year, source.industries_in(year), family, members)


def add_members(
    family: Family,
    source: Source,
    model: str,
    year: int,
    columns: Sequence[str] = (),
    links: bool = True,
) -> Members | None:
    """Number a model's firms among the family's, since its cells can be taken from the others'."""
    policy, spec = family.policy, source.job.models[model]
    sides = list(SIDES) if links else []
    columns = [
        *columns,
        "elasticity",
        *(f"_{side}" for side in sides),
        *map(carried, policy.columns),
    ]
    if not (sections := source.sections(model, year, columns)):
        return None
    rows = _member_rows(source, sections, sides)
    if not len(rows["_key"]):
        return None
    owners = owner_hashes(rows[carried(policy.enterprise)] if policy.enterprise else None)
    spent = tuple(spec.spending.get(name) for name in spec.flexible)
    places = family.firms.add(rows["_key"], owners, {REVENUE: rows["sales"], spent: rows["cost"]})
    return Members(places, rows["industry"], rows)


def variable_column(name: str) -> str:
    """What a regression's variable is called in `Members.columns`."""
    return name if name in ESTIMATED else carried(name)


def _member_rows(source: Source, sections: Sequence[Section], sides: Sequence[str]) -> Rows:
    """The firms in the aggregates or, for a model without markups, those with an estimate."""
    parts = []
    for position, section in enumerate(sections):
        if section.model in source.priced_models:
            rows = section.kept | {f"_{side}": _links(source, section, side) for side in sides}
        else:
            rows = take(section.rows, np.isfinite(section.rows["elasticity"]))
        parts.append(rows | {"industry": np.full(len(rows["_key"]), position)})
    return stack(parts)


def _links(source: Source, section: Section, side: str) -> np.ndarray:
    """A survivor whose markup in the other year stays out of the aggregates is no survivor."""
    rows, industry, year = section.kept, str(section.industry), section.year + SIDES[side]
    links = rows[f"_{side}"].astype(np.int64)
    if (linked := links == Link.SURVIVOR).any():
        there = source.section(section.model, industry, year, ()).kept["_key"]
        broken = linked & ~pd.Index(rows["_key"]).isin(there)
        links[broken] = Link.GAP if len(there) else LINKS.index("unestimated")
    return links


def groups_of(members: Members, column: str) -> tuple[np.ndarray, list[str]]:
    return group_codes(pd.Series(members.columns[carried(column)]))

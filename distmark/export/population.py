"""The firms behind the tables, read one year at a time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from distmark.aggregate.draws.sums import SIDES, Link, group_codes
from distmark.aggregate.run_reader import Rows, Section, Source, carried, stack
from distmark.errors import DataError
from distmark.export.rules import Rules
from distmark.panel.periods import numbered
from distmark.results.batch import CellKey
from distmark.results.folder import markups_file
from distmark.results.load import ResultFolder
from distmark.spec.aggregates import ESTIMATED
from distmark.spec.disclosure import DisclosureSpec

LINKS = (*(link.name.lower() for link in Link), "unestimated")
"""The classes into which a decomposition of a change divides each of its two years."""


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
    rules: Rules
    members: dict[str, Members]
    """For each model that has any."""


def read_table(results: ResultFolder, name: str, columns: list[str] | None = None) -> pd.DataFrame:
    """A table of the run, with its periods as numbers."""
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


def read_years(source: Source, policy: DisclosureSpec) -> Iterator[Year]:
    regressions = source.job.aggregates.regressions.values()
    regressed = [variable.column for spec in regressions for variable in spec.variables]
    columns = ["elasticity", *(f"_{side}" for side in SIDES), *map(variable_column, regressed)]
    columns += map(carried, (*source.job.aggregates.by, *policy.columns))
    for year in source.years.tolist():
        sections = {model: source.sections(model, year, columns) for model in source.job.models}
        industries = [str(section.industry) for section in next(iter(sections.values()))]
        found = {model: _member_rows(source, own) for model, own in sections.items()}
        del sections
        if found := {model: rows for model, rows in found.items() if len(rows["_key"])}:
            yield _join(source, policy, year, industries, found)


def variable_column(name: str) -> str:
    """What a regression's variable is called in `Members.columns`."""
    return name if name in ESTIMATED else carried(name)


def _member_rows(source: Source, sections: Sequence[Section]) -> Rows:
    """The firms in the aggregates or, for a model without markups, those with an estimate."""
    parts = []
    for position, section in enumerate(sections):
        if section.model in source.priced_models:
            rows = section.kept | {f"_{side}": _links(source, section, side) for side in SIDES}
        else:
            estimated = np.isfinite(section.rows["elasticity"])
            rows = {name: values[estimated] for name, values in section.rows.items()}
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


def _join(
    source: Source, policy: DisclosureSpec, year: int, industries: list[str], found: dict[str, Rows]
) -> Year:
    """Number the firms of all models alike, since one model's cell can be taken from another's."""
    keys = pd.Index(np.concatenate([rows["_key"] for rows in found.values()])).unique()
    members = {
        model: Members(keys.get_indexer(rows["_key"]), rows["industry"], rows)
        for model, rows in found.items()
    }
    sizes: dict[object, np.ndarray] = defaultdict(lambda: np.zeros(len(keys)))
    for model, own in members.items():
        spec = source.job.models[model]
        spent = tuple(spec.spending.get(name) for name in spec.flexible)
        for measure, column in (("revenue", "sales"), (spent, "cost")):
            sizes[measure][own.rows] = np.nan_to_num(own.columns[column])
    unit = np.arange(len(keys))
    if policy.enterprise:
        owners = np.concatenate([rows[carried(policy.enterprise)] for rows in found.values()])
        codes = pd.factorize(owners)[0]
        rows = np.concatenate([own.rows for own in members.values()])
        unit[rows[codes >= 0]] = len(keys) + codes[codes >= 0]  # A firm without one stands alone.
    return Year(year, industries, Rules(policy, unit, np.stack(list(sizes.values()))), members)


def groups_of(members: Members, column: str) -> tuple[np.ndarray, list[str]]:
    return group_codes(pd.Series(members.columns[carried(column)]))


def split(codes: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each code, with the positions that hold it."""
    order = np.argsort(codes, kind="stable")
    for positions in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
        yield int(codes[positions[0]]), positions

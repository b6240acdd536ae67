"""What the tasks need to know of a run, and how they read its firm-level rows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from upath import UPath

from distmark.aggregate.trimming import screen
from distmark.kernels.device import pieces
from distmark.kernels.weights import firm_counts
from distmark.panel.periods import period_value
from distmark.results.batch import CellKey
from distmark.results.folder import markups_file
from distmark.results.schemas import stored_name
from distmark.spec.job import Job
from distmark.storage import is_local

Rows = dict[str, np.ndarray]
"""Columns of firm-level rows."""

FEW_FIRMS = 10
"""Draws of fewer firms than this differ too little to give an interval."""

_ALWAYS = ("_key", "markup", "revenue", "spending", "weight")
_CARRIED = "carried:"
_COUNTS_AT_ONCE = 2**18


def carried(column: str) -> str:
    """What a column of the panel is called in `Rows`, where names such as `sales` are taken."""
    return _CARRIED + column


@dataclass(frozen=True)
class Section:
    """One model's firms in one year: those of one industry, or all where `industry` is None.

    Beside the file's columns, `rows` has `kept` (the row enters aggregates), `used` (its markup
    there, after winsorizing), `flagged` (its cell is not `ok`), and the survey-weighted
    `sales` and `cost`.
    """

    model: str
    industry: str | None
    year: int
    status: str | None
    panel_sales: float
    rows: Rows

    @property
    def place(self) -> dict[str, str | int | None]:
        return {"model": self.model, "industry": self.industry, "year": self.year}

    @cached_property
    def kept(self) -> Rows:
        kept = self.rows["kept"]
        return self.rows if kept.all() else take(self.rows, kept)


@dataclass(frozen=True)
class Source:
    """A finished run's cells. It is small, and travels with every task."""

    job: Job
    out: UPath
    cells: Sequence[CellKey]
    panel_sales: dict[str, dict[int, float]]
    """For each industry and year with rows in the shards, their survey-weighted revenue."""

    @cached_property
    def years(self) -> np.ndarray:
        return np.array(sorted(set().union(*self.panel_sales.values())), dtype=np.int64)

    @cached_property
    def years_with_sales(self) -> np.ndarray:
        found = {year for own in self.panel_sales.values() for year in own if own[year] > 0}
        return np.array(sorted(found), dtype=np.int64)

    @cached_property
    def positions(self) -> dict[str, int]:
        return {industry: position for position, industry in enumerate(self.panel_sales)}

    @cached_property
    def priced_models(self) -> list[str]:
        """The models that have what it takes to turn elasticities into markups."""
        revenue = self.job.panel.revenue
        return [name for name, model in self.job.models.items() if revenue and model.spending]

    @cached_property
    def serving(self) -> dict[tuple[str, str, int], CellKey]:
        """The cell that gives a model's markups in an industry and year."""
        return {(c.model, c.industry, year): c for c in self.cells for year in c.served}

    def resample(self, keys: np.ndarray, values: Any) -> np.ndarray:
        """The (..., 1 + draws) sums of (..., firms) values under each draw's firm counts.

        Draw 0 is the sample itself. `values` may be a sparse matrix.
        """
        bootstrap, shape = self.job.bootstrap, values.shape[:-1]
        draws, flat = range(1, 1 + bootstrap.draws), values.reshape((math.prod(shape), len(keys)))
        total = np.zeros((flat.shape[0], 1 + len(draws)))
        total[:, 0] = flat.sum(axis=1)
        for firms in pieces(0, len(keys), _COUNTS_AT_ONCE // len(draws)) if draws else ():
            counts = firm_counts(keys[firms], bootstrap.seed, draws).T
            total[:, 1:] += flat[:, firms] @ np.ascontiguousarray(counts).astype(float)
        return total.reshape(*shape, 1 + len(draws))

    def industries_in(self, year: int) -> list[str]:
        """Those that the panel has in this year."""
        return [industry for industry, sales in self.panel_sales.items() if year in sales]

    def sections(self, model: str, year: int, columns: Sequence[str]) -> list[Section]:
        """One for each of `industries_in` the year."""
        return [self.section(model, name, year, columns) for name in self.industries_in(year)]

    def section(self, model: str, industry: str, year: int, columns: Sequence[str]) -> Section:
        names, found = list(dict.fromkeys((*_ALWAYS, *columns))), None
        if cell := self.serving.get((model, industry, year)):
            found = dict(_read_years(markups_file(self.out, cell), [year], names)).get(year)
        nobody = {name: np.empty(0) for name in names}, None
        return self._section(model, industry, year, *(found or nobody))

    def served(self, cell: CellKey, columns: Sequence[str]) -> Iterator[Section]:
        """One for each of the cell's years that has rows, from one opening of its file."""
        names = list(dict.fromkeys((*_ALWAYS, *columns)))
        for year, found in _read_years(markups_file(self.out, cell), cell.served, names):
            yield self._section(cell.model, cell.industry, year, *found)

    def _section(
        self, model: str, industry: str, year: int, rows: Rows, status: str | None
    ) -> Section:
        screened, markup = screen(rows["markup"], self.job.prepare), rows["markup"]
        rows |= {
            "kept": screened.eligible & (markup > 0),
            "used": np.clip(markup, *screened.bounds) if screened.bounds else markup,
            "flagged": np.full(len(markup), status != "ok"),
            "sales": rows["weight"] * rows["revenue"],
            "cost": rows["weight"] * rows["spending"],
        }
        return Section(model, industry, year, status, self.panel_sales[industry][year], rows)


def whole_economy(sections: Sequence[Section]) -> Section:
    first = sections[0]
    rows = stack([section.rows for section in sections])
    return Section(first.model, None, first.year, None, sum(s.panel_sales for s in sections), rows)


def take(rows: Rows, which: np.ndarray) -> Rows:
    """The rows that a mask or positions select."""
    return {name: values[which] for name, values in rows.items()}


def split(codes: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each code, with the positions that hold it."""
    order = np.argsort(codes, kind="stable")
    distinct, starts = np.unique(codes[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts)[1:], strict=True)


def stack(parts: Sequence[Rows]) -> Rows:
    """One after another. Parts without rows are skipped, since their types may differ."""
    filled = [part for part in parts if len(part["_key"])] or parts[:1]
    if len(filled) == 1:
        return filled[0]
    return {name: np.concatenate([part[name] for part in filled]) for name in filled[0]}


def consecutive(key: np.ndarray, year: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The earlier and the later row of each firm's adjacent years, in rows sorted by year."""
    order = np.argsort(key, kind="stable")  # By firm, and within it by year.
    earlier, later = order[:-1], order[1:]
    adjacent = (key[earlier] == key[later]) & (year[earlier] + 1 == year[later])
    return earlier[adjacent], later[adjacent]


def look_up(keys: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The `values` of the firms `keys` among the firms `known`; NaN for the others."""
    position = pd.Index(known.astype(np.uint64)).get_indexer(keys.astype(np.uint64))
    return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])[position]


def _read_years(
    file: UPath, years: Sequence[int], columns: list[str]
) -> Iterator[tuple[int, tuple[Rows, str]]]:
    """Each of these years that has rows, which are one row group, with them and their status.

    A column that the file lacks, as one of an earlier format may, is NaN.
    """
    with pa.OSFile(file.path) if is_local(file) else file.open("rb") as stream:
        parquet = pq.ParquetFile(stream, read_dictionary=["status"], pre_buffer=False)
        stored = parquet.schema.names
        names = {
            name: stored_name(name[len(_CARRIED) :], stored) if name.startswith(_CARRIED) else name
            for name in columns
        }
        wanted = list({*names.values(), "status"}.intersection(stored))
        left, metadata = {period_value(year): year for year in years}, parquet.metadata
        for group in range(metadata.num_row_groups):
            span = metadata.row_group(group).column(stored.index("year")).statistics
            if span and span.min in left:
                table = parquet.read_row_group(group, wanted, use_threads=False)
                lacking = np.full(len(table), np.nan)
                rows = {
                    name: table[column].to_numpy() if column in wanted else lacking
                    for name, column in names.items()
                }
                yield left.pop(span.min), (rows, table["status"][0].as_py())
            if not left:
                return

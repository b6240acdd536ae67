"""The tasks that compute the indicators. Each holds one shard file at a time."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from upath import UPath

from distmark.aggregate.indicators import productivity, profits, structure
from distmark.aggregate.indicators.ratios import Found, Ratios, add_rows, add_up
from distmark.aggregate.rows.diagnostics import elasticity_columns, input_columns
from distmark.aggregate.run_reader import Rows, Section, Source, take
from distmark.aggregate.tables import Pieces, Sheets
from distmark.panel.sample import log_values
from distmark.panel.shard.shards import Industry, read_industry
from distmark.results.batch import Batch, CellKey
from distmark.results.checkpoints import load_cell
from distmark.spec.methods.model import ModelSpec

_SHARD_COLUMNS = ("_key", "_weight", "_revenue", "_first_year", "_last_year")


def of_industries(
    source: Source, folder: UPath, industries: Sequence[Industry]
) -> tuple[Pieces, Ratios]:
    """These industries' rows, and what they add to the economy's. `folder` holds the shards."""
    sheets, economy = Sheets(), Ratios()
    with np.errstate(all="ignore"):  # A ratio of no firms is 0/0, and makes no row.
        for industry in industries:
            ratios = _of_industry(source, folder, industry)
            add_rows(sheets, industry.name, ratios, source.job.bootstrap.level)
            economy = add_up(economy, ratios)
    return sheets.pieces(), economy


def of_economy(source: Source, total: Ratios) -> Pieces:
    sheets = Sheets()
    with np.errstate(all="ignore"):
        add_rows(sheets, None, productivity.chained(total), source.job.bootstrap.level)
    return sheets.pieces()


def _of_industry(source: Source, folder: UPath, industry: Industry) -> Ratios:
    job, leaders, ratios, moves = source.job, structure.Leaders("sales"), Ratios(), Ratios()
    models = [_Model(source, name, industry.name) for name in job.models]
    costs = profits.cost_columns(job)
    quantities = [name for model in job.models.values() for name in _quantities(model)]
    columns = ["_year", *_SHARD_COLUMNS, *costs, *quantities]
    for file in industry.files:
        rows = read_industry(folder, industry, file.years[0], file.years[-1], columns)
        if not (sold := rows["_revenue"].to_numpy() > 0).all():
            rows = rows[sold]
        if rows.empty:
            continue
        has_costs = costs and all(pd.api.types.is_numeric_dtype(rows[name]) for name in costs)
        for year, frame in _years(rows):
            firms = {name: frame[name].to_numpy() for name in _SHARD_COLUMNS}
            firms |= {"weight": firms["_weight"], "revenue": firms["_revenue"]}
            found = structure.concentration(firms)
            found |= leaders.persistence(year, firms, firms["revenue"])
            found |= profits.accounting_profit(source, frame) if has_costs else {}
            own = {None: found} | {model.name: model.indicators(year, frame) for model in models}
            ratios |= {(m, year, name): v for m in own for name, v in own[m].items()}
        moves |= structure.turnover(source, rows)
    return ratios | moves  # In an order that does not depend on how the shards are cut.


def _years(rows: pd.DataFrame) -> Iterator[tuple[int, pd.DataFrame]]:
    years, starts = np.unique(rows["_year"].to_numpy(), return_index=True)
    for year, start, stop in zip(years.tolist(), starts, [*starts[1:], None], strict=True):
        yield year, rows.iloc[start:stop]


def _quantities(model: ModelSpec) -> tuple[str, ...]:
    """Output and the inputs; none where the model does without their levels."""
    names = (model.output, *model.inputs)
    return names if set(names) <= set(model.log_columns) else ()


class _Model:
    """One model's indicators in one industry, asked for year after year."""

    def __init__(self, source: Source, name: str, industry: str) -> None:
        self.source, self.name, self.industry = source, name, industry
        self.spec = source.job.models[name]
        self._leaders = structure.Leaders("markup")
        self._productivity = productivity.Productivity()
        self._batch: Batch | None = None
        self._sections = self._read()
        self._next = next(self._sections, None)

    def _read(self) -> Iterator[Section]:
        spec, own = self.spec, (self.name, self.industry)
        columns = ["productivity", "shock", *elasticity_columns(spec), *input_columns(spec)]
        for cell in sorted(c for c in self.source.cells if (c.model, c.industry) == own):
            yield from self.source.served(cell, columns)

    def indicators(self, year: int, frame: pd.DataFrame) -> Found:
        """`frame` holds the year's rows with revenue, sorted by key."""
        source, spec = self.source, self.spec
        while self._next and self._next.year < year:
            self._next = next(self._sections, None)
        if (section := self._next) is None or section.year != year:
            return {}
        cell, found = source.serving[self.name, self.industry, year], Found()
        if len((firms := section.kept)["_key"]):
            batch = self._draws(cell)
            found |= profits.profit_rate(firms, spec.inputs, batch, year)
            found |= self._leaders.persistence(year, firms, firms["used"])
            found |= profits.markdowns(source, firms, spec.flexible, batch)
        if now := self._with_quantities(year, cell, section.rows, frame):
            found |= self._productivity(now) | productivity.dispersion(now, spec.inputs)
        return found

    def _draws(self, cell: CellKey) -> Batch:
        if self._batch is None or self._batch.cell != cell:
            self._batch = load_cell(self.source.out, cell, self.source.job.bootstrap.draws)
        return self._batch

    def _with_quantities(
        self, year: int, cell: CellKey, rows: Rows, frame: pd.DataFrame
    ) -> productivity.Year | None:
        known = np.isfinite(rows["productivity"]) & (rows["revenue"] > 0)
        if not (names := _quantities(self.spec)) or not known.any():
            return None
        firms = rows if known.all() else take(rows, known)
        at = np.searchsorted(frame["_key"].to_numpy(), firms["_key"])
        logs = np.array([log_values(frame, name, self.source.job.panel)[at] for name in names])
        elasticities = np.array([firms[f"elasticity[{name}]"] for name in self.spec.inputs])
        output = logs[0] - firms["shock"]
        return productivity.Year(year, cell, firms, output, logs[1:], elasticities)

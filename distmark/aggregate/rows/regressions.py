"""The regressions that a job asks for: on markups, and Basu and Fernald's returns to scale."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from dask import delayed
from dask.delayed import Delayed
from upath import UPath

from distmark.aggregate.rows.fixed_effects import Design, Fit, Subset, regress
from distmark.aggregate.run_reader import Rows, Section, Source, carried, stack
from distmark.aggregate.tables import Pieces, Sheets
from distmark.panel.sample import level_values, log_values
from distmark.panel.shard.shards import Industry, Shards, read_industry
from distmark.results.folder import markups_file
from distmark.results.schemas import stored_name
from distmark.spec.aggregates import ESTIMATED, RegressionSpec, ReturnsToScaleSpec, Variable
from distmark.spec.panel import PanelSpec

Outcome = tuple[Pieces, list[str]]
"""Rows of a table, and warnings."""


def markup_regressions(
    source: Source, year_blocks: Sequence[Sequence[int]], partitions: int
) -> list[Delayed]:
    """A lazy `Outcome` for each regression and each model that has markups."""
    outcomes = []
    for name, spec in source.job.aggregates.regressions.items():
        if refusal := _refuse_text(source, name, [v.column for v in spec.variables]):
            outcomes.append(delayed(({}, refusal)))
            continue
        years = tuple(source.years.tolist()) if spec.year_effects else ()
        design = Design(spec.firm_effects, years, split_by=("industry",))
        for model in source.priced_models:
            blocks = [delayed(partial(_markup_rows, source, model, spec, b))() for b in year_blocks]
            fits = regress(blocks, design, partitions)
            outcomes.append(delayed(partial(_markup_table, source, name, model))(fits))
    return outcomes


def returns_to_scale(source: Source, shards: Shards, partitions: int) -> list[Delayed]:
    """One lazy `Outcome`, if the job asks for it."""
    spec = source.job.aggregates.returns_to_scale
    if spec is None:
        return []
    if refusal := _refuse_text(source, "returns_to_scale", spec.columns):
        return [delayed(({}, refusal))]
    read = partial(_growth_rows, spec, source.job.panel, shards.folder)
    blocks = [delayed(partial(read, *numbered))() for numbered in enumerate(shards.industries)]
    fits = regress(blocks, Design(False, (), split_by=("industry", "year")), partitions)
    return [delayed(partial(_returns_table, source))(fits)]


def _refuse_text(source: Source, name: str, columns: Sequence[str]) -> list[str]:
    """A warning where a variable is text. An error this late would cost the run its tables."""
    with markups_file(source.out, source.cells[0]).open("rb") as stream:
        schema = pq.read_schema(stream)
    for column in (column for column in columns if column not in ESTIMATED):
        if schema.field(stored_name(column, schema.names)).type in (pa.string(), pa.large_string()):
            return [
                f"Regression {name!r} was not run: {column!r} holds text. "
                "Code it as numbers, such as 0 and 1, or name it under [aggregates] by."
            ]
    return []


def _markup_rows(source: Source, model: str, spec: RegressionSpec, years: Sequence[int]) -> Rows:
    columns = [_column(variable) for variable in spec.variables if variable.column != "markup"]
    number = {industry: position for position, industry in enumerate(source.panel_sales)}
    parts = []
    for section in (s for year in years for s in source.sections(model, year, columns)):
        rows = section.kept
        values = [_values(section, variable, source.job.panel) for variable in spec.variables]
        parts.append(
            {
                "_key": rows["_key"],
                "year": np.full(len(rows["_key"]), section.year),
                "industry": np.full(len(rows["_key"]), number[str(section.industry)]),
                "weight": rows["weight"],
                "values": np.stack(values, axis=1),
            }
        )
    return stack(parts)


def _column(variable: Variable) -> str:
    if variable.column == "markup":
        return "used"
    return variable.column if variable.column in ESTIMATED else carried(variable.column)


def _values(section: Section, variable: Variable, panel: PanelSpec) -> np.ndarray:
    values = section.kept[_column(variable)].astype(float)
    if not variable.logged:
        return values
    return log_values(pd.DataFrame({variable.column: values}), variable.column, panel)


def _markup_table(source: Source, name: str, model: str, fits: dict[Subset, Fit]) -> Outcome:
    spec, sheets = source.job.aggregates.regressions[name], Sheets()
    for subset, fit in fits.items():
        sheets.add(
            "regressions",
            regression=name,
            model=model,
            **_place(source, subset),
            outcome=spec.outcome,
            term=spec.on,
            r2_within=fit.r2_within,
            analytic_se=fit.errors,
            draws_ok=0,
            **fit.inference(source.job.bootstrap.level),
        )
    warnings = [
        f"Regression {name!r}, model {model!r}: {term!r} has no coefficient. In the "
        f"{fits[None].rows:,} usable rows, the effects and the other variables explain it fully."
        for term, coefficient in zip(spec.on, fits[None].coefficients, strict=True)
        if np.isnan(coefficient)
    ]
    return sheets.pieces(), warnings


def _growth_rows(
    spec: ReturnsToScaleSpec, panel: PanelSpec, folder: UPath, number: int, industry: Industry
) -> Rows:
    """Output growth, and input growth weighted by last year's cost shares."""
    columns = list(dict.fromkeys(("_key", "_year", "_weight", *spec.columns)))
    frame = read_industry(folder, industry, columns=columns)
    key, year = frame["_key"].to_numpy(), frame["_year"].to_numpy(dtype=np.int64)
    order = np.lexsort((year, key))
    follows = (np.diff(key[order]) == 0) & (np.diff(year[order]) == 1)
    before, now = order[:-1][follows], order[1:][follows]

    logs = np.stack([log_values(frame, name, panel) for name in (spec.output, *spec.inputs)])
    growth = logs[:, now] - logs[:, before]
    spent = [level_values(frame, column, panel) for column in spec.spending.values()]
    rented = [rate * level_values(frame, name, panel) for name, rate in spec.rental.items()]
    costs = np.stack([*spent, *rented])[:, before]
    index = (costs * growth[1:]).sum(axis=0) / costs.sum(axis=0)
    return {
        "_key": key[now],
        "year": year[now],
        "industry": np.full(len(now), number),
        "weight": frame["_weight"].to_numpy()[now],
        "values": np.stack([growth[0], index], axis=1),
    }


def _returns_table(source: Source, fits: dict[Subset, Fit]) -> Outcome:
    sheets = Sheets()
    for subset, fit in fits.items():
        found = fit.inference(source.job.bootstrap.level)
        del found["p_value"]  # It tests against zero, which nobody asks of returns to scale.
        sheets.add("returns_to_scale", **_place(source, subset), **found)
    problem = (
        "Returns to scale could not be estimated: too few firms have output, inputs and costs "
        "in two consecutive years."
    )
    return sheets.pieces(), [problem] if np.isnan(fits[None].coefficients[0]) else []


def _place(source: Source, subset: Subset) -> dict[str, str | int]:
    if subset is None:
        return {}
    column, label = subset
    return {column: list(source.panel_sales)[label] if column == "industry" else label}

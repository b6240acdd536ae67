"""The regressions that a job asks for: on markups, and Basu and Fernald's returns to scale."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from dask import delayed
from dask.delayed import Delayed
from upath import UPath

from distmark.aggregate.draws.intervals import good_draws, intervals
from distmark.aggregate.rows import redrawn
from distmark.aggregate.rows.fixed_effects import Design, Fit, Subset, regress
from distmark.aggregate.rows.redrawn import Part, Replay
from distmark.aggregate.rows.variables import regression_rows
from distmark.aggregate.run_reader import FEW_FIRMS, Rows, Source, consecutive, stack
from distmark.aggregate.tables import Pieces, Sheets
from distmark.kernels.device import pieces
from distmark.panel.sample import level_values, log_values
from distmark.panel.shard.shards import Industry, Shards, read_industry
from distmark.results.folder import markups_file
from distmark.results.schemas import stored_name
from distmark.spec.aggregates import ESTIMATED, RegressionSpec, ReturnsToScaleSpec
from distmark.spec.panel import PanelSpec

Outcome = tuple[Pieces, list[str]]
"""Rows of a table, and warnings."""
Parts = Sequence[Sequence[dict[str, Part]]]
"""For each industry and block of draws, each regression's part."""

FIRM_DRAWS = 2**25
"""The most firms x draws for which a task holds the firms' means."""


def markup_regressions(
    source: Source,
    shards: Shards,
    year_blocks: Sequence[Sequence[int]],
    partitions: int,
    replay: Replay | None,
) -> list[Delayed]:
    """A lazy `Outcome` for each regression and each model that has markups."""
    outcomes, specs = [], {}
    for name, spec in source.job.aggregates.regressions.items():
        if refusal := _refuse_text(source, name, [v.column for v in spec.variables]):
            outcomes.append(delayed(({}, refusal)))
        else:
            specs[name] = spec
    own: dict[tuple[str, str], dict] = defaultdict(dict)  # A task travels with its own cells only.
    for cell, tiles in (replay or {}).items():
        own[cell.model, cell.industry][cell] = tiles
    for model in source.priced_models if specs else ():
        fits, switchers = {}, {}
        for name, spec in specs.items():
            years = tuple(source.years.tolist()) if spec.year_effects else ()
            design = Design(spec.firm_effects, years, split_by=("industry",))
            blocks = [delayed(partial(_markup_rows, source, model, spec, b))() for b in year_blocks]
            fits[name], switchers[name] = regress(blocks, design, partitions)
        parts = None
        if replay and source.job.bootstrap.draws > 1:
            task = partial(redrawn.industry_parts, source, model, specs)
            parts = [
                [
                    delayed(partial(task, industry.name, own[model, industry.name], draws))(
                        switchers
                    )
                    for draws in _draw_blocks(source, industry.firms * len(specs))
                ]
                for industry in shards.industries
            ]
        outcomes += [
            delayed(partial(_markup_table, source, name, model))(fits[name], parts)
            for name in specs
        ]
    return outcomes


def _draw_blocks(source: Source, firms: int) -> list[range]:
    draws = range(1, 1 + source.job.bootstrap.draws)
    return [draws[block] for block in pieces(0, len(draws), FIRM_DRAWS // max(firms, 1))]


def returns_to_scale(source: Source, shards: Shards, partitions: int) -> list[Delayed]:
    """One lazy `Outcome`, if the job asks for it."""
    spec = source.job.aggregates.returns_to_scale
    if spec is None:
        return []
    if refusal := _refuse_text(source, "returns_to_scale", spec.columns):
        return [delayed(({}, refusal))]
    read = partial(_growth_rows, spec, source.job.panel, shards.folder)
    blocks = [delayed(partial(read, *numbered))() for numbered in enumerate(shards.industries)]
    fits = regress(blocks, Design(False, (), split_by=("industry", "year")), partitions)[0]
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
    return stack(
        [
            regression_rows(source, spec, model, industry, year)
            for year in years
            for industry in source.industries_in(year)
        ]
    )


def _drawn(
    source: Source, name: str, fits: dict[Subset, Fit], parts: Parts
) -> dict[Subset, np.ndarray]:
    """(regressors, draws) for each subset that has rows.

    As in the aggregates, an industry leaves out a draw that failed in one of its cells, and the
    economy only one that failed in all.
    """
    own = {
        ("industry", position): redrawn.joined([block[name] for block in blocks])
        for position, blocks in enumerate(parts)
        if name in blocks[0]
    }
    grams: dict[Subset, tuple[np.ndarray, np.ndarray]] = {
        subset: (part.gram, part.any_failed) for subset, part in own.items()
    }
    if own:
        gram = redrawn.economy_gram(list(own.values()), source.job.bootstrap.seed)
        grams[None] = gram, np.all([part.all_failed for part in own.values()], axis=0)
    spec, found = source.job.aggregates.regressions[name], {}
    for subset, (gram, failed) in grams.items():
        fit = fits[subset]
        values = redrawn.coefficients(gram, spec, np.isfinite(fit.coefficients))
        found[subset] = np.where(
            failed | (fit.firms < FEW_FIRMS), np.nan, values * fit.outcome_varies
        )
    return found


def _inference(point: np.ndarray, draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The p-value is twice the share of draws beyond zero, so it agrees with the interval.

    Where no draw is beyond zero, the normal distribution may take it further than the draws can.
    """
    from scipy.special import ndtr

    series = np.column_stack([point, draws])
    found, good = intervals(series, level), good_draws(series)
    beyond = np.minimum((draws <= 0).sum(axis=1), (draws >= 0).sum(axis=1))
    p_value = np.minimum(2 * (1 + beyond) / (1 + good), 1)
    with np.errstate(all="ignore"):
        normal = 2 * ndtr(-np.abs(point / found["se"]))
    p_value = np.where(beyond == 0, np.minimum(p_value, normal), p_value)
    return found | {"p_value": np.where(np.isnan(found["se"]), np.nan, p_value), "draws_ok": good}


def _markup_table(
    source: Source, name: str, model: str, fits: dict[Subset, Fit], parts: Parts | None
) -> Outcome:
    spec, level = source.job.aggregates.regressions[name], source.job.bootstrap.level
    sheets, drawn = Sheets(), _drawn(source, name, fits, parts or [])
    for subset, fit in fits.items():
        found = fit.inference(level) | {"analytic_se": fit.errors, "draws_ok": 0}
        if subset in drawn:
            found |= _inference(fit.coefficients, drawn[subset], level)
        sheets.add(
            "regressions",
            regression=name,
            model=model,
            **_place(source, subset),
            outcome=spec.outcome,
            term=spec.on,
            r2_within=fit.r2_within,
            **found,
        )
    warnings = [
        f"Regression {name!r}, model {model!r}: {term!r} has no coefficient. In the "
        f"{fits[None].rows:,} usable rows, the effects and the other variables explain it fully."
        for term, coefficient in zip(spec.on, fits[None].coefficients, strict=True)
        if np.isnan(coefficient)
    ]
    if few := sum(0 < fits[subset].firms < FEW_FIRMS for subset in drawn):
        warnings.append(
            f"Regression {name!r}, model {model!r}: {few} of its {len(drawn)} samples have under "
            f"{FEW_FIRMS} firms, and so no interval or p-value."
        )
    if fits[None].rows and not drawn and any(v.column in ESTIMATED for v in spec.variables):
        warnings.append(
            f"Regression {name!r}, model {model!r}: its errors take the estimates as data, and "
            "can be far too small. Set draws under [bootstrap]."
        )
    return sheets.pieces(), warnings


def _growth_rows(
    spec: ReturnsToScaleSpec, panel: PanelSpec, folder: UPath, number: int, industry: Industry
) -> Rows:
    """Output growth, and input growth weighted by last year's cost shares."""
    columns = list(dict.fromkeys(("_key", "_year", "_weight", *spec.columns)))
    frame = read_industry(folder, industry, columns=columns)
    key, year = frame["_key"].to_numpy(), frame["_year"].to_numpy(dtype=np.int64)
    before, now = consecutive(key, year)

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

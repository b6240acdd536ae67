"""What `distmark check` and `distmark shard` say before anything is estimated."""

from collections.abc import Sequence
from pathlib import PurePosixPath

import pandas as pd

from distmark.api.terminal.render import render
from distmark.panel.periods import period_name, period_unit
from distmark.panel.shard.shards import Shards
from distmark.pipeline.plan import Forecast, PlannedCell
from distmark.pipeline.settings import Settings
from distmark.report.caveats import run_warnings
from distmark.report.table import Block, Table, points
from distmark.report.tables.sample import ledger
from distmark.report.text import count, counted, duration, some_of
from distmark.spec.job import Job


def sample(shards: Shards) -> str:
    return render([*_sample(shards), points("Warnings", run_warnings(shards.warnings))])


def preview(job: Job, shards: Shards, forecast: Forecast) -> str:
    warnings = [*shards.warnings, *_without_markups(job), *_too_small(job, forecast.cells)]
    return render(
        [
            *_reading(shards),
            *_sample(shards),
            _plan(job, forecast.cells),
            _cost(job, forecast),
            points("Warnings", run_warnings(warnings)),
            "Nothing was estimated.",
        ]
    )


def _reading(shards: Shards) -> list[Block]:
    """A misreading that no rule foresaw shows here as an odd type, range or count."""
    if not shards.reading:
        return []
    files = [PurePosixPath(file).name for file in shards.reading["files"]]
    data = pd.DataFrame(shards.reading["columns"])
    rows = [
        [f"{name} ({table.strip()})" if table else name, stored, taken, span, count(missing)]
        for table, name, stored, taken, span, missing in data.itertuples(index=False)
    ]
    header = ["column", "in the file", "taken as", "range", "missing"]
    note = "A range of text is in alphabetical order, with the number of different values."
    title = "How each column was read"
    return [
        f"Read {counted(len(files), 'file')}: {some_of(files, 12)}.",
        Table("reading", title, header, rows, data, keys=4, note=note),
    ]


def _sample(shards: Shards) -> list[Block]:
    industries = shards.industries
    years = [year for one in industries for years in one.usable.values() for year in years]
    unit = period_unit(years[0]) if years else "year"
    pairs = shards.reading.get("pairs")
    common = [line for line in shards.ledger if line["model"] is None]
    facts = [
        counted(sum(industry.rows for industry in industries), "prepared row"),
        counted(common[-1]["firms_left"], "firm"),
        counted(len(industries), "industry", "industries"),
        counted(len(set(years)), unit)
        + (f" from {period_name(min(years))} to {period_name(max(years))}" if years else ""),
        *([] if pairs is None else [f"{counted(pairs, 'pair')} of consecutive {unit}s"]),
    ]
    return [", ".join(facts) + ".", ledger(shards.ledger)]


def _plan(job: Job, cells: Sequence[PlannedCell]) -> Table:
    sizes = pd.DataFrame([(cell.key.model, cell.rows) for cell in cells], columns=["model", "rows"])
    data = sizes.groupby("model", sort=False)["rows"].agg(["size", "min", "median", "max"])
    rows = [
        [model, job.models[model].method, *map(count, numbers)]
        for model, *numbers in data.itertuples()
    ]
    header = ["model", "method", "cells", "fewest rows", "median rows", "most rows"]
    unit = period_unit(cells[0].key.first) if cells else "year"
    years = f"a window of {job.windows.width} {unit}s" if job.windows else f"all {unit}s"
    return Table(
        "plan", "What would run", header, rows, data, 2, f"A cell is one industry in {years}."
    )


def _cost(job: Job, forecast: Forecast) -> str:
    settings, draws = Settings(), job.bootstrap.draws
    if settings.repays_ray(forecast.core_seconds):
        seconds, where = forecast.wall_seconds, f"on Ray with this machine's {settings.cores} cores"
        peak = forecast.peak_bytes
    else:
        seconds, where = forecast.core_seconds, "inline, on one core"
        peak = max((cell.peak_bytes for cell in forecast.cells), default=0)
    work = (
        f"With {counted(draws, 'draw')} a cell" if draws else "Without draws, so without intervals"
    )
    memory = f"{peak / 1e9:.1f} GB" if peak > 1e9 else f"{max(peak / 1e6, 1):.0f} MB"
    return (
        f"{work}, estimating would take roughly {duration(seconds)} {where}, and {memory} of "
        "memory for the cells. Starting, reading the panel and aggregating come on top."
    )


def _without_markups(job: Job) -> list[str]:
    remedy = "give it `spending`" if job.panel.revenue else "name revenue under [panel]"
    return [
        f"Model {name!r}: it would give elasticities but no markups. For those, {remedy}."
        for name, model in job.models.items()
        if not (job.panel.revenue and model.spending)
    ]


def _too_small(job: Job, cells: Sequence[PlannedCell]) -> list[str]:
    """The shards count rows, so a cell's firms are known only between two bounds."""
    needed, warnings = max(job.prepare.min_firms, 2), []
    remedy = (
        "Such cells borrow their group's elasticities."
        if job.pooling
        else "Add [pooling], join industries, or lower min_firms under [prepare]."
    )
    for model in job.models:
        own = [cell for cell in cells if cell.key.model == model]
        few = [cell for cell in own if _busiest_year(cell) < needed]
        surely = [cell for cell in few if min(cell.rows, cell.industry.firms) < needed]
        perhaps = [cell for cell in few if min(cell.rows, cell.industry.firms) >= needed]
        for found, verdict in (
            (surely, f"will be too small, with fewer than {needed} firms"),
            (perhaps, f"may be too small, with fewer than {needed} firms in each year"),
        ):
            if found:
                names = some_of((cell.key.industry for cell in found), 10)
                warnings.append(
                    f"Model {model!r}: {len(found):,} of {counted(len(own), 'cell')} {verdict} "
                    f"({names}). {remedy}"
                )
    return warnings


def _busiest_year(cell: PlannedCell) -> int:
    rows_in = cell.industry.usable.get(cell.key.model, {})
    return max(rows_in.get(year, 0) for year in range(cell.key.first, cell.key.last + 1))

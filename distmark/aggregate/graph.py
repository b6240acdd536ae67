"""The last step of a run: one Dask graph from checkpoints and firm-level rows to the tables.

Two kinds of task do the work. Year tasks read firm-level rows; industry tasks read the draws'
sums. Both read the result folder themselves, and only finished table rows reach the driver.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import dask
import numpy as np
import pandas as pd
from dask import delayed
from dask.delayed import Delayed
from upath import UPath

from distmark.aggregate.cautions import cautions, too_many_groups
from distmark.aggregate.draws import totals
from distmark.aggregate.draws.industries import DRAWS, summarise_economy, summarise_industries
from distmark.aggregate.grades import with_grades
from distmark.aggregate.indicators import industries as indicators
from distmark.aggregate.indicators import ratios
from distmark.aggregate.rows import comparisons, regressions
from distmark.aggregate.rows.redrawn import Replay
from distmark.aggregate.rows.years import Scan, scan_years
from distmark.aggregate.run_reader import Source
from distmark.aggregate.tables import Pieces, Sheets, assemble
from distmark.errors import DistmarkError
from distmark.kernels.device import pieces
from distmark.panel.shard.shards import Shards
from distmark.results.batch import CellKey
from distmark.results.folder import write_table
from distmark.results.schemas import FIRM_SPREAD, TABLES
from distmark.spec.job import Job
from distmark.storage import remove

ROWS_PER_PARTITION = 500_000
CELLS_PER_PARTITION = 100
_FAN_IN = 4

Item = TypeVar("Item")


def finish(
    job: Job,
    out: UPath,
    cells: Sequence[CellKey],
    shards: Shards,
    *,
    parallel: bool,
    partitions: int | None = None,
    replay: Replay | None = None,
) -> list[str]:
    """Write every table in `TABLES`, on the configured Dask scheduler. Returns warnings.

    `partitions` overrides the number of tasks of each kind. Results do not depend on it.
    Without `replay`, regressions keep their clustered errors.
    """
    source = Source(job, out, tuple(cells), _panel_sales(shards))
    if partitions is None:
        rows = sum(industry.rows for industry in shards.industries)
        wanted = max(rows / ROWS_PER_PARTITION, parallel * len(cells) / CELLS_PER_PARTITION)
        partitions = max(math.ceil(wanted), 1)
    for folder in (DRAWS, FIRM_SPREAD):
        remove(out / folder)

    year_blocks = _split(source.years.tolist(), partitions)
    scans = [delayed(partial(scan_years, source, years))() for years in year_blocks]
    dropouts = delayed(_gather_dropouts)(scans)
    bundles = [
        delayed(partial(summarise_industries, source, names), nout=2)(dropouts)
        for names in _split(list(source.panel_sales), partitions)
    ]
    total = _fold(totals.add_up, [bundle[1] for bundle in bundles])
    outcomes = regressions.markup_regressions(source, shards, year_blocks, partitions, replay)
    outcomes += regressions.returns_to_scale(source, shards, partitions)
    scanned, by_industry, economy, regressed, indicated = dask.compute(
        scans,
        [bundle[0] for bundle in bundles],
        delayed(partial(summarise_economy, source))(total),
        outcomes,
        _indicators(source, shards, partitions),
    )

    from_rows = [*(scan.pieces for scan in scanned), _pooled(scanned), *(p for p, _ in regressed)]
    from_sums = [economy, *indicated, *(piece for bundle in by_industry for piece in bundle)]
    tables, warnings = _tables(source, from_rows, from_sums)
    tables |= with_grades(tables, job.model_dump(mode="json"), cells)
    for name, frame in tables.items():
        write_table(out, name, frame)
    return [*cautions(job, tables), *warnings, *(w for _, found in regressed for w in found)]


def _indicators(source: Source, shards: Shards, partitions: int) -> list[Delayed]:
    """Lazy pieces of the indicators table."""
    if not source.job.aggregates.indicators:
        return []
    bundles = [
        delayed(partial(indicators.of_industries, source, shards.folder, some), nout=2)()
        for some in _split(list(shards.industries), partitions)
    ]
    total = _fold(ratios.add_up, [bundle[1] for bundle in bundles])
    return [delayed(partial(indicators.of_economy, source))(total), *(b[0] for b in bundles)]


def _panel_sales(shards: Shards) -> dict[str, dict[int, float]]:
    found = {}
    for industry in shards.industries:
        years = set(industry.revenue).union(*industry.usable.values())
        found[industry.name] = {year: industry.revenue.get(year, 0.0) for year in sorted(years)}
    return found


def _split(items: list[Item], parts: int) -> list[list[Item]]:
    """At most `parts` runs of consecutive items, of nearly equal length."""
    return [items[part] for part in pieces(0, len(items), math.ceil(len(items) / parts))]


def _fold(add: Callable[..., Any], parts: list[Delayed]) -> Delayed:
    """Add up in a tree, so that no task holds more than a few parts."""
    while len(parts) > 1:
        parts = [delayed(add)(*parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
    return parts[0]


def _gather_dropouts(scans: Sequence[Scan]) -> totals.Dropouts:
    return {place: keys for scan in scans for place, keys in scan.dropouts.items()}


def _pooled(scans: Sequence[Scan]) -> Pieces:
    """Correlations between models over all years."""
    sheets, total = Sheets(), comparisons.Moments()
    for moments in (moments for scan in scans for moments in scan.moments):
        total |= {pair: total.get(pair, 0) + values for pair, values in moments.items()}
    with np.errstate(all="ignore"):
        comparisons.add_correlations(sheets, total, None)
    return sheets.pieces()


def _tables(
    source: Source, from_rows: list[Pieces], from_sums: list[Pieces]
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    gather = partial(assemble, models=list(source.job.models), industries=list(source.panel_sales))
    tables = {
        name: gather(name, from_rows if name == "groups" else from_rows + from_sums)
        for name in TABLES
        if name != "draws"
    }
    _check_counts(tables["coverage"], tables["aggregates"])
    if tables["groups"].empty:
        return tables, []

    # Groups have their values from the rows, and their intervals from sums where cells kept any.
    keys = ["model", "industry", "year", "by", "group", "statistic"]
    drawn = tables["groups"][keys].merge(gather("groups", from_sums), on=keys, how="left")
    tables["groups"][["se", "lower", "upper"]] = drawn[["se", "lower", "upper"]]
    lacking = drawn.loc[drawn["value"].isna(), "by"].unique() if source.job.bootstrap.draws else []
    return tables, [too_many_groups(column) for column in lacking]


def _check_counts(coverage: pd.DataFrame, aggregates: pd.DataFrame) -> None:
    """Rows and sums reach the driver by different routes, and must count the same firms."""
    counted = coverage.loc[coverage["included"] > 0, "included"].to_numpy()
    summed = aggregates.loc[aggregates["statistic"] == "mean", "firms"].to_numpy()
    if not np.array_equal(counted, summed):
        # Each firm is counted in its industry's row and in the economy's.
        raise DistmarkError(
            "The firm-level files and the checkpoints disagree on how many firms have a markup "
            f"({counted.sum() // 2:,} against {summed.sum() // 2:,}). "
            "No aggregates were written. Run the job into a new folder."
        )

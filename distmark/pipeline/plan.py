"""From a job and its shards to cells, and to what they will cost."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import groupby

from distmark.panel.shard.shards import Industry, Shards
from distmark.pipeline.cell_cost import cost
from distmark.pipeline.pieces import Outline, batches
from distmark.results.batch import CellKey
from distmark.spec.job import Job


@dataclass(frozen=True)
class PlannedCell:
    """A cell, with a rough idea of what it takes on one CPU core."""

    key: CellKey
    industry: Industry
    rows: int
    setup_seconds: float
    draw_seconds: float
    peak_bytes: int

    def outline(self, job: Job, draws: Collection[int]) -> Outline:
        """What it takes to compute these draws, the point estimate being draw 0."""
        key, ordered = self.key, sorted(draw for draw in draws if draw)
        runs = (list(run) for _, run in groupby(enumerate(ordered), lambda at: at[1] - at[0]))
        return Outline(
            f"Model {key.model}, industry {key.industry}, window {key.window}",
            0 in draws,
            tuple(range(run[0][1], run[-1][1] + 1) for run in runs),
            self.setup_seconds,
            self.draw_seconds,
            self.peak_bytes,
            job.bootstrap.draws_per_task,
        )


@dataclass(frozen=True)
class Forecast:
    """What a job would take, sharding and aggregation apart."""

    cells: tuple[PlannedCell, ...]
    tasks: int
    core_seconds: float
    wall_seconds: float
    peak_bytes: int
    """With all workers on the largest tasks at once."""


def forecast(job: Job, shards: Shards, workers: int = 1) -> Forecast:
    cells = plan_cells(job, shards)
    outlines = [cell.outline(job, range(job.bootstrap.draws + 1)) for cell in cells]
    core_seconds = sum(outline.seconds for outline in outlines)
    pieces = [(o, draws) for o in outlines for draws in batches(o, core_seconds / workers, workers)]
    longest = max((o.setup_seconds + len(draws) * o.draw_seconds for o, draws in pieces), default=0)
    peaks = sorted((outline.peak_bytes for outline, _ in pieces), reverse=True)
    if job.pooling:  # Each cell is set up again for its pooled sums.
        core_seconds += sum(cell.setup_seconds for cell in cells)
    return Forecast(
        cells=tuple(cells),
        tasks=len(pieces),
        core_seconds=core_seconds,
        wall_seconds=max(core_seconds / workers, longest),
        peak_bytes=sum(peaks[:workers]),
    )


def windows(first: int, last: int, width: int | None) -> Iterator[tuple[int, int, range]]:
    """Each window's first and last year, and the years that take their markups from it."""
    if width is None or last - first < width:
        yield first, last, range(first, last + 1)
        return
    for start in range(first, last - width + 2):
        end, centre = start + width - 1, start + (width - 1) // 2
        served = range(first if start == first else centre, (last if end == last else centre) + 1)
        yield start, end, served


def plan_cells(job: Job, shards: Shards) -> list[PlannedCell]:
    """Every cell of the job, by model, industry and window."""
    return [
        cell
        for model in job.models
        for industry in shards.industries
        for cell in _industry_cells(job, model, industry)
    ]


def _industry_cells(job: Job, model: str, industry: Industry) -> Iterator[PlannedCell]:
    rows_in = {year: rows for year, rows in industry.usable.get(model, {}).items() if rows}
    # An industry without a usable row still gets one cell, so that the results say so.
    years = list(rows_in or industry.revenue or [0])
    width = job.windows.width if job.windows and rows_in else None
    for first, last, served in windows(min(years), max(years), width):
        rows = sum(count for year, count in rows_in.items() if first <= year <= last)
        if rows or not rows_in:  # A window inside a gap in the years holds and serves nobody.
            key = CellKey(model, industry.name, first, last, tuple(served))
            yield PlannedCell(key, industry, rows, *cost(job.models[model], rows))

"""From a job and its shards to cells, and from cells to batches of draws."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

from distmark.panel.shard.shards import Industry, Shards
from distmark.pipeline.cell_cost import cost
from distmark.results.batch import CellKey
from distmark.spec.job import Job

SHORTEST_SECONDS = 0.1
"""Scheduling and saving a batch takes about 4 ms, which should stay under 5%."""
LONGEST_SECONDS = 20.0
"""About the most work that a crash may cost on one core."""
PIECES_PER_WORKER = 4


@dataclass(frozen=True)
class PlannedCell:
    """A cell, with a rough idea of what it takes on one CPU core."""

    key: CellKey
    industry: Industry
    rows: int
    setup_seconds: float
    draw_seconds: float
    peak_bytes: int

    def seconds(self, draws: int) -> float:
        return self.setup_seconds + draws * self.draw_seconds


@dataclass(frozen=True)
class Piece:
    """The consecutive draws of one cell that one task computes."""

    cell: PlannedCell
    draws: range

    @property
    def seconds(self) -> float:
        return self.cell.seconds(len(self.draws))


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
    pieces = plan_pieces(job, cells, {}, workers)
    core_seconds = sum(cell.seconds(job.bootstrap.draws) for cell in cells)
    longest = max((piece.seconds for piece in pieces), default=0.0)
    peaks = sorted((piece.cell.peak_bytes for piece in pieces), reverse=True)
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


def plan_pieces(
    job: Job, cells: Sequence[PlannedCell], saved: Mapping[CellKey, Collection[int]], workers: int
) -> list[Piece]:
    """Cut the draws that are not yet `saved` into tasks, the costliest cell first."""
    wanted = range(job.bootstrap.draws + 1)
    runs = [
        Piece(cell, draws)
        for cell in sorted(cells, key=lambda cell: -cell.seconds(len(wanted)))
        for draws in _missing(wanted, saved.get(cell.key, ()))
    ]
    if size := job.bootstrap.draws_per_task:
        return [
            Piece(run.cell, run.draws[start : start + size])
            for run in runs
            for start in range(0, len(run.draws), size)
        ]
    share = sum(run.seconds for run in runs) / workers
    return [piece for run in runs for piece in _cut(run, _piece_count(run, share, workers))]


def _missing(wanted: range, saved: Collection[int]) -> Iterator[range]:
    if not saved:
        yield wanted
        return
    for is_saved, group in groupby(wanted, saved.__contains__):
        if not is_saved:
            draws = list(group)
            yield range(draws[0], draws[-1] + 1)


def _piece_count(run: Piece, share: float, workers: int) -> int:
    """Few pieces, since each worker that takes one repeats the cell's set-up.

    `share` is the work that falls to one worker if all finish together.
    """
    setup, drawing = run.cell.setup_seconds, len(run.draws) * run.cell.draw_seconds
    count = drawing / max(LONGEST_SECONDS, 4 * setup)
    if workers > 1:
        balanced = drawing / max(share / PIECES_PER_WORKER, setup)
        # A cell longer than a worker's share would leave the others idle, whatever its set-up.
        count = max(count, balanced, run.seconds / share)
    return max(1, min(math.ceil(count), int(drawing / SHORTEST_SECONDS), len(run.draws)))


def _cut(run: Piece, count: int) -> Iterable[Piece]:
    edges = (len(run.draws) * index // count for index in range(count + 1))
    return (Piece(run.cell, run.draws[start:stop]) for start, stop in pairwise(edges))

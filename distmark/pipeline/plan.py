"""From a job and its shards to cells, and to what they will cost."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

from distmark.estimators import estimator_class
from distmark.kernels.device import pieces
from distmark.panel.shard.shards import Industry, Shards
from distmark.pipeline.cell_cost import SUM_SECONDS, cost
from distmark.pipeline.pieces import Outline, batches
from distmark.results.batch import CellKey
from distmark.spec.job import Job

RUN_ROWS = 2_000_000
FEWEST_WINDOWS = 3
"""Windows share their years in runs of at most so many rows, and at least so many windows.

Saved parameters are coordinates in their run's basis. So the runs may depend on nothing but the job
and the shards, and a change to these two numbers needs a new `version.REVISION`.
"""


@dataclass(frozen=True)
class PlannedCell:
    """A cell, with a rough idea of what it takes on one CPU core."""

    key: CellKey
    industry: Industry
    rows: int
    setup_seconds: float
    draw_seconds: float
    peak_bytes: int
    """Of its whole run."""
    served_rows: int = 0
    run: tuple[int, int] | None = None
    """The first and last year of the windows with which it shares its years."""


def together(
    lacking: Iterable[tuple[PlannedCell, set[int]]],
) -> Iterator[tuple[list[PlannedCell], set[int]]]:
    """Group the windows of a run that lack the same draws. Cells that lack none are left out."""

    def kind(item: tuple[PlannedCell, set[int]]) -> tuple[object, set[int]]:
        cell, draws = item
        return (cell.key.model, cell.key.industry, cell.run or cell.key), draws

    for (_, draws), group in groupby((item for item in lacking if item[1]), kind):
        yield [cell for cell, _ in group], draws


def outline(
    job: Job, run: Sequence[PlannedCell], draws: Collection[int], *, estimates: bool = True
) -> Outline:
    """What these draws take, the point estimate being draw 0. Without `estimates`, their sums."""
    key, ordered = run[0].key, sorted(draw for draw in draws if draw)
    spans = (list(span) for _, span in groupby(enumerate(ordered), lambda at: at[1] - at[0]))
    years = f"windows {key.window} to {run[-1].key.window}" if run[1:] else f"window {key.window}"
    return Outline(
        f"Model {key.model}, industry {key.industry}, {years}",
        0 in draws,
        tuple(range(span[0][1], span[-1][1] + 1) for span in spans),
        sum(cell.setup_seconds for cell in run),
        sum(cell.draw_seconds if estimates else SUM_SECONDS * cell.served_rows for cell in run),
        max(cell.peak_bytes for cell in run),
        job.bootstrap.draws_per_task,
        len(run),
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
    wanted = set(range(job.bootstrap.draws + 1))
    outlines = [outline(job, *work) for work in together((cell, wanted) for cell in cells)]
    core_seconds = sum(each.seconds for each in outlines)
    tasks = [(o, draws) for o in outlines for draws in batches(o, core_seconds / workers, workers)]
    longest = max((o.setup_seconds + len(draws) * o.draw_seconds for o, draws in tasks), default=0)
    peaks = sorted((each.peak_bytes for each, _ in tasks), reverse=True)
    if job.pooling:  # Each cell is set up again for its pooled sums.
        core_seconds += sum(cell.setup_seconds for cell in cells)
    return Forecast(
        cells=tuple(cells),
        tasks=len(tasks),
        core_seconds=core_seconds,
        wall_seconds=max(core_seconds / workers, longest),
        peak_bytes=sum(peaks[:workers]),
    )


def windows(
    first: int, last: int, width: int | None, centred: bool = False
) -> Iterator[tuple[int, int, range]]:
    """Each window's first and last year, and the years that take their markups from it."""
    if width and centred:
        back, ahead = (width - 1) // 2, width // 2
        spans = {y: (max(first, y - back), min(last, y + ahead)) for y in range(first, last + 1)}
        for (start, end), group in groupby(spans, spans.__getitem__):
            years = list(group)
            yield start, end, range(years[0], years[-1] + 1)
        return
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
    spec, rolling = job.models[model], job.windows if rows_in else None

    def rows(first: int, last: int) -> int:
        return sum(count for year, count in rows_in.items() if first <= year <= last)

    spans = windows(
        min(years), max(years), *((rolling.width, rolling.centred) if rolling else (None,))
    )
    keys = [
        CellKey(model, industry.name, first, last, tuple(served))
        for first, last, served in spans
        if rows(first, last) or not rows_in  # A window inside a gap holds and serves nobody.
    ]
    runs = [[key] for key in keys]
    if estimator_class(spec.method).shares_years(spec):
        for count in range(1, len(keys) // FEWEST_WINDOWS + 1):
            cut = [keys[part] for part in pieces(0, len(keys), -(-len(keys) // count))]
            if all(rows(run[0].first, run[-1].last) <= RUN_ROWS for run in cut):
                runs = cut
                break
    for run in runs:
        span = run[0].first, run[-1].last
        for key in run:
            own, served = rows(key.first, key.last), rows(key.served[0], key.served[-1])
            length = sum(key.first <= year <= key.last for year in rows_in)
            needs = cost(spec, own, served, length, (rows(*span), len(run)) if run[1:] else None)
            yield PlannedCell(key, industry, own, *needs, served, span if run[1:] else None)

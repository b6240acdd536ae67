"""One task: a batch of draws of one cell, from its shard to its estimates and sums.

A task needs no other task. It repeats the cell's point estimate, which is deterministic and is kept
in the process for the cell's next batch.
"""

import math
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from upath import UPath

from distmark.aggregate.draws.sums import YearSums, cell_groups
from distmark.errors import DistmarkError
from distmark.estimators import estimator_class
from distmark.fitting.estimator import Estimator, Fit, NoEstimate, Point
from distmark.fitting.point_estimate import fit_cell
from distmark.kernels.device import (
    Array,
    Resident,
    device_array,
    namespace,
    on_gpu,
    pieces,
    tile,
    to_host,
    work_memory,
)
from distmark.kernels.weights import firm_counts
from distmark.panel.cell import Cell
from distmark.panel.sample import usable
from distmark.panel.shard.shards import Industry, read_industry
from distmark.pipeline.firm_rows import estimated_values, firm_rows, write_firm_rows
from distmark.results.batch import USABLE, Batch, CellKey, CellRecord
from distmark.spec.job import Job

MOST_DRAWS = {False: 256, True: 4096}
"""Draws solved together, on a CPU and on a GPU."""


@dataclass(frozen=True)
class Task:
    job: Job
    folder: UPath
    """Of the shards."""
    industry: Industry
    cell: CellKey
    draws: range
    markups: UPath | None = None
    """Where the task that holds draw 0 writes the cell's firm-level rows."""
    fingerprint: str | None = None
    """Of the shards. Without it, nothing is kept for the next task."""


class CellWork:
    """A cell with its point estimate, ready for draws on any device."""

    def __init__(self, task: Task) -> None:
        job, key = task.job, task.cell
        spec, self.seed = job.models[key.model], job.bootstrap.seed
        first, last = min(key.first, key.served[0] - 1), max(key.last, key.served[-1] + 1)
        frame = read_industry(task.folder, task.industry, first, last)
        if not (keep := usable(frame, spec, job.panel)).all():
            frame = frame[keep]
        inside = slice(*np.searchsorted(frame["_year"].to_numpy(), [key.first, key.last + 1]))
        self.cell = cell = Cell(frame.iloc[inside], job.panel)
        self.years = [cell.rows_of(year) for year in key.served]
        served = slice(self.years[0].start, self.years[-1].stop)

        self.solved: tuple[Estimator[Any], Point] | None = None
        values = {}
        try:
            estimator, point = fit_cell(
                estimator_class(spec.method), spec, cell, job.prepare.min_firms
            )
            if point.status in USABLE:
                values = estimated_values(estimator, point.fit, served)
            self.solved, self.record = (estimator, point), _record(cell, estimator, point)
        except NoEstimate as error:
            self.record = CellRecord(error.status, cell.rows, cell.firms, [str(error)])
        except (DistmarkError, MemoryError):
            raise
        except Exception as error:  # One odd cell must not cost the other thousand.
            reason = f"The estimator stopped with {type(error).__name__}: {error}"
            self.record = CellRecord("failed", cell.rows, cell.firms, [reason])

        self.rows = firm_rows(job, key, frame, self.record.status, values)
        self.sums: list[YearSums] = []
        if values and spec.spending and job.panel.revenue:
            groups = cell_groups(self.rows, job)
            spans = (slice(y.start - served.start, y.stop - served.start) for y in self.years)
            self.sums = [YearSums(self.rows.iloc[span], job, groups) for span in spans]
        self.terms = self.solved[0].terms if self.solved else ()
        self.sum_names = self.sums[0].names if self.sums else ()
        self._keys = Resident(cell.keys)
        self._halvings, self._fits = 0, MOST_DRAWS[True]

    def run(self, draws: range, like: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`Batch`'s ok, estimates and sums for `draws`, computed on the device of `like`."""
        ok = np.zeros(len(draws), dtype=bool)
        estimates = np.full((len(draws), len(self.terms)), np.nan)
        sums = np.full((len(draws), len(self.years), len(self.sum_names)), np.nan)
        done = 0
        while self.solved and done < len(draws):
            some = draws[done : done + self._at_once(draws[done:], like)]
            try:
                results = self._solve(some, like, *self.solved)
            except MemoryError:  # CuPy's OutOfMemoryError is one.
                if len(some) == 1:
                    raise
                self._halvings, self._fits = self._halvings + 1, len(some) // 2
                continue
            for whole, part in zip((ok, estimates, sums), results, strict=False):
                whole[done : done + len(some)] = to_host(part)
            done += len(some)
        ok &= np.isfinite(sums).all(axis=(1, 2)) | (np.array(draws) == 0)
        estimates[~ok], sums[~ok] = np.nan, np.nan
        return ok, estimates, sums

    def _at_once(self, draws: range, like: Array) -> int:
        if draws[0] == 0:
            return 1
        most = min(MOST_DRAWS[on_gpu(like)], work_memory(like) // (2 * self.cell.firms))
        return math.ceil(len(draws) / math.ceil(len(draws) / max(min(most, self._fits), 1)))

    def _solve(
        self, draws: range, like: Array, estimator: Estimator[Any], point: Point
    ) -> list[Array]:
        if draws[0] == 0:
            counts, fit = self.cell.ones, point.fit
        else:
            counts = firm_counts(self._keys.on(like), self.seed, draws)
            fit = estimator.refit(point, counts)
        if not self.sums:
            return [fit.ok, fit.estimates]
        years = zip(self.years, self.sums, strict=True)
        sums = [self._year(estimator, fit, counts, rows, summer) for rows, summer in years]
        return [fit.ok, fit.estimates, namespace(counts).stack(sums, axis=1)]

    def _year(
        self, estimator: Estimator[Any], fit: Fit, counts: Array, year: slice, summer: YearSums
    ) -> Array:
        """(draws, sums) over one year's rows, a tile at a time: firm x draw is never held."""
        xp, draws = namespace(counts), counts.shape[0]
        total = xp.zeros((draws, len(summer.names)), dtype=xp.float64, device=counts.device)
        for rows in pieces(year.start, year.stop, (tile(counts) // draws) >> self._halvings):
            total += summer(
                slice(rows.start - year.start, rows.stop - year.start),
                self.cell.row_counts(counts, rows),
                estimator.elasticity(fit, estimator.spec.flexible, rows),
                estimator.shock(fit, rows),
            )
        return total


def _record(cell: Cell, estimator: Estimator[Any], point: Point) -> CellRecord:
    def plain(values: dict[str, Any]) -> dict[str, Any]:
        items = ((name, np.asarray(value).item()) for name, value in values.items())
        return {name: value if math.isfinite(value) else None for name, value in items}

    alone = dict(zip(estimator.terms, point.fit.estimates[0], strict=True))
    candidates = point.candidates or [alone | {"criterion": np.nan, "chosen": True}]
    return CellRecord(
        point.status,
        cell.rows,
        cell.firms,
        point.warnings,
        plain(point.diagnostics),
        plain(point.analytic_se),
        [plain(candidate) for candidate in candidates],
    )


@dataclass
class _LastCell:
    """The one cell that a process keeps, with whatever it has put on the device."""

    held: list[tuple[tuple[Any, ...], CellWork]] = field(default_factory=list)

    def get(self, task: Task) -> CellWork:
        identity = (task.fingerprint, task.cell, task.job)
        if task.fingerprint is None or not self.held or self.held[0][0] != identity:
            self.held.clear()  # Before the next is built, or both would be in memory.
            self.held.append((identity, CellWork(task)))
        return self.held[0][1]


_LAST = _LastCell()


def release_cell() -> None:
    """Free the cell that this process keeps."""
    _LAST.held.clear()


def run_task(task: Task, device: str) -> Batch:
    """Compute a task on the device "cpu" or "gpu". Running it twice does no harm."""
    began, has_point = time.perf_counter(), task.draws[0] == 0
    with np.errstate(all="ignore"):  # A draw that overflows is masked and counted.
        work = _LAST.get(task)
        ok, estimates, sums = work.run(task.draws, device_array(device))
    if has_point and task.markups is not None:
        write_firm_rows(task.markups, work.rows)
    return Batch(
        cell=task.cell,
        draws=np.array(task.draws),
        ok=ok,
        terms=work.terms,
        estimates=estimates,
        sum_names=work.sum_names,
        sums=sums,
        device=device,
        seconds=time.perf_counter() - began,
        record=work.record if has_point else None,
    )

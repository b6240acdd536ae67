"""One cell in one process: its point estimate, its draws, their sums and its firm-level rows.

Setting a cell up repeats its point estimate, which is deterministic. A draw that an earlier stage
has saved is not estimated again.
"""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from upath import UPath

from distmark.aggregate.draws.sums import YearSums, cell_groups
from distmark.aggregate.rows import redrawn
from distmark.errors import DistmarkError
from distmark.estimators import estimator_class
from distmark.fitting.estimator import Estimator, Fit, NoEstimate, Point
from distmark.fitting.point_estimate import fit_cell
from distmark.fitting.pooling.shifted import Blank, shifted_values
from distmark.kernels.device import (
    Array,
    Resident,
    namespace,
    on_gpu,
    pieces,
    tile,
    to_device,
    to_host,
    work_memory,
)
from distmark.kernels.weights import firm_counts
from distmark.panel.cell import Cell
from distmark.panel.sample import usable
from distmark.panel.shard.shards import Industry, read_industry
from distmark.pipeline.firm_rows import estimated_values, firm_rows
from distmark.pipeline.packing import pack, unpack
from distmark.pipeline.pool import Pooled
from distmark.results.batch import USABLE, Batch, CellKey, CellRecord, Tile, joined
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
    summed: bool = True
    """False where the cell is only estimated, since its sums must wait for pooling."""
    pooled: Pooled | None = None


class CellWork:
    """A cell with its point estimate, ready for draws on any device."""

    def __init__(self, task: Task) -> None:
        job, key, pooled = task.job, task.cell, task.pooled
        self.key, self.pooled, self.summed = key, pooled, task.summed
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
            if pooled and pooled.borrows_all:
                estimator: Estimator[Any] = Blank(spec, cell)
                point = estimator.solve()
            else:
                method = estimator_class(spec.method)
                estimator, point = fit_cell(method, spec, cell, job.prepare.min_firms)
            if task.summed and (pooled or point.status in USABLE):
                values = estimated_values(estimator, point.fit, served)
            self.solved, self.record = (estimator, point), _record(cell, estimator, point)
        except NoEstimate as error:
            self.record = CellRecord(error.status, cell.rows, cell.firms, [str(error)])
        except (DistmarkError, MemoryError):
            raise
        except Exception as error:  # One odd cell must not cost the other thousand.
            reason = f"The estimator stopped with {type(error).__name__}: {error}"
            self.record = CellRecord("failed", cell.rows, cell.firms, [reason])
        if pooled and values:
            values = shifted_values(values, spec, cell, served, pooled.shifts[0])

        self.sums: list[YearSums] = []
        if task.summed:
            status = (pooled.record if pooled else self.record).status
            self.rows = firm_rows(job, key, frame, status, values)
        if values and cell.rows and spec.spending and job.panel.revenue:
            groups = cell_groups(self.rows, job)
            spans = (slice(y.start - served.start, y.stop - served.start) for y in self.years)
            self.sums = [YearSums(self.rows.iloc[span], job, groups) for span in spans]
        self.terms = self.solved[0].terms if self.solved else ()
        self.sum_names = self.sums[0].names if self.sums else ()
        self._keys = Resident(cell.keys)
        self._halvings, self._fits = 0, MOST_DRAWS[True]

    def run(self, draws: range, like: Array) -> Batch:
        """These draws as one batch, computed on the device of `like`."""
        return joined([final for _, final in self.batches(draws, like)])

    def batches(
        self, draws: range, like: Array, saved: Sequence[Batch] = ()
    ) -> Iterator[tuple[Batch | None, Batch]]:
        """For each step, the draws that had to be estimated, and what the results take of them.

        The first has the parameters that a later stage can hand back as `saved`.
        """
        while draws:
            some = self._next(draws, like, saved)
            try:
                with np.errstate(all="ignore"):  # A draw that overflows is masked and counted.
                    step = self._step(some, like, saved)
            except MemoryError:  # CuPy's OutOfMemoryError is one.
                if len(some) == 1:
                    raise
                self._halvings, self._fits = self._halvings + 1, len(some) // 2
                continue
            yield step
            draws = draws[len(some) :]

    def replay(
        self, draws: range, saved: Sequence[Batch], with_productivity: bool
    ) -> Iterator[redrawn.Tile]:
        """The served firms' values in each draw, on the host. None for a cell without markups."""
        cell, like = self.cell, self.cell.ones
        while self.sums and draws:
            some = self._next(draws, like, saved)
            if with_productivity:  # It comes for all of the cell's rows at once.
                some = some[: max(work_memory(like) // (8 * cell.rows), 1)]
            counts, fit, _ = self._fit(some, like, saved)
            levels = self._productivity(some, fit) if with_productivity else None
            for year, span in zip(self.key.served, self.years, strict=True):
                for part in self._tiles(some, counts, fit, span, 0):
                    own = None if levels is None else levels[:, part.rows]
                    keys = cell.keys[cell.firm[part.rows]]
                    yield redrawn.Tile(year, some, keys, fit.ok, part.elasticity, part.shock, own)
            draws = draws[len(some) :]

    def _productivity(self, draws: range, fit: Fit) -> np.ndarray:
        """(draws, rows). An estimator gives it for one draw at a time."""
        assert self.solved is not None
        estimator, packed = self.solved[0], pack(fit.parameters, len(draws))
        levels = np.full((len(draws), self.cell.rows), np.nan)
        for at in np.flatnonzero(fit.ok) if packed else ():
            one = slice(at, at + 1)
            parameters = unpack(packed, one, levels)  # type: ignore[arg-type]
            levels[at] = estimator.productivity(Fit(fit.estimates[one], fit.ok[one], parameters))
        if self.pooled:
            shifts = self.pooled.shifts[draws.start : draws.stop]
            levels -= shifts @ self.cell.logs(estimator.spec.inputs)
        return levels

    def _next(self, draws: range, like: Array, saved: Sequence[Batch]) -> range:
        if draws[0] == 0:
            return draws[:1]
        if batch := _holding(saved, draws[0]):
            draws = draws[: batch.draws[-1] + 1 - draws[0]]
        most = min(MOST_DRAWS[on_gpu(like)], work_memory(like) // (2 * self.cell.firms + 1))
        return draws[
            : math.ceil(len(draws) / math.ceil(len(draws) / max(min(most, self._fits), 1)))
        ]

    def _step(
        self, draws: range, like: Array, saved: Sequence[Batch]
    ) -> tuple[Batch | None, Batch]:
        began, numbers = time.perf_counter(), np.array(draws)
        ok = np.zeros(len(draws), dtype=bool)
        estimates = np.full((len(draws), len(self.terms)), np.nan)
        sums = np.full((len(draws), len(self.years), len(self.sum_names)), np.nan)
        parameters, is_new = None, self.pooled is None
        if self.solved and (self.sums or not self.pooled):
            counts, fit, is_refitted = self._fit(draws, like, saved)
            is_new &= is_refitted
            ok = to_host(fit.ok)
            estimates = np.where(ok[:, None], to_host(fit.estimates), np.nan)
            parameters = pack(fit.parameters, len(draws)) if is_new and draws[0] else None
            if self.sums:
                years = zip(self.years, self.sums, strict=True)
                parts = [self._year(draws, counts, fit, rows, summer) for rows, summer in years]
                sums = to_host(namespace(counts).stack(parts, axis=1))
        own = Batch(
            cell=self.key,
            draws=numbers,
            ok=ok,
            terms=self.terms,
            estimates=estimates,
            sum_names=(),
            sums=sums[..., :0],
            device="gpu" if on_gpu(like) else "cpu",
            seconds=time.perf_counter() - began,
            record=None if draws[0] else self.record,
            parameters=parameters,
        )
        final = self.pooled.in_place_of(own) if self.pooled else replace(own, parameters=None)
        ok = final.ok & (np.isfinite(sums).all(axis=(1, 2)) | (numbers == 0))
        return own if is_new else None, replace(
            final,
            ok=ok,
            estimates=np.where(ok[:, None], final.estimates, np.nan),
            sum_names=self.sum_names,
            sums=np.where(ok[:, None, None], sums, np.nan),
        )

    def _fit(self, draws: range, like: Array, saved: Sequence[Batch]) -> tuple[Array, Fit, bool]:
        """The draws' firm counts and estimates, and whether these had to be computed."""
        assert self.solved is not None
        estimator, point = self.solved
        if draws[0] == 0:
            return self.cell.ones, point.fit, True
        counts = firm_counts(self._keys.on(like), self.seed, draws)
        if (batch := _holding(saved, draws[0])) and batch.parameters:
            own = slice(draws[0] - batch.draws[0], draws[-1] + 1 - batch.draws[0])
            with suppress(LookupError):
                estimates, ok = (to_device(part[own], like) for part in (batch.estimates, batch.ok))
                return counts, Fit(estimates, ok, unpack(batch.parameters, own, like)), False
        # A method with few firms may resample something else, such as years.
        keys = getattr(estimator, "draw_keys", None)
        drawn = counts if keys is None else firm_counts(to_device(keys, like), self.seed, draws)
        return counts, estimator.refit(point, drawn), True

    def _tiles(
        self, draws: range, counts: Array, fit: Fit, year: slice, origin: int
    ) -> Iterator[Tile]:
        """One year's rows, a few at a time: firm x draw is never held."""
        assert self.solved is not None
        estimator, shift = self.solved[0], None
        flexible = estimator.spec.flexible
        if self.pooled:
            shifts = self.pooled.shifts[draws.start : draws.stop, : len(flexible)]
            shift = to_device(shifts.sum(axis=1, keepdims=True), counts)
        for rows in pieces(year.start, year.stop, (tile(counts) // len(draws)) >> self._halvings):
            elasticity = estimator.elasticity(fit, flexible, rows)
            yield Tile(
                draws,
                fit.ok,
                slice(rows.start - origin, rows.stop - origin),
                self.cell.row_counts(counts, rows),
                elasticity if shift is None else elasticity + shift,
                estimator.shock(fit, rows),
            )

    def _year(self, draws: range, counts: Array, fit: Fit, year: slice, summer: YearSums) -> Array:
        """(draws, sums) over one year's rows."""
        xp = namespace(counts)
        total = xp.zeros((len(draws), len(summer.names)), dtype=xp.float64, device=counts.device)
        for part in self._tiles(draws, counts, fit, year, year.start):
            total += summer(part.rows, part.counts, part.elasticity, part.shock)
        return total


def _holding(saved: Sequence[Batch], draw: int) -> Batch | None:
    return next((batch for batch in saved if batch.draws[0] <= draw <= batch.draws[-1]), None)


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

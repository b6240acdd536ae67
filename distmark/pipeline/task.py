"""One cell in one process: its point estimate, its draws, their sums and its firm-level rows.

Setting a cell up repeats its point estimate, which is deterministic. A draw that an earlier stage
has saved is not estimated again.
"""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distmark.aggregate.rows import redrawn
from distmark.errors import DistmarkError
from distmark.estimators import estimator_class
from distmark.fitting.estimator import Estimator, Fit, NoEstimate, Point
from distmark.fitting.point_estimate import fit_cell
from distmark.fitting.pooling.shifted import Blank
from distmark.kernels.device import (
    Array,
    namespace,
    on_gpu,
    pieces,
    tile,
    to_device,
    to_host,
    work_memory,
)
from distmark.kernels.linear import Linear, multiplied
from distmark.kernels.weights import firm_counts
from distmark.panel.cell import Cell
from distmark.pipeline.packing import pack, unpack
from distmark.pipeline.served import Served
from distmark.pipeline.source import Source, Task
from distmark.results.batch import USABLE, Batch, CellRecord, joined

MOST_DRAWS = {False: 256, True: 4096}
"""Draws solved together, on a CPU and on a GPU."""


def draws_at_once(draws: range, firms: int, like: Array, most: int = MOST_DRAWS[True]) -> range:
    """The first of the nearly equal batches into which `draws` are cut."""
    most = max(min(most, MOST_DRAWS[on_gpu(like)], work_memory(like) // (2 * firms + 1)), 1)
    return draws[: math.ceil(len(draws) / math.ceil(len(draws) / most))]


class CellWork:
    """A cell with its point estimate, ready for draws on any device.

    The windows of a run are given one `source`.
    """

    def __init__(self, task: Task, source: Source | None = None) -> None:
        job, key, pooled = task.job, task.cell, task.pooled
        self.key, self.pooled, self.seed = key, pooled, job.bootstrap.seed
        self._source = source or Source(task)
        self.cell = cell = self._source.cell(key)
        self.years = [cell.rows_of(year) for year in key.served]
        self.solved: tuple[Estimator[Any], Point] | None = None
        self.served: Served | None = None
        try:
            self._set_up(task)
        except NoEstimate as error:
            self._give_up(task, error.status, str(error))
        except (DistmarkError, MemoryError, OSError):
            raise
        except Exception as error:  # One odd cell must not cost the other thousand.
            reason = f"The estimator stopped with {type(error).__name__}: {error}"
            self._give_up(task, "failed", reason)
        self.terms = self.solved[0].terms if self.solved else ()
        self.sum_names = self.served.names if self.served else ()
        self._most = MOST_DRAWS[True]

    def _set_up(self, task: Task) -> None:
        spec, cell = task.job.models[self.key.model], self.cell
        if self.pooled and self.pooled.borrows_all:
            estimator: Estimator[Any] = Blank(spec, cell)
            point = estimator.solve()
        else:
            method = estimator_class(spec.method)
            estimator, point = fit_cell(method, spec, cell, task.job.prepare.min_firms)
        self.solved, self.record = (estimator, point), _record(cell, estimator, point)
        self._serve(task, (estimator, point.fit) if self.pooled or point.status in USABLE else None)

    def _give_up(self, task: Task, status: str, reason: str) -> None:
        self.solved = None
        self.record = CellRecord(status, self.cell.rows, self.cell.firms, [reason])
        self._serve(task, None)

    def _serve(self, task: Task, estimate: tuple[Estimator[Any], Fit] | None) -> None:
        if task.summed:
            status = (self.pooled.record if self.pooled else self.record).status
            self.served = Served(task, self._source, self.cell, status, estimate)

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
                self._most = len(some) // 2
                continue
            yield step
            draws = draws[len(some) :]

    def replay(
        self, draws: range, saved: Sequence[Batch], with_productivity: bool
    ) -> Iterator[redrawn.Tile]:
        """The served firms' values in each draw, on the host. None for a cell without markups."""
        cell, like = self.cell, self.cell.ones
        while self.sum_names and draws:
            some = self._next(draws, like, saved)
            if with_productivity:  # It comes for all of the cell's rows at once.
                some = some[: max(work_memory(like) // (8 * cell.rows), 1)]
            fit = self._fit(some, like, saved, None)[0]
            levels = self._productivity(some, fit) if with_productivity else None
            for year, span in zip(self.key.served, self.years, strict=True):
                for rows in pieces(span.start, span.stop, tile(like) // len(some)):
                    own = None if levels is None else levels[:, rows]
                    values = (
                        self._elasticity(some, fit, 0, rows),
                        multiplied(self._shock(fit, 0, rows)),
                    )
                    yield redrawn.Tile(year, some, cell.keys[cell.firm[rows]], fit.ok, *values, own)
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
        population = self.solved[0].population if self.solved else self.cell.whole
        return draws_at_once(draws, population.firms, like, self._most)

    def _step(
        self, draws: range, like: Array, saved: Sequence[Batch]
    ) -> tuple[Batch | None, Batch]:
        began, numbers = time.perf_counter(), np.array(draws)
        ok = np.zeros(len(draws), dtype=bool)
        estimates = np.full((len(draws), len(self.terms)), np.nan)
        sums = np.full((len(draws), len(self.years), len(self.sum_names)), np.nan)
        parameters, is_new = None, self.pooled is None
        if self.solved and (self.sum_names or not self.pooled):
            counts = self._counts(draws, like)
            fit, is_refitted = self._fit(draws, like, saved, counts)
            is_new &= is_refitted
            ok = to_host(fit.ok)
            estimates = np.where(ok[:, None], to_host(fit.estimates), np.nan)
            parameters = pack(fit.parameters, len(draws)) if is_new and draws[0] else None
            if self.sum_names:
                sums = to_host(self._sums(draws, counts, fit))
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

    def _counts(self, draws: range, like: Array) -> Array:
        assert self.solved is not None
        population = self.solved[0].population
        return self._source.counts(population, draws, like) if draws[0] else population.ones

    def _fit(
        self, draws: range, like: Array, saved: Sequence[Batch], counts: Array | None
    ) -> tuple[Fit, bool]:
        """The draws' estimates, and whether these had to be computed."""
        assert self.solved is not None
        estimator, point = self.solved
        if draws[0] == 0:
            return point.fit, True
        batch = _holding(saved, draws[0])
        if batch and batch.parameters and not isinstance(estimator, Blank):
            own = slice(draws[0] - batch.draws[0], draws[-1] + 1 - batch.draws[0])
            with suppress(LookupError):
                estimates, ok = (to_device(part[own], like) for part in (batch.estimates, batch.ok))
                return Fit(estimates, ok, unpack(batch.parameters, own, like)), False
        if estimator.draw_keys is not None:  # A method with few firms may resample years.
            counts = firm_counts(to_device(estimator.draw_keys, like), self.seed, draws)
        return estimator.refit(point, self._counts(draws, like) if counts is None else counts), True

    def _elasticity(self, draws: range, fit: Fit, first: int, rows: slice) -> Array:
        """Of the flexible inputs, at `rows` counted from the cell's row `first`."""
        assert self.solved is not None
        estimator, flexible = self.solved[0], self.solved[0].spec.flexible
        own = estimator.elasticity(fit, flexible, slice(first + rows.start, first + rows.stop))
        if not self.pooled:
            return own
        shifts = self.pooled.shifts[draws.start : draws.stop, : len(flexible)]
        return own + to_device(shifts.sum(axis=1, keepdims=True), own)

    def _shock(self, fit: Fit, first: int, rows: slice) -> Array | Linear | None:
        assert self.solved is not None
        return self.solved[0].shock_factors(fit, slice(first + rows.start, first + rows.stop))

    def _sums(self, draws: range, counts: Array, fit: Fit) -> Array:
        """(draws, years, sums). Firm x draw is never held."""
        assert self.solved is not None
        assert self.served is not None
        population = self.solved[0].population
        offset = 0 if population is self.cell else self.cell.offset
        firm, parts = population.resident_firm.on(counts), []
        for rows, sums in zip(self.years, self.served.sums(), strict=True):
            elasticity = partial(self._elasticity, draws, fit, rows.start)
            own = firm[offset + rows.start : offset + rows.stop]
            parts.append(sums.total(counts, own, elasticity, partial(self._shock, fit, rows.start)))
        return namespace(counts).stack(parts, axis=1)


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

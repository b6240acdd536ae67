"""Cells as work for an engine: where they find saved draws, and where they save their own."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from upath import UPath

from distmark.aggregate.rows.redrawn import Tile
from distmark.kernels.compiled import LOAD_SECONDS, twin
from distmark.kernels.device import device_array
from distmark.kernels.sums import TWIN_SAVES
from distmark.pipeline.firm_rows import write_firm_rows
from distmark.pipeline.pieces import Outline
from distmark.pipeline.source import Source, Task
from distmark.pipeline.task import CellWork, draws_at_once
from distmark.results.checkpoints import load_fits, save_batch


@dataclass(frozen=True)
class SavedCell:
    task: Task
    fits: UPath
    """The cell's estimates and parameters, which all jobs that share them read and write."""
    sums: UPath
    markups: UPath

    def prepare(self, source: Source) -> CellWork:
        with np.errstate(all="ignore"):
            return CellWork(self.task, source)


@dataclass(frozen=True)
class SavedWork:
    """One cell, or windows of one run that lack the same draws."""

    cells: tuple[SavedCell, ...]
    outline: Outline
    summed_values: int = 0
    """Rows x draws that the whole job has to sum."""

    @property
    def identity(self) -> Hashable:
        return tuple((str(cell.fits), str(cell.sums), cell.task.summed) for cell in self.cells)

    def prepare(self) -> list[CellWork]:
        source = Source(self.cells[0].task)
        return [cell.prepare(source) for cell in self.cells]

    def settle(self, state: list[CellWork]) -> None:
        for cell, work in zip(self.cells, state, strict=True):
            if work.served:
                with np.errstate(all="ignore"):
                    write_firm_rows(cell.markups, work.served.rows())
        self.compute(state, range(1), "cpu")

    def compute(self, state: list[CellWork], draws: range, device: str) -> None:
        """Batch by batch, so that the windows find each other's years."""
        like = device_array(device)
        if draws and draws[0] and (saves := TWIN_SAVES * self.summed_values) > LOAD_SECONDS:
            twin("sums", like, saves)  # No cell alone could tell that compiling will pay.
        while draws:
            some = draws_at_once(draws, state[0].cell.whole.firms, like)
            for cell, work in zip(self.cells, state, strict=True):
                saved = load_fits(cell.fits, work.key, some) if work.served else []
                for estimated, final in work.batches(some, like, saved):
                    if estimated:
                        save_batch(cell.fits, replace(estimated, device=device))
                    if work.served:
                        save_batch(cell.sums, replace(final, device=device))
            draws = draws[len(some) :]


@dataclass
class Replayer:
    """Gives finished cells' firm-level values in each draw. It keeps the rows of the last run."""

    _last: dict[Hashable, Source] = field(default_factory=dict)

    def __call__(self, cell: SavedCell, draws: range, with_productivity: bool) -> Iterator[Tile]:
        task = cell.task
        run = task.cell.model, task.cell.industry, task.run
        source = self._last.get(run) or Source(task)
        self._last = {run: source} if task.run else {}
        saved = load_fits(cell.fits, task.cell, draws)
        return cell.prepare(source).replay(draws, saved, with_productivity)

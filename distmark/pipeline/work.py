"""A cell's task as work for an engine: where it finds saved draws, and where it saves its own."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
from upath import UPath

from distmark.aggregate.rows.redrawn import Tile
from distmark.kernels.device import device_array
from distmark.pipeline.firm_rows import write_firm_rows
from distmark.pipeline.pieces import Outline
from distmark.pipeline.task import CellWork, Task
from distmark.results.checkpoints import load_fits, save_batch


@dataclass(frozen=True)
class SavedWork:
    task: Task
    outline: Outline
    fits: UPath
    """The cell's estimates and parameters, which all jobs that share them read and write."""
    sums: UPath
    markups: UPath

    @property
    def identity(self) -> Hashable:
        return str(self.fits), str(self.sums), self.task.summed

    def prepare(self) -> CellWork:
        with np.errstate(all="ignore"):
            return CellWork(self.task)

    def settle(self, state: CellWork) -> None:
        if self.task.summed:
            write_firm_rows(self.markups, state.rows)
        self.compute(state, range(1), "cpu")

    def compute(self, state: CellWork, draws: range, device: str) -> None:
        saved = load_fits(self.fits, self.task.cell, draws) if self.task.summed else []
        for estimated, final in state.batches(draws, device_array(device), saved):
            if estimated:
                save_batch(self.fits, estimated)
            if self.task.summed:
                save_batch(self.sums, final)

    def replay(self, draws: range, with_productivity: bool) -> Iterator[Tile]:
        """The finished cell's firm-level values in these draws, from the saved parameters."""
        saved = load_fits(self.fits, self.task.cell, draws)
        return self.prepare().replay(draws, saved, with_productivity)

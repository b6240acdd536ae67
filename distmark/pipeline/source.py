"""A model's rows of one industry, out of the shards: held at once, or read as they are needed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
import pyarrow as pa
from upath import UPath

from distmark.kernels.device import Array, Resident
from distmark.kernels.weights import firm_counts
from distmark.panel.cell import Cell
from distmark.panel.sample import usable
from distmark.panel.shard.shards import Industry, read_industry
from distmark.pipeline.pool import Pooled
from distmark.results.batch import CellKey
from distmark.spec.job import Job

HELD_ROWS = 400_000
"""A lone cell with more rows is streamed, which saves memory and costs some reading."""


@dataclass(frozen=True)
class Task:
    job: Job
    folder: UPath
    """Of the shards."""
    industry: Industry
    cell: CellKey
    run: tuple[int, int] | None = None
    """The first and last year of the windows with which the cell shares its years."""
    summed: bool = True
    """False where the cell is only estimated, since its sums must wait for pooling."""
    pooled: Pooled | None = None


class Source:
    """The usable rows of a task's cell or run, and of a year on each side for the firms' links."""

    def __init__(self, task: Task) -> None:
        job, key = task.job, task.cell
        self._folder, self._industry, self._seed = task.folder, task.industry, job.bootstrap.seed
        spec, self._is_run = job.models[key.model], task.run is not None
        first, last = task.run or (key.first, key.last)
        sizes = task.industry.usable.get(key.model, {})
        rows = sum(size for year, size in sizes.items() if first <= year <= last)
        self.streams = not task.run and rows > HELD_ROWS
        self._held: pd.DataFrame | None = None
        self._usable: dict[int, np.ndarray | None] = {}
        for year in (
            (y for y in sorted(sizes) if first - 1 <= y <= last + 1) if self.streams else ()
        ):
            keep = usable(read_industry(task.folder, task.industry, year, year), spec, job.panel)
            self._usable[year] = None if keep.all() else keep
        if self.streams:
            frame = cast("pd.DataFrame", _Unread(self, first, last, rows))
        else:
            held = read_industry(task.folder, task.industry, first - 1, last + 1)
            self._held = held if (keep := usable(held, spec, job.panel)).all() else held[keep]
            frame = self.frame(first, last)
        self.whole = Cell(frame, job.panel)
        self._keys = Resident(self.whole.keys)
        self._drawn: tuple[range, Array] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_drawn": None}

    def cell(self, key: CellKey) -> Cell:
        return self.whole.window(key.first, key.last) if self._is_run else self.whole

    def frame(self, first: int, last: int, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """The rows of these years, with at least these columns."""
        if self._held is not None:
            rows = np.searchsorted(self._held["_year"].to_numpy(), [first, last + 1])
            return self._held.iloc[slice(*rows)]
        parts = []
        for year, keep in self._usable.items():
            if first <= year <= last:
                part = read_industry(self._folder, self._industry, year, year, columns)
                parts.append(part if keep is None else part[keep])
        parts = parts or [read_industry(self._folder, self._industry, 1, 0, columns)]
        frame = parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)
        parts.clear()
        pa.default_memory_pool().release_unused()  # NumPy cannot use what Arrow keeps.
        return frame

    def counts(self, population: Cell, draws: range, like: Array) -> Array:
        """(draws, the population's firms). The windows of a run get the very same array, by which
        they know that a year's cross-products are there already."""
        if population is not self.whole:
            return firm_counts(Resident(population.keys).on(like), self._seed, draws)
        if self._drawn and self._drawn[0] == draws and type(self._drawn[1]) is type(like):
            return self._drawn[1]
        counts = firm_counts(self._keys.on(like), self._seed, draws)
        self._drawn = (draws, counts) if self._is_run else None
        return counts


@dataclass(frozen=True)
class _Unread:
    """Stands in for a cell's frame, and reads a column whenever it is asked for."""

    source: Source
    first: int
    last: int
    rows: int

    def __len__(self) -> int:
        return self.rows

    def __getitem__(self, name: str) -> pd.Series:
        return self.source.frame(self.first, self.last, [name])[name]

    @property
    def iloc(self) -> Any:
        return self.source.frame(self.first, self.last).iloc

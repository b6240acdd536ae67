"""A model's rows of one industry, out of the shards: held at once, or read as they are needed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
import pyarrow as pa
from upath import UPath

from distmark.aggregate.draws.sums import link_columns
from distmark.kernels.device import Array, Resident
from distmark.kernels.weights import firm_counts
from distmark.panel.cell import Cell
from distmark.panel.sample import level_values, usable
from distmark.panel.shard.shards import Industry, read_industry
from distmark.pipeline.pool import Pooled
from distmark.results.batch import CellKey
from distmark.spec.job import Job

HELD_ROWS = 400_000
"""A lone cell with more rows is streamed, which saves memory and costs some reading."""
_LINKING = ["_key", "_year", "_revenue", "_weight", "_first_year", "_last_year"]
_LINKING += ["_switch_in", "_switch_out"]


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


class _Rows:
    """The usable rows of some years. If they are not held, only which rows those are is kept."""

    def __init__(self, task: Task, first: int, last: int, *, held: bool) -> None:
        self._read = partial(read_industry, task.folder, task.industry)
        spec, panel = task.job.models[task.cell.model], task.job.panel
        self._held: pd.DataFrame | None = None
        self._usable: dict[int, np.ndarray | None] = {}
        if held:
            frame = self._read(first, last)
            self._held = frame if (keep := usable(frame, spec, panel)).all() else frame[keep]
            return
        for year in sorted(task.industry.usable[task.cell.model]):
            if first <= year <= last:
                keep = usable(self._read(year, year), spec, panel)
                self._usable[year] = None if keep.all() else keep

    def __call__(self, first: int, last: int, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """The rows of these years, with at least these columns."""
        if self._held is not None:
            rows = np.searchsorted(self._held["_year"].to_numpy(), [first, last + 1])
            return self._held.iloc[slice(*rows)]
        parts = []
        for year, keep in self._usable.items():
            if first <= year <= last:
                part = self._read(year, year, columns)
                parts.append(part if keep is None else part[keep])
        parts = parts or [self._read(1, 0, columns)]
        frame = parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)
        parts.clear()
        pa.default_memory_pool().release_unused()  # NumPy cannot use what Arrow keeps.
        return frame


class Source:
    """The rows of a task's cell or run, and of a year on each side for the firms' links."""

    def __init__(self, task: Task) -> None:
        job, key = task.job, task.cell
        spec, self._seed = job.models[key.model], job.bootstrap.seed
        self._paid = [spec.spending[name] for name in spec.flexible if spec.spending]
        self._is_run = task.run is not None
        self._years = first, last = task.run or (key.first, key.last)
        sizes = task.industry.usable.get(key.model, {})
        rows = sum(size for year, size in sizes.items() if first <= year <= last)
        self.streams = not task.run and rows > HELD_ROWS
        self.frame = _Rows(task, first - 1, last + 1, held=not self.streams)
        unread = cast("pd.DataFrame", _Unread(self.frame, first, last, rows))
        self.whole = Cell(unread if self.streams else self.frame(first, last), job.panel)
        self._keys = Resident(self.whole.keys)
        self._drawn: tuple[range, Array] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_drawn": None}

    def cell(self, key: CellKey) -> Cell:
        return self.whole.window(key.first, key.last) if self._is_run else self.whole

    def links(self, first: int, last: int) -> dict[str, np.ndarray]:
        """Where these years' firms are in the years before and after."""
        if not self._is_run:
            return self._links(first, last)
        start, stop = np.searchsorted(self.whole.year, [first, last + 1])
        links = self.whole.shared("links", lambda _: self._links(*self._years))
        return {name: column[start:stop] for name, column in links.items()}

    def _links(self, first: int, last: int) -> dict[str, np.ndarray]:
        around, panel = self.frame(first - 1, last + 1, [*_LINKING, *self._paid]), self.whole.panel
        own = slice(*np.searchsorted(around["_year"].to_numpy(), [first, last + 1]))
        total = (
            sum(level_values(around, name, panel) for name in self._paid) if self._paid else np.nan
        )
        links = link_columns(around.assign(spending=total))
        return {name: links[name].to_numpy()[own].copy() for name in links}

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

    frame: _Rows
    first: int
    last: int
    rows: int

    def __len__(self) -> int:
        return self.rows

    def __getitem__(self, name: str) -> pd.Series:
        return self.frame(self.first, self.last, [name])[name]

    @property
    def iloc(self) -> Any:
        return self.frame(self.first, self.last).iloc

"""The years that take their markups from a cell: their firm-level rows, and their sums."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from distmark.aggregate.draws.sums import YearSums, cell_groups
from distmark.fitting.estimator import Estimator, Fit, mean_elasticity_terms
from distmark.panel.cell import Cell
from distmark.pipeline.firm_rows import estimated_values, firm_rows
from distmark.pipeline.source import Source, Task


class Served:
    """A streamed cell's are made a year at a time whenever they are needed. Others' are kept.

    `estimate` is the point estimate, where the cell gives markups.
    """

    def __init__(
        self,
        task: Task,
        source: Source,
        cell: Cell,
        status: str,
        estimate: tuple[Estimator[Any], Fit] | None,
    ) -> None:
        job, years = task.job, task.cell.served
        self._task, self._source, self._cell = task, source, cell
        self._status, self._estimate = status, estimate
        self._spans = [(y, y) for y in years] if source.streams else [(years[0], years[-1])]
        self._rows = None if source.streams else list(self._make(whole=True))
        self._sums: list[YearSums] | None = None
        self.names: tuple[str, ...] = ()
        """Of the sums; none where the cell has no markups."""
        if estimate and cell.rows and job.models[task.cell.model].spending and job.panel.revenue:
            by = list(job.aggregates.by)
            self._groups = cell_groups(source.frame(years[0], years[-1], by), job) if by else {}
            self._sums = None if source.streams else list(self.sums())
            self.names = next(self.sums()).names

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_rows": None}

    def rows(self) -> Iterator[pd.DataFrame]:
        """The firm-level rows, in parts. Those that were kept are given up."""
        kept, self._rows = self._rows, None
        return iter(kept) if kept else self._make(whole=True)

    def sums(self) -> Iterator[YearSums]:
        """One for each year."""
        if self._sums:
            yield from self._sums
            return
        parts = self._rows or self._make(whole=False)
        for (first, last), rows in zip(self._spans, parts, strict=True):
            edges = np.searchsorted(rows["year"].to_numpy(), np.arange(first, last + 2))
            for start, stop in pairwise(edges):
                yield YearSums(rows.iloc[start:stop], self._task.job, self._groups)

    def _make(self, *, whole: bool) -> Iterator[pd.DataFrame]:
        """The sums need no productivity, so it comes only with the `whole` rows."""
        task, cell = self._task, self._cell
        first, last = cell.rows_of(self._spans[0][0]).start, cell.rows_of(self._spans[-1][1]).stop
        further = self._further(slice(first, last)) if whole else {}
        for span in self._spans:
            rows = slice(cell.rows_of(span[0]).start, cell.rows_of(span[1]).stop)
            values = {
                name: own[rows.start - first : rows.stop - first] for name, own in further.items()
            }
            if self._estimate:
                values |= estimated_values(*self._estimate, rows)
                values |= {name: values[name] + move for name, move in self._moves().items()}
            yield firm_rows(task.job, task.cell, self._source, span, self._status, values)

    def _further(self, rows: slice) -> dict[str, np.ndarray]:
        if not self._estimate:
            return {}
        estimator, fit = self._estimate
        values = {name: column[rows].copy() for name, column in estimator.extras(fit).items()}
        values["productivity"] = estimator.productivity_at(fit, rows).copy()
        if pooled := self._task.pooled:
            values["productivity"] -= pooled.shifts[0] @ self._cell.logs(
                estimator.spec.inputs, rows
            )
        return values

    def _moves(self) -> dict[str, float]:
        """What pooling adds to the elasticities."""
        if not (pooled := self._task.pooled):
            return {}
        spec, shifts = self._task.job.models[self._task.cell.model], pooled.shifts[0]
        moves = dict(zip(mean_elasticity_terms(spec.inputs), shifts, strict=True))
        return moves | {"elasticity": shifts[: len(spec.flexible)].sum()}

"""The moments of difference and system GMM, all written as moments of the equation in levels.

A moment of the differenced equation, z (u[t] - u[t-1]), is one of the levels with the instrument z
in year t and -z in year t - 1. Two-stage least squares on such instruments is one-step GMM with the
weight that the errors' full covariance implies.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distmark.fitting.estimator import ROWS_PER_TERM, TooSmall
from distmark.fitting.instruments import named_instruments
from distmark.kernels.device import Array, Resident, namespace, pieces, tile, work_memory
from distmark.kernels.outer import Outer
from distmark.panel.cell import Cell
from distmark.spec.methods.classic import BlundellBondSpec

CONSTANT, DIFFERENCED, LEVELS, REGRESSOR = range(4)
Key = tuple[int, ...]
"""Names a column: one of the four kinds above, then whatever tells it from others of its kind."""


class _Year(NamedTuple):
    rows: slice
    """Of the stored values. The first is zero, as most instruments are in any one year."""
    places: Resident
    """(columns,) each column's place among `rows`."""
    outer: Outer


class PanelMoments:
    """Columns [instruments, regressors] for each firm and year; zero where there is no equation.

    `lagged` (variables, rows) are what instruments are lags of. `regressors` (regressors, rows) end
    with the outcome, and are NaN in a row without last year's.
    """

    def __init__(
        self, spec: BlundellBondSpec, cell: Cell, lagged: np.ndarray, regressors: np.ndarray
    ) -> None:
        self._spec, self._cell = spec, cell
        self._seen = self._by_year(np.ones((1, cell.rows)))
        self._lagged = self._by_year(lagged)
        named = np.vstack([lagged[:0], *named_instruments(spec, spec.instruments, cell)])
        self._named = self._by_year(np.nan_to_num(named - cell.lagged(named)))
        years: dict[int, dict[Key, np.ndarray]] = defaultdict(dict)
        for year, key, values in self._entries(self._by_year(np.nan_to_num(regressors))):
            if values.any():
                years[year][key] = years[year].get(key, 0.0) + values
        used = {key for columns in years.values() for key in columns}
        keys = sorted(used | {(REGRESSOR, place) for place in range(len(regressors))})
        self.kinds = np.array([key[0] for key in keys[: -len(regressors)]], dtype=int)
        """(instruments,)"""
        self.instruments, self.width = len(self.kinds), len(keys)
        span = 2 if spec.variant == "system" else 3
        self.equations = int(sum(self._run(year, span).sum() for year in cell.years))
        self._require_size(len(regressors))
        self._store(list(years.values()), keys)

    def _by_year(self, values: np.ndarray) -> dict[int, np.ndarray]:
        """(columns, firms) for any year; zero where the firm has no row."""
        cell = self._cell
        wide: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((len(values), cell.firms)))
        for year in cell.years:
            wide[year][:, cell.firm[cell.rows_of(year)]] = values[:, cell.rows_of(year)]
        return wide

    def _run(self, year: int, length: int) -> np.ndarray:
        """(firms,) one for a firm that is seen in all of so many years up to `year`, else zero."""
        return np.prod([self._seen[year - lag][0] for lag in range(length)], axis=0)

    def _entries(self, regressors: dict[int, np.ndarray]) -> Iterator[tuple[int, Key, np.ndarray]]:
        spec = self._spec
        for year in self._cell.years.tolist():
            level, differenced = self._run(year, 2), self._run(year, 3)
            for key, values in self._differenced_instruments(year):
                yield year, key, values * differenced
                yield year - 1, key, -values * differenced
            if spec.variant == "system":
                yield year, (CONSTANT, year * spec.year_effects), level
                then = year - spec.first_lag + 1
                changes = (self._lagged[then] - self._lagged[then - 1]) * self._run(then, 2)
                for place, values in enumerate(changes * level):
                    yield year, (LEVELS, 0 if spec.collapse else year, place), values
                for place, values in enumerate(self._named[year] * level):
                    yield year, (LEVELS, place), values
            for place, values in enumerate(regressors[year] * level):
                yield year, (REGRESSOR, place), values

    def _differenced_instruments(self, year: int) -> Iterator[tuple[Key, np.ndarray]]:
        spec = self._spec
        if spec.variant == "difference" and spec.year_effects:
            yield (CONSTANT, year), np.ones(self._cell.firms)
        for place, values in enumerate(self._named[year]):
            yield (DIFFERENCED, place), values
        for then in self._cell.years.tolist():
            if spec.first_lag <= year - then <= (spec.last_lag or year - then):
                for place, values in enumerate(self._lagged[then]):
                    yield (DIFFERENCED, 0 if spec.collapse else year, year - then, place), values

    def _require_size(self, regressors: int) -> None:
        if np.sum(self.kinds != CONSTANT) < 1 or self.instruments < regressors - 2:
            raise TooSmall(
                "Too few years are linked to give an instrument for each term. Firms must be seen "
                f"for {self._spec.first_lag + 1} years in a row, or more. Widen the window."
            )
        if self.equations < ROWS_PER_TERM * self.instruments:
            raise TooSmall(
                f"{self.equations} equations are too few for {self.instruments} instruments. "
                "Set collapse = true or last_lag, or pool industries."
            )

    def _store(self, years: list[dict[Key, np.ndarray]], keys: list[Key]) -> None:
        stored: list[np.ndarray] = []
        self._years = []
        for columns in years:
            place = {key: number for number, key in enumerate(columns, start=1)}
            rows = slice(len(stored), len(stored) + 1 + len(columns))
            places = Resident(np.array([place.get(key, 0) for key in keys]))
            self._years.append(_Year(rows, places, Outer(1 + len(columns))))
            stored += [np.zeros(self._cell.firms), *columns.values()]
        self._values = Resident(np.array(stored))
        self._dense = Resident(np.concatenate([y.rows.start + y.places.host for y in self._years]))

    def products(self, weights: Array) -> Array:
        """(draws, columns, columns) summed over years and firms, for weights (draws, firms)."""
        xp, total = namespace(weights), 0.0
        for rows, places, outer in self._years:
            columns, index = self._values.on(weights)[rows, :], places.on(weights)
            at_once = max(64, 8 * tile(weights) // columns.shape[0] ** 2)
            some = pieces(0, weights.shape[1], at_once)
            gram = outer.unpack(sum(outer(weights[:, part], columns[:, part]) for part in some))
            total += xp.take(xp.take(gram, index, axis=2), index, axis=1)
        return total

    def scores(self, combinations: Array) -> Iterator[tuple[slice, Array]]:
        """Each firm's sums of every column times `combinations` (draws, columns) of the columns.

        Yields some firms at a time, with (draws, firms, columns).
        """
        xp, years = namespace(combinations), len(self._years)
        each = 256 * self.width * max(combinations.shape[0], years)
        for firms in pieces(0, self._cell.firms, work_memory(combinations) // each):
            values = self._values.on(combinations)[:, firms].mT
            dense = xp.take(values, self._dense.on(combinations), axis=1)
            dense = xp.reshape(dense, (-1, years, self.width))
            yield firms, xp.permute_dims((combinations @ dense.mT) @ dense, (1, 0, 2))

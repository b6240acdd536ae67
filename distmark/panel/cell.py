"""The rows of one model, industry and window, as arrays with calendar lags."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from distmark.errors import DataError
from distmark.kernels.device import Array, Resident, namespace
from distmark.panel.sample import level_values, log_values
from distmark.spec.panel import PanelSpec

T = TypeVar("T")
Reader = Callable[[pd.DataFrame, str, PanelSpec], np.ndarray]


class Cell:
    """The rows that a model can use, sorted by year and firm key. Matrices are (columns, rows)."""

    def __init__(self, frame: pd.DataFrame, panel: PanelSpec) -> None:
        self.frame, self.panel = frame, panel
        self.rows = len(frame)
        self.year: np.ndarray = frame["_year"].to_numpy(np.int64)
        self.years: np.ndarray = self.year[np.flatnonzero(np.diff(self.year, prepend=-(2**62)))]
        weight = frame["_weight"].to_numpy(np.float64)
        self.weighted = bool((weight != 1).any())
        self.weight: np.ndarray = weight if self.weighted else np.broadcast_to(1.0, self.rows)
        self.resident_weight = Resident(self.weight)
        self._whole: Cell | None = None
        self.offset = 0
        """The first row's place in `whole`."""
        self._shared: dict[Hashable, Any] = {}

    @property
    def revenue(self) -> np.ndarray:
        values: np.ndarray = self.frame["_revenue"].to_numpy(np.float64)
        return values

    @cached_property
    def _numbering(self) -> tuple[Resident, np.ndarray]:
        firm, keys = pd.factorize(self.frame["_key"].to_numpy())
        # Firms with equally long records get neighbouring numbers, so that their sums pad little.
        order = np.argsort(np.bincount(firm, minlength=len(keys)), kind="stable")
        number = np.empty_like(order)
        number[order] = np.arange(len(order))
        return Resident(number[firm]), keys[order]

    @property
    def resident_firm(self) -> Resident:
        return self._numbering[0]

    @property
    def firm(self) -> np.ndarray:
        """(rows,) each row's firm, by its place in `keys`."""
        return self._numbering[0].host

    @property
    def keys(self) -> np.ndarray:
        return self._numbering[1]

    @cached_property
    def firms(self) -> int:
        if self._whole is None:
            return len(self.keys)
        own = self._whole.firm[self.offset : self.offset + self.rows]
        return int(np.count_nonzero(np.bincount(own)))

    @property
    def whole(self) -> "Cell":
        """The run of years of which this cell is a window; or else the cell itself."""
        return self._whole or self

    def window(self, first: int, last: int) -> "Cell":
        """The rows from year `first` to `last`, which are not copied."""
        start, stop = np.searchsorted(self.year, [first, last + 1]).tolist()
        part = Cell(self.frame.iloc[start:stop], self.panel)
        part._whole, part.offset = self, start
        return part

    def shared(self, key: Hashable, make: Callable[["Cell"], T]) -> T:
        """What `make` gives for this cell, computed once for all its windows."""
        if key not in self._shared:
            self._shared[key] = make(self)
        kept: T = self._shared[key]
        return kept

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """`values` (..., rows) year by year."""
        return np.split(values, np.searchsorted(self.year, self.years[1:]), axis=-1)

    def rows_of(self, year: int) -> slice:
        start, stop = np.searchsorted(self.year, [year, year + 1])
        return slice(int(start), int(stop))

    def lag(self, years: int = 1) -> np.ndarray:
        """(rows,) the row of the same firm so many calendar years earlier, or -1."""
        found = np.full(self.rows, -1)
        for year in self.years:
            now, then = self.rows_of(year), self.rows_of(year - years)
            row_of_firm = np.full(self.firms, -1)
            row_of_firm[self.firm[then]] = np.arange(then.start, then.stop)
            found[now] = row_of_firm[self.firm[now]]
        return found

    def lagged(self, values: np.ndarray, years: int = 1) -> np.ndarray:
        """`values` (..., rows) so many calendar years earlier; NaN where the firm has no row."""
        lag = self.lag(years)
        return np.where(lag >= 0, values[..., lag], np.nan)

    def logs(self, names: Sequence[str], rows: slice = slice(None)) -> np.ndarray:
        return self._stack(log_values, names, rows)

    def levels(self, names: Sequence[str]) -> np.ndarray:
        return self._stack(level_values, names, slice(None))

    def _stack(self, read: Reader, names: Sequence[str], rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(self.rows)
        values = np.empty((len(names), stop - start))
        for row, name in zip(values, names, strict=True):
            row[:] = self._column(read, name)[start:stop]
        return values

    def _column(self, read: Reader, name: str) -> np.ndarray:
        if self._whole is None:
            return read(self.frame, name, self.panel)
        # Each row is in several windows, and converted once.
        column = self._whole.shared((read, name), lambda whole: whole._column(read, name))
        return column[self.offset : self.offset + self.rows]

    def given(self, names: Sequence[str]) -> np.ndarray:
        """Numbers as they are; text as a dummy for each level but the first. Missing is NaN."""
        blocks = [np.empty((0, self.rows))]
        for name in names:
            column = self.frame[name]
            if pd.api.types.is_numeric_dtype(column):
                blocks.append(column.to_numpy(np.float64, na_value=np.nan)[None])
                continue
            codes, levels = pd.factorize(column, sort=True)
            blocks.append(np.where(codes < 0, np.nan, codes == np.arange(1, len(levels))[:, None]))
        return np.vstack(blocks)

    def numbers(self, names: Sequence[str]) -> np.ndarray:
        """Like `given`, for columns that make sense only as numbers."""
        for name in names:
            if not pd.api.types.is_numeric_dtype(self.frame[name]):
                raise DataError(f"Column {name!r} holds text. Name a numeric column instead.")
        return self.given(names)

    def year_dummies(self) -> np.ndarray:
        """(years - 1, rows) a dummy for each year but the first."""
        return (self.year == self.years[1:, None]).astype(np.float64)

    def firm_sums(self, values: np.ndarray) -> np.ndarray:
        """(columns, firms) sums of values (columns, rows)."""
        sums = [np.bincount(self.firm, column, self.firms) for column in values]
        return np.array(sums).reshape(len(values), self.firms)

    def within_firms(self, values: np.ndarray) -> np.ndarray:
        """`values` (columns, rows) less each firm's weighted mean; zero where constant in firms."""
        means = self.firm_sums(values * self.weight) / self.firm_sums(self.weight[None])
        deviations = values - means[:, self.firm]
        deviations[np.abs(deviations).max(axis=1) <= 1e-12 * np.abs(values).max(axis=1)] = 0.0
        return deviations

    def row_weights(self, counts: Array, rows: slice = slice(None)) -> Array:
        """(draws, rows) bootstrap counts (draws, firms) times survey weights."""
        xp = namespace(counts)
        drawn = xp.take(counts, self.resident_firm.on(counts)[rows], axis=1)
        return xp.astype(drawn, xp.float64) * self.resident_weight.on(counts)[rows]

    @cached_property
    def ones(self) -> np.ndarray:
        """(1, firms) the counts of the sample itself."""
        return np.ones((1, self.firms), dtype=np.int8)

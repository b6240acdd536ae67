"""A firm's other years, found by the calendar and never by the row."""

import numpy as np
import pandas as pd

_YEAR_SPAN = 1 << 15
"""More than the periods of any panel plus any lag."""


def consecutive(rows: pd.DataFrame) -> np.ndarray:
    """(rows - 1,) whether the next row is the same firm's, one period later. `rows` is sorted."""
    keys = rows["_key"].to_numpy()
    return (keys[1:] == keys[:-1]) & (np.diff(rows["_year"]) == 1)


class Calendar:
    def __init__(self, rows: pd.DataFrame) -> None:
        """`rows` is sorted by `_key` and `_year`, with one row at most for each pair."""
        keys = rows["_key"].to_numpy()
        self.years = rows["_year"].to_numpy()
        opens = np.ones(len(keys), dtype=bool)
        opens[1:] = keys[1:] != keys[:-1]
        self.firm = np.cumsum(opens) - 1
        """Each row's firm, numbered from 0."""
        self._starts = np.flatnonzero(opens)

    def spans(self, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the first and the last year among its firm's `present` rows. For a firm
        without any, the first lies after the last."""
        if not len(self.years):
            return self.years, self.years
        first = np.minimum.reduceat(
            np.where(present, self.years, self.years.max() + 1), self._starts
        )
        last = np.maximum.reduceat(np.where(present, self.years, -1), self._starts)
        return first[self.firm], last[self.firm]

    def earlier(self, years: int) -> np.ndarray:
        """For each row, the position of its firm's row so many years before, or -1."""
        places = self.firm * _YEAR_SPAN + self.years
        found = np.minimum(np.searchsorted(places, places - years), len(places) - 1)
        return np.where(places[found] == places - years, found, -1)

    def shift(self, values: pd.Series, years: int) -> pd.Series:
        return pd.Series(values.array.take(self.earlier(years), allow_fill=True))

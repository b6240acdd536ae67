"""The sample ledger: the rows, firms and sales lost at each step."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Entry(NamedTuple):
    step: str
    model: str | None
    reason: str
    rows: int
    firms: int
    """Firms left without any row."""
    sales: float


class Tally:
    """Follows which rows of a frame are still in the sample, and records why the others left."""

    def __init__(self, rows: pd.DataFrame, entries: list[Entry], model: str | None = None) -> None:
        """`rows` is sorted by firm key; findings are appended to `entries`."""
        self.kept = np.ones(len(rows), dtype=bool)
        self._keys = rows["_key"].to_numpy()
        self._sales = rows["_sales"].to_numpy()
        self._entries = entries
        self._model = model

    def drop(self, step: str, reason: str, faulty: np.ndarray) -> None:
        """A row counts under the first reason that applies to it."""
        lost = faulty & self.kept
        count, firms, sales = int(np.count_nonzero(lost)), 0, 0.0
        if count:
            before = count_firms(self._keys[self.kept])
            self.kept &= ~lost
            firms = before - count_firms(self._keys[self.kept])
            sales = float(np.nansum(self._sales[lost]))
        self._entries.append(Entry(step, self._model, reason, count, firms, sales))


def count_firms(sorted_keys: np.ndarray) -> int:
    return int(np.count_nonzero(sorted_keys[1:] != sorted_keys[:-1])) + bool(len(sorted_keys))


def combine(read: Iterable[Entry], buckets: Iterable[list[Entry]]) -> list[dict[str, Any]]:
    """Add up the buckets' totals and entries. Steps that lost nothing are left out."""
    total = _add(list(read))
    left: dict[str | None, tuple[int, int]] = {None: (total.rows, total.firms)}
    ledger = [_line(total._replace(rows=0, firms=0, sales=0.0), left[None], total.sales)]
    for same in zip(*buckets, strict=True):
        entry = _add(same)
        if entry.rows:
            rows, firms = left.get(entry.model, left[None])
            left[entry.model] = (rows - entry.rows, firms - entry.firms)
            ledger.append(_line(entry, left[entry.model], total.sales))
    return ledger


def _add(same: Any) -> Entry:
    rows, firms, sales = (sum(column) for column in list(zip(*same, strict=True))[3:])
    return same[0]._replace(rows=rows, firms=firms, sales=sales)


def _line(entry: Entry, left: tuple[int, int], all_sales: float) -> dict[str, Any]:
    return {
        "step": entry.step,
        "model": entry.model,
        "reason": entry.reason,
        "rows": entry.rows,
        "firms": entry.firms,
        # Rounded, because the last digits of a sum depend on how the rows were divided.
        "sales_share": round(entry.sales / all_sales, 10) if all_sales > 0 else None,
        "rows_left": left[0],
        "firms_left": left[1],
    }

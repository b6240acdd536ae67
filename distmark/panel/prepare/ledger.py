"""The sample ledger: the rows, firms and sales lost at each step."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

EXAMPLES = 5


class Entry(NamedTuple):
    step: str
    model: str | None
    reason: str
    rows: int = 0
    firms: int = 0
    """Firms left without any row."""
    sales: float = 0.0
    changed: int = 0
    """Values that were altered in rows that stay."""
    noted: int = 0
    """Rows to which the reason applies, although nothing is done to them."""


class Tally:
    """Follows which rows are still in the sample, and records why the others left."""

    def __init__(
        self, keys: np.ndarray, sales: np.ndarray, entries: list[Entry], model: str | None = None
    ) -> None:
        """`keys` is sorted. Findings go to `entries`, also those of no row, so buckets line up."""
        self.kept = np.ones(len(keys), dtype=bool)
        self._keys, self._sales, self._entries, self._model = keys, sales, entries, model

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

    def change(self, step: str, reason: str, altered: np.ndarray) -> None:
        count = int(np.count_nonzero(altered & self.kept))
        self._entries.append(Entry(step, self._model, reason, changed=count))


class Note(NamedTuple):
    """A warning about some rows of a bucket."""

    problem: str
    remedy: str
    rows: int
    examples: tuple[str, ...]


def count_firms(sorted_keys: np.ndarray) -> int:
    return int(np.count_nonzero(sorted_keys[1:] != sorted_keys[:-1])) + bool(len(sorted_keys))


def add_up(parts: Iterable[Sequence[Entry]]) -> list[Entry]:
    """The entries of the whole panel, from the same entries for each part of it."""
    return [
        Entry(*same[0][:3], *map(sum, list(zip(*same, strict=True))[3:]))
        for same in zip(*parts, strict=True)
    ]


def as_table(read: Entry, entries: Iterable[Entry]) -> list[dict[str, Any]]:
    """The ledger's lines, given the totals that were read. Steps without effect are left out."""
    left: dict[str | None, tuple[int, int]] = {None: (read.rows, read.firms)}
    lines = [_line(Entry("read", None, "rows read"), left[None], read.sales)]
    for entry in entries:
        if entry.rows or entry.changed or entry.noted:
            rows, firms = left.get(entry.model, left[None])
            left[entry.model] = (rows - entry.rows, firms - entry.firms)
            lines.append(_line(entry, left[entry.model], read.sales))
    return lines


def as_warnings(notes: Iterable[Note]) -> list[str]:
    grouped: dict[tuple[str, str], list[Note]] = {}
    for note in notes:
        grouped.setdefault(note[:2], []).append(note)
    warnings = []
    for (problem, remedy), same in sorted(grouped.items()):
        examples = sorted({example for note in same for example in note.examples})[:EXAMPLES]
        rows = sum(note.rows for note in same)
        warnings.append(f"{problem} in {rows:,} row(s), such as {'; '.join(examples)}. {remedy}")
    return warnings


def _line(entry: Entry, left: tuple[int, int], all_sales: float) -> dict[str, Any]:
    changed = f" ({entry.changed:,} changed)" if entry.changed else ""
    return {
        "step": entry.step,
        "model": entry.model,
        "reason": f"{entry.noted:,} " * bool(entry.noted) + entry.reason + changed,
        "rows": entry.rows,
        "firms": entry.firms,
        # Rounded, because the last digits of a sum depend on how the rows were divided.
        "sales_share": round(entry.sales / all_sales, 10) if all_sales > 0 else None,
        "rows_left": left[0],
        "firms_left": left[1],
    }

"""The primary rules: whether a set of firms is thin or dominated."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distmark.spec.disclosure import DisclosureSpec


class Verdict(NamedTuple):
    units: int
    """Distinct firms, or enterprises."""
    top_percent: float
    """The share of the `dominance_n` largest, in the measure where it is highest."""
    rest_percent: float
    """All but the two largest against the largest, in the measure where it is lowest."""
    broken: tuple[str, ...]
    """The policy's keys that the set breaks."""


@dataclass(frozen=True)
class Rules:
    """A policy, applied to sets of one year's rows."""

    policy: DisclosureSpec
    unit: np.ndarray
    """(rows,) numbers the firms, or their enterprises, from 0."""
    sizes: np.ndarray
    """(measures, rows) weighted revenue and spending; 0 where unknown."""

    def judge(self, rows: np.ndarray) -> Verdict:
        policy, sizes = self.policy, self.sizes[:, rows]
        if policy.enterprise:
            unit = np.unique(self.unit[rows], return_inverse=True)[1]
            sizes = np.stack([np.bincount(unit, size) for size in sizes])
        units, total = sizes.shape[1], sizes.sum(axis=1)
        sizes, total = sizes[total > 0], total[total > 0]
        top = rest = np.nan
        if len(total):
            count = min(max(policy.dominance_n, 2), units)
            largest = -np.sort(np.partition(-sizes, count - 1, axis=1)[:, :count], axis=1)
            top = 100 * np.max(largest[:, : policy.dominance_n].sum(axis=1) / total)
            rest = 100 * np.min(np.maximum(total - largest[:, :2].sum(axis=1), 0) / largest[:, 0])
        # Rounded, so that the order of a sum cannot decide a cell that lies on the threshold.
        top, rest = round(float(top), 9), round(float(rest), 9)
        breaks = {
            "min_firms": units < policy.min_firms,
            "dominance_k": top >= policy.dominance_k,
            "p_percent": rest < policy.p_percent,
        }
        return Verdict(units, top, rest, tuple(rule for rule, broken in breaks.items() if broken))

    def count(self, rows: np.ndarray) -> int:
        return len(np.unique(self.unit[rows])) if self.policy.enterprise else len(rows)


class Atoms:
    """The groups of rows that no cell divides, numbered from the largest.

    Every cell is a set of atoms, and so is whatever adding and subtracting cells can isolate.
    """

    def __init__(self, rules: Rules, partitions: list[np.ndarray]) -> None:
        """Each of `partitions` gives every row a number from -1 up."""
        atom = np.zeros(len(rules.unit), dtype=np.int64)
        for codes in partitions:
            atom = np.unique(atom * (codes.max() + 2) + codes + 1, return_inverse=True)[1]
        rank = np.argsort(np.argsort(-np.bincount(atom), kind="stable"))
        self.of_row: np.ndarray = rank[atom]
        self._rules = rules
        self._order = np.argsort(self.of_row, kind="stable")
        self._counts = np.bincount(self.of_row)
        self._starts = np.cumsum(self._counts) - self._counts

        def ceiling(values: np.ndarray) -> np.ndarray:
            whole = np.bincount(rules.unit, values)[rules.unit]
            return np.maximum.reduceat(whole[self._order], self._starts)

        values = [np.ones(len(atom)), *rules.sizes]
        self._totals = np.stack([np.bincount(self.of_row, v) for v in values], axis=1)
        self._ceilings = np.stack([ceiling(v) for v in values], axis=1)

    def are_safe(self, atoms: np.ndarray) -> bool:
        return self._clearly_safe(atoms) or not self._rules.judge(self._rows(atoms)).broken

    def _clearly_safe(self, atoms: np.ndarray) -> bool:
        """True if the set would pass even with every unit as large as its largest can be."""
        policy = self._rules.policy
        total = self._totals.take(atoms, axis=0).sum(axis=0)
        ceiling = self._ceilings.take(atoms, axis=0).max(axis=0)
        needed = max(100 * policy.dominance_n / policy.dominance_k, 2 + policy.p_percent / 100)
        passes = (total[1:] > 1.001 * needed * ceiling[1:]) | (total[1:] == 0)
        return bool(total[0] >= policy.min_firms * ceiling[0] and passes.all())

    def _rows(self, atoms: np.ndarray) -> np.ndarray:
        counts = self._counts[atoms]
        shift = self._starts[atoms] - (np.cumsum(counts) - counts)
        return self._order[np.repeat(shift, counts) + np.arange(counts.sum())]

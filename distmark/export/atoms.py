"""The groups of a year's firms that no cell divides.

Every cell is a set of atoms, and so is whatever adding and subtracting cells can isolate.
"""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from distmark.export.rules import Rules

Bound = list[tuple[float, float]]
"""For a set's firms and then each of its measures: the total, and the most that one unit has."""


def refine(partitions: Sequence[np.ndarray]) -> np.ndarray:
    """Each row's atom. Each of `partitions` gives every row a number from -1 up."""
    atom = np.zeros(len(partitions[0]), dtype=np.int64)
    for codes in partitions:
        atom = pd.factorize(atom * (codes.max() + 2) + codes + 1)[0]
    return atom


class Atoms:
    def __init__(self, rules: Rules, partitions: list[np.ndarray]) -> None:
        atom = refine(partitions)
        self.of_row, self.firms = atom, np.bincount(atom)
        self._rules = rules
        self._order = np.argsort(atom, kind="stable")
        self._starts = np.cumsum(self.firms) - self.firms
        # Lists, since most sets are too small to repay a call to NumPy.
        self._columns = []
        for values in (np.ones(len(atom)), *rules.sizes):
            of_unit = np.bincount(rules.unit, values)[rules.unit[self._order]]
            ceilings = np.maximum.reduceat(of_unit, self._starts)
            self._columns.append((np.bincount(atom, values).tolist(), ceilings.tolist()))
        policy = rules.policy
        needed = max(100 * policy.dominance_n / policy.dominance_k, 2 + policy.p_percent / 100)
        self._needed = [policy.min_firms, *[1.001 * needed] * len(rules.sizes)]

    def bound(
        self, added: Collection[int], removed: Collection[int] = (), start: Bound | None = None
    ) -> Bound:
        """Of the set that `start` bounds, after a change. Its ceilings may be too high."""
        return [
            (
                total + sum(map(totals.__getitem__, added)) - sum(map(totals.__getitem__, removed)),
                max(ceiling, max(map(ceilings.__getitem__, added), default=0.0)),
            )
            for (totals, ceilings), (total, ceiling) in zip(
                self._columns, start or [(0.0, 0.0)] * len(self._columns), strict=True
            )
        ]

    def clearly_safe(self, bound: Bound) -> bool:
        """True if the set would pass even with every unit as large as the ceiling."""
        pairs = zip(bound, self._needed, strict=True)
        return all(total >= needed * ceiling for (total, ceiling), needed in pairs)

    def safe(self, atoms: list[int]) -> bool:
        counts = self.firms[atoms]
        shift = self._starts[atoms] - (np.cumsum(counts) - counts)
        rows = self._order[np.repeat(shift, counts) + np.arange(counts.sum())]
        return not self._rules.judge(rows).broken

"""The primary rules: whether a set of firms is thin or dominated."""

from dataclasses import dataclass
from functools import cached_property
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

    @cached_property
    def _shares_units(self) -> bool:
        return bool(np.bincount(self.unit).max(initial=0) > 1)

    def judge(self, rows: np.ndarray) -> Verdict:
        policy, sizes = self.policy, self.sizes[:, rows]
        if self._shares_units:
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
        return len(np.unique(self.unit[rows])) if self._shares_units else len(rows)

"""The firms of one year, numbered alike wherever they turn up: in a model, a sweep or an export."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from distmark.export.rules import Rules
from distmark.spec.disclosure import DisclosureSpec

REVENUE = "revenue"
"""The first measure of size."""
REVISED = 0.01
"""A firm whose revenue or spending has changed by more than this share counts as revised."""


class Firms:
    """Grows with each `add`. Arrays are (firms,), in the order of arrival."""

    def __init__(self) -> None:
        self.keys = np.empty(0, np.uint64)
        self.owners = np.empty(0, np.uint64)
        """A hash of the enterprise; 0 for a firm that stands alone."""
        self.sizes: dict[Hashable, np.ndarray] = {REVENUE: np.empty(0)}
        """Times the survey weight; 0 where unknown."""
        self._twins: list[tuple[np.ndarray, np.ndarray]] = []

    def add(
        self, keys: np.ndarray, owners: np.ndarray | None, sizes: Mapping[Hashable, np.ndarray]
    ) -> np.ndarray:
        """The rows of these distinct firms. What is known of a firm already stays."""
        keys, count = keys.astype(np.uint64), len(self.keys)
        rows = pd.Index(self.keys).get_indexer(pd.Index(keys))
        new = rows < 0
        rows[new] = count + np.arange(added := new.sum())
        self.keys = np.concatenate([self.keys, keys[new]])
        self.owners = _filled(self.owners, added, rows, owners)
        for measure in dict.fromkeys([*self.sizes, *sizes]):
            known = self.sizes.get(measure, np.zeros(count))
            self.sizes[measure] = _filled(known, added, rows, sizes.get(measure))
        return rows

    @property
    def amounts(self) -> np.ndarray:
        """(2, firms) revenue and the first model's spending, by which a revision is known."""
        spending = (size for name, size in self.sizes.items() if isinstance(name, tuple))
        return np.stack([self.sizes[REVENUE], next(spending, np.zeros(len(self.keys)))])

    def add_earlier(self, keys: np.ndarray, owners: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """The rows of an earlier export's firms.

        A revised firm does not cancel in a subtraction, so its old figures get a row of their own.
        An amount that differs for most firms has another unit or meaning, and tells of no revision.
        """
        rows = pd.Index(self.keys).get_indexer(pd.Index(keys))
        revised = np.zeros(len(keys), dtype=bool)
        for now, then in zip(self.amounts, amounts, strict=True):
            both = (rows >= 0) & (now[rows] > 0) & (then > 0)
            differs = both & (np.abs(now[rows] - then) > REVISED * then)
            revised |= differs & (differs.sum() < both.sum() / 2)
        versions = pd.util.hash_array(amounts.sum(axis=0)) * revised
        places = self.add(keys ^ versions, owners, {REVENUE: amounts[0]})
        self._twins.append((places[revised], rows[revised]))
        return places

    def rules(self, policy: DisclosureSpec, measures: Sequence[Hashable] | None = None) -> Rules:
        """Dominance is tested on the `measures`, by default on all."""
        unit, owned = np.arange(len(self.keys)), self.owners > 0
        if policy.enterprise:
            unit[owned] = len(unit) + pd.factorize(self.owners[owned])[0]
        for old, new in self._twins:
            unit[old] = unit[new]
        sizes = [self.sizes[name] for name in (self.sizes if measures is None else measures)]
        return Rules(policy, unit, np.stack(sizes or [np.zeros(len(unit))]))


def owner_hashes(enterprises: np.ndarray | None) -> np.ndarray | None:
    """The same for an enterprise in every run, whether its id is read as a number or as text."""
    if enterprises is None:
        return None
    codes, names = pd.factorize(enterprises)
    texts = np.array([str(name).removesuffix(".0") for name in names], dtype=object)
    return np.append(pd.util.hash_array(texts), np.uint64(0))[codes]


def _filled(
    known: np.ndarray, added: int, rows: np.ndarray, given: np.ndarray | None
) -> np.ndarray:
    values = np.concatenate([known, np.zeros(added, known.dtype)])
    if given is not None:
        values[rows] = np.where(values[rows] == 0, np.nan_to_num(given), values[rows])
    return values

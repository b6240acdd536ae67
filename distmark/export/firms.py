"""The firms of one year, numbered alike wherever they turn up: in a model, a sweep or an export."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from distmark.export.rules import Rules
from distmark.spec.disclosure import DisclosureSpec

REVENUE = "revenue"
"""The first measure of size."""


class Firms:
    """Grows with each `add`. Arrays are (firms,), in the order of arrival."""

    def __init__(self) -> None:
        self.keys = np.empty(0, np.uint64)
        self.owners = np.empty(0, np.uint64)
        """A hash of the enterprise; 0 for a firm that stands alone."""
        self.sizes: dict[Hashable, np.ndarray] = {REVENUE: np.empty(0)}
        """Times the survey weight; 0 where unknown."""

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

    def rules(self, policy: DisclosureSpec, measures: Sequence[Hashable] | None = None) -> Rules:
        """Dominance is tested on the `measures`, by default on all."""
        unit, owned = np.arange(len(self.keys)), self.owners > 0
        if policy.enterprise:
            unit[owned] = len(unit) + pd.factorize(self.owners[owned])[0]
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

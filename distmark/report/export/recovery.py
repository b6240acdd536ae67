"""What a reader can work out by adding and subtracting published cells.

A cell is a vector of ones over its atoms, and the reader knows the span of the published vectors.
That span is kept in reduced row echelon form. A withheld cell is recoverable exactly when it
reduces to zero; the rows of the form are the remainders that subtraction leaves.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np

Vector = dict[int, int]
"""The coefficient of each atom, without the zeros."""

_PRIME = 2**61 - 1
"""Arithmetic modulo a large prime is exact, so no tolerance decides what counts as zero."""

REVEALS_CELL = "reveals a withheld cell"
REVEALS_REMAINDER = "reveals a remainder that breaks a rule"


class Knowledge:
    """Grows with each published cell, and refuses one that would give too much away."""

    def __init__(self, are_safe: Callable[[np.ndarray], bool]) -> None:
        self._are_safe = are_safe
        # Known vectors go by their pivot atom. Negative keys hold what is unknown of each secret.
        self._vectors: dict[int, Vector] = {}
        self._holders: dict[int, set[int]] = defaultdict(set)
        self._secrets = 0

    def withhold(self, atoms: Iterable[int]) -> None:
        """From now on, refuse any cell that would make this one recoverable."""
        if unknown := self._reduce(atoms):
            self._secrets += 1
            self._store(-self._secrets, unknown, unknown)

    def publish(self, atoms: list[int]) -> str | None:
        """Learn a cell. Or else withhold it, and return the reason."""
        new = self._reduce(atoms)
        if not new:
            return None
        # With the largest atom as pivot, the small ones end up together in the remainders.
        pivot = min(new)
        inverse = pow(new[pivot], -1, _PRIME)
        new = {atom: value * inverse % _PRIME for atom, value in new.items()}
        changed = {pivot: new}
        for key in self._holders[pivot]:
            changed[key] = self._vectors[key].copy()
            _subtract(changed[key], changed[key][pivot], new)
        if reason := self._objection(changed):
            self.withhold(atoms)
            return reason
        for key, vector in changed.items():
            self._store(key, vector, new)
        return None

    def _objection(self, changed: dict[int, Vector]) -> str | None:
        if not all(changed.values()):
            return REVEALS_CELL
        known = (vector for key, vector in changed.items() if key >= 0)
        safe = all(self._are_safe(np.fromiter(v, np.int64, len(v))) for v in known)
        return None if safe else REVEALS_REMAINDER

    def _reduce(self, atoms: Iterable[int]) -> Vector:
        vector = dict.fromkeys(atoms, 1)
        for pivot in [atom for atom in vector if atom in self._vectors]:
            _subtract(vector, vector[pivot], self._vectors[pivot])
        return vector

    def _store(self, key: int, vector: Vector, touched: Iterable[int]) -> None:
        self._vectors[key] = vector
        for atom in touched:
            if atom in vector:
                self._holders[atom].add(key)
            else:
                self._holders[atom].discard(key)


def _subtract(vector: Vector, times: int, other: Vector) -> None:
    for atom, value in other.items():
        if left := (vector.get(atom, 0) - times * value) % _PRIME:
            vector[atom] = left
        else:
            del vector[atom]

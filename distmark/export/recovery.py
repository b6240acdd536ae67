"""What a reader can work out by adding and subtracting published cells.

A cell is a vector of ones over its atoms, and the reader knows the span of the published vectors.
That span is kept in reduced row echelon form. A withheld cell is recoverable exactly when it
reduces to zero, and the rows of the form are the remainders that subtraction leaves.

Where classifications cross, a remainder is a row only if it holds a single pivot. Finding every
small one is NP-hard, so the form is kept under several choices of pivots, as in Prange's decoding.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distmark.export.atoms import Atoms, Bound

Vector = dict[int, int]
"""The coefficient of each atom, without the zeros."""

REVEALS_CELL = "reveals a withheld cell"
REVEALS_REMAINDER = "reveals a remainder that breaks a rule"

_PRIME = 2**31 - 1
"""Arithmetic modulo a large prime is exact, so no tolerance decides what counts as zero."""
_MOST_FORMS = 12
_ATOMS_IN_ALL_FORMS = 5_000
"""Few atoms mean cells close to the least size, where pivots are dense and more forms help."""


class Knowledge:
    """Grows with each published cell, and refuses one that would give too much away."""

    def __init__(self, atoms: Atoms) -> None:
        # Large atoms make the best pivots: the small ones then end up together in the remainders.
        firms = atoms.firms
        others = min(_ATOMS_IN_ALL_FORMS // len(firms), _MOST_FORMS - 1)
        chances = np.random.default_rng(0).exponential(size=(others, len(firms)))
        self._forms = [_Echelon(atoms, order.tolist()) for order in (-firms, *(chances / firms))]

    def assume(self, cell: Sequence[int]) -> None:
        """Learn a cell that is public already, whatever it reveals. Do so before `withhold`."""
        for form in self._forms:
            step = form.step(cell, checked=False)
            assert not isinstance(step, str)
            form.take(step)

    def knows(self, cell: Sequence[int]) -> bool:
        return not self._forms[0].reduce(cell)

    def withhold(self, cell: Sequence[int]) -> None:
        """From now on, refuse any cell that would make this one recoverable."""
        self._forms[0].add_secret(cell)

    def publish(self, cell: Sequence[int]) -> str | None:
        """Learn a cell. Or else withhold it, and return the reason."""
        steps = []
        for form in self._forms:
            step = form.step(cell)
            if isinstance(step, str):
                self.withhold(cell)
                return step
            if not step:
                return None
            steps.append(step)
        for form, changes in zip(self._forms, steps, strict=True):
            form.take(changes)
        return None


class _Change(NamedTuple):
    key: int
    values: Vector
    """The new coefficients, zeros among them."""
    bound: Bound | None = None


class _Echelon:
    def __init__(self, atoms: Atoms, order: list[float]) -> None:
        """Of the atoms that could be a pivot, the one lowest in `order` is."""
        self._atoms, self._order = atoms, order
        # Known vectors go by their pivot. Negative keys hold what is unknown of each secret.
        self._vectors: dict[int, Vector] = {}
        self._bounds: dict[int, Bound | None] = {}
        self._holders: dict[int, set[int]] = defaultdict(set)

    def add_secret(self, cell: Sequence[int]) -> None:
        if unknown := self.reduce(cell):
            self.take([_Change(-1 - len(self._vectors), unknown)])

    def step(self, cell: Sequence[int], checked: bool = True) -> list[_Change] | str:
        """What learning a cell would change, or the reason to refuse it."""
        if not (new := self.reduce(cell)):
            return []
        pivot = min(new, key=self._order.__getitem__)
        inverse = pow(new[pivot], -1, _PRIME)
        changes = []
        for key in [*sorted(self._holders[pivot]), pivot]:
            old = self._vectors.get(key, {})
            times = inverse * (-old[pivot] if old else 1)
            values = {atom: (old.get(atom, 0) + times * v) % _PRIME for atom, v in new.items()}
            added = [atom for atom in new if atom not in old]
            removed = [atom for atom, value in values.items() if not value]
            if len(old) + len(added) == len(removed):
                return REVEALS_CELL
            bound = None
            if not checked:
                bound = self._atoms.bound(added, removed, self._bounds.get(key))
            elif key >= 0 and not (bound := self._safe_bound(key, added, removed)):
                return REVEALS_REMAINDER
            changes.append(_Change(key, values, bound))
        return changes

    def take(self, changes: list[_Change]) -> None:
        for key, values, bound in changes:
            self._bounds[key] = bound
            vector = self._vectors.setdefault(key, {})
            for atom, value in values.items():
                if value:
                    vector[atom] = value
                    self._holders[atom].add(key)
                else:
                    del vector[atom]
                    self._holders[atom].remove(key)

    def _safe_bound(self, key: int, added: list[int], removed: list[int]) -> Bound | None:
        """None if the changed remainder breaks a rule. Most are cleared without a look at it."""
        atoms = self._atoms
        if atoms.clearly_safe(bound := atoms.bound(added, removed, self._bounds.get(key))):
            return bound
        remainder = [*(self._vectors.get(key, {}).keys() - removed), *added]
        bound = atoms.bound(remainder)
        return bound if atoms.clearly_safe(bound) or atoms.safe(remainder) else None

    def reduce(self, cell: Sequence[int]) -> Vector:
        vector = dict.fromkeys(cell, 1)
        for pivot in vector.keys() & self._vectors.keys():
            for atom, value in self._vectors[pivot].items():
                vector[atom] = (vector.get(atom, 0) - value) % _PRIME
        return {atom: value for atom, value in vector.items() if value}

"""Secondary suppression: which cells must stay in, lest subtraction give a withheld one away."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from distmark.aggregate.run_reader import split
from distmark.export.atoms import Atoms, refine
from distmark.export.firms import Firms
from distmark.export.recovery import Knowledge
from distmark.export.rules import Verdict
from distmark.spec.disclosure import DisclosureSpec

WITHIN_WITHHELD = "lies in a withheld cell"
KNOWN = "follows from earlier exports"

AtomSet = tuple[int, ...]


@dataclass
class Cell:
    model: str | None
    industry: str | None
    part: str
    by: str | None
    label: str | None
    rows: np.ndarray
    verdict: Verdict
    priority: tuple[Any, ...]
    """Cells are offered in this order. Its first entry is 0 for a whole and 1 for a part."""
    secondary: str | None = None
    known: bool = False

    @property
    def published(self) -> bool:
        return not (self.verdict.broken or self.secondary)

    def record(self, year: int) -> dict[str, Any]:
        """The cell's row in the table of decisions."""
        place = {name: getattr(self, name) for name in ("model", "industry", "part", "by", "label")}
        figures = {"year": year, "firms": len(self.rows), **self.verdict._asdict()}
        broken = ", ".join([*figures.pop("broken"), *[KNOWN] * self.known])
        decision = "published" if self.published else "primary" if broken else "secondary"
        return place | figures | {"decision": decision, "reason": broken or self.secondary}


@dataclass
class Family:
    """One year's cells whose figures can be added and subtracted, such as all with a markup."""

    name: str
    policy: DisclosureSpec
    firms: Firms = field(default_factory=Firms)
    measures: Sequence[Hashable] | None = None
    cells: list[Cell] = field(default_factory=list)
    divisions: list[tuple[str | None, np.ndarray, np.ndarray]] = field(default_factory=list)
    """A model, rows and a code for each. Every cell is a union of what these leave undivided."""


class Released(NamedTuple):
    """A family as an export left it."""

    keys: np.ndarray
    owners: np.ndarray
    amounts: np.ndarray
    """(2, firms) as in `Firms`."""
    atom: np.ndarray
    """(firms,)"""
    cells: list[np.ndarray]
    """The atoms of each."""
    models: np.ndarray
    """(cells,) empty for a figure that needs none."""
    published: np.ndarray


def protect(family: Family, earlier: Sequence[Released] = ()) -> Released:
    """Withhold each cell that would reveal too much, with those before it and the `earlier`."""
    firms, policy = family.firms, family.policy
    places = [firms.add_earlier(old.keys, old.owners, old.amounts) for old in earlier]
    rules, count = firms.rules(policy, family.measures), len(firms.keys)

    def spread(rows: np.ndarray, codes: np.ndarray) -> np.ndarray:
        everyone = np.full(count, -1)
        everyone[rows] = codes
        return everyone

    models = list(dict.fromkeys(cell.model for cell in family.cells))
    for together in [models] if policy.across_models else [[model] for model in models]:
        partitions = [spread(*rest) for model, *rest in family.divisions if model in together]
        partitions += [spread(rows, old.atom) for rows, old in zip(places, earlier, strict=True)]
        atoms, apart = Atoms(rules, partitions), set(models) - set(together)
        past = [
            cell
            for rows, old in zip(places, earlier, strict=True)
            for cell in _in_atoms(old, atoms.of_row[rows], apart)
        ]
        _offer([cell for cell in family.cells if cell.model in together], atoms, past)

    atom = refine([spread(*rest) for _, *rest in family.divisions])
    inside = np.unique(np.concatenate([rows for _, rows, _ in family.divisions]))
    return Released(
        firms.keys[inside],
        firms.owners[inside],
        firms.amounts[:, inside],
        atom[inside],
        [np.unique(atom[cell.rows]) for cell in family.cells],
        np.array([cell.model or "" for cell in family.cells]),
        np.array([cell.published for cell in family.cells]),
    )


def _in_atoms(
    old: Released, atom: np.ndarray, apart: set[str | None]
) -> Iterator[tuple[AtomSet, bool]]:
    """An earlier export's cells, and whether it published each. `atom` numbers its firms anew."""
    pieces = {number: np.unique(atom[rows]).tolist() for number, rows in split(old.atom)}
    for cell, model, published in zip(old.cells, old.models, old.published, strict=True):
        if model not in apart:
            yield (
                tuple(sorted(piece for each in cell.tolist() for piece in pieces[each])),
                published,
            )


def _offer(cells: list[Cell], atoms: Atoms, past: list[tuple[AtomSet, bool]]) -> None:
    knowledge = Knowledge(atoms)
    held = {id(cell): tuple(np.unique(atoms.of_row[cell.rows]).tolist()) for cell in cells}
    for own in dict.fromkeys(own for own, published in past if published):
        knowledge.assume(own)
    for cell in cells:
        if not cell.published:
            cell.known = bool(past and cell.verdict.broken) and knowledge.knows(held[id(cell)])
            if cell.verdict.broken or cell.secondary == WITHIN_WITHHELD:
                knowledge.withhold(held[id(cell)])
    passing = sorted((cell for cell in cells if cell.published), key=lambda cell: cell.priority)
    # What an earlier export withheld stays a secret, unless this one may publish it outright.
    offered = {held[id(cell)] for cell in passing}
    for own in dict.fromkeys(own for own, published in past if not published):
        if own not in offered:
            knowledge.withhold(own)

    for _, stage in groupby(passing, lambda cell: cell.priority[0]):
        closed = {(c.model, c.industry) for c in cells if c.part == "all" and not c.published}
        offers = [(cell, held[id(cell)], (cell.model, cell.industry) in closed) for cell in stage]
        wanted = {own for _, own, is_closed in offers if not is_closed}
        for cell, own, is_closed in offers:
            if is_closed and not (past and knowledge.knows(own)):
                cell.secondary = WITHIN_WITHHELD
                if own not in wanted:  # The same firms may be another model's open cell.
                    knowledge.withhold(own)
        for cell, own, _ in offers:
            cell.secondary = cell.secondary or knowledge.publish(own)

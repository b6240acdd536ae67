"""The rule that chooses one among a cell's solutions, and the status that it gives the cell."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distmark.estimators.base import NoEstimate
from distmark.kernels.minimise import Minimum
from distmark.spec.methods.markov import ChoiceSpec

REJECTION = 0.001
"""The size of the over-identification test that drops a solution."""
WEAK = 10.0
"""Identification strength below this gets a warning."""
SPURIOUS = 0.02
"""A fixed input's elasticity below this is the mark of the spurious solution."""


@dataclass(frozen=True)
class Candidate:
    """One solution of a cell's equations."""

    estimates: dict[str, float]
    """By term; `elasticity[a]` for each input, and `rho` where the method has one."""
    criterion: float
    solves: bool = True
    """False for a minimum of exactly identified moments that is no root."""
    p_value: float = np.nan
    """Of the test that its moments are zero, where there is one."""

    @property
    def smallest_elasticity(self) -> float:
        return min(v for term, v in self.estimates.items() if term.startswith("elasticity["))

    @property
    def admissible(self) -> bool:
        return self.smallest_elasticity > 0 and abs(self.estimates.get("rho", 0.0)) < 1

    @property
    def rejected(self) -> bool:
        return self.p_value < REJECTION


@dataclass(frozen=True)
class Choice:
    index: int
    status: str
    warnings: list[str]
    table: list[dict[str, float | bool]]
    """The rows of the candidate table."""


def distinct(found: Minimum) -> list[int]:
    """One search for each different minimum among searches on the host, best criterion first."""
    kept: list[int] = []
    for search in sorted(np.flatnonzero(found.ok), key=lambda place: found.criterion[place]):
        gaps = np.abs(found.parameters[kept] - found.parameters[search])
        if np.all(gaps.max(axis=1) > 1e-5 * (1 + np.abs(found.parameters[search]).max())):
            kept.append(int(search))
    return kept


def choose(candidates: Sequence[Candidate], spec: ChoiceSpec) -> Choice:
    """Keep the admissible solutions that their test does not reject, and take the most balanced.

    The lowest criterion is no safe guide. The firm's first-order condition makes a spurious solution
    that meets every moment, with the fixed inputs' elasticities near zero.
    """
    if not candidates:
        raise NoEstimate(
            "The equations have no isolated solution. Check for collinear inputs, "
            "add instruments or impose returns_to_scale."
        )
    admissible = [one for one in candidates if one.admissible]
    pool = [one for one in admissible if one.solves] or admissible
    pool = [one for one in pool if not one.rejected] or pool
    if spec.near:
        chosen = min(candidates, key=lambda one: _distance(one, spec.near))
    elif pool and spec.choose == "criterion":
        chosen = min(pool, key=lambda one: (round(one.criterion, 14), -one.smallest_elasticity))
    elif pool:
        chosen = max(pool, key=lambda one: one.smallest_elasticity)
    else:
        stable = [one for one in candidates if abs(one.estimates.get("rho", 0.0)) < 1]
        chosen = max(stable or candidates, key=lambda one: one.smallest_elasticity)
    # Sampling error can merge the true root with a neighbour, which leaves only a near miss.
    near_misses = [
        one
        for one in admissible
        if not one.solves
        and one.p_value > 0.05
        and one.smallest_elasticity > chosen.smallest_elasticity
    ]
    rivals = [one for one in (*pool, *near_misses) if one is not chosen]
    status, warnings = _verdict(chosen, rivals, spec)
    table = [
        one.estimates
        | {"criterion": one.criterion, "p_value": one.p_value, "solves": one.solves}
        | {"admissible": one.admissible, "chosen": one is chosen}
        for one in candidates
        if one.solves or one is chosen or any(one is rival for rival in rivals)
    ]
    index = next(place for place, one in enumerate(candidates) if one is chosen)
    return Choice(index, status, warnings, table)


def _distance(candidate: Candidate, near: dict[str, float]) -> float:
    return sum((candidate.estimates[f"elasticity[{name}]"] - near[name]) ** 2 for name in near)


def _verdict(chosen: Candidate, rivals: list[Candidate], spec: ChoiceSpec) -> tuple[str, list[str]]:
    if not chosen.admissible:
        return "inadmissible", [
            "The solution has a mean elasticity that is not positive, or productivity that does not "
            "revert, so it gives no markups. Try overidentify, returns_to_scale or a wider window."
        ]
    status, warnings = "ok", []
    if not chosen.solves:
        status = "no_root"
        warnings.append(
            "The moment equations have no admissible root; the estimate is their nearest miss. "
            "Try overidentify or more instruments."
        )
    elif rivals:
        status = "ambiguous"
        warnings.append(
            "More than one solution is admissible. Compare them in the candidate table, "
            "and set near to choose another."
        )
    if chosen.rejected:
        warnings.append(
            "The test of the moments rejects at 0.1%: an instrument or the model is wrong."
        )
    if spec.fixed and all(chosen.estimates[f"elasticity[{a}]"] < SPURIOUS for a in spec.fixed):
        warnings.append(
            "The fixed inputs' elasticities are near zero, as in the spurious solution that the "
            "first-order condition creates. The markups are then too high."
        )
    return status, warnings


def weakness(strength: float) -> list[str]:
    """The warning, if any, for a cell's identification strength."""
    if not strength < WEAK:
        return []
    return [
        f"Identification is weak (strength under {WEAK:g}): estimates and intervals can both "
        "mislead. Add instruments, impose returns_to_scale or pool more firms."
    ]

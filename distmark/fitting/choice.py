"""The rule that chooses one among a cell's solutions, and the status that it gives the cell."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from distmark.fitting.estimator import NoEstimate
from distmark.kernels.minimise import Minimum
from distmark.spec.methods.model import ModelSpec
from distmark.spec.methods.moments import ChoiceSpec

REJECTION = 0.001
"""The size of the over-identification test that drops a solution."""
REJECTED = "The test of the moments rejects at 0.1%: an instrument or the model is wrong."
WEAK = 10.0
"""Identification strength below this gets a warning."""
PLAUSIBLE_RETURNS = 2.0
"""Returns to scale beyond this mark a solution far out, where the terms nearly cancel."""
SPURIOUS = 0.02
"""A fixed input's elasticity below this is the mark of the spurious solution."""
SPURIOUS_PART, SPURIOUS_FLEXIBLE = 0.25, 0.95
"""Beside the chosen solution, a rival is the spurious one if its fixed inputs' elasticities add up
to less than this part of the chosen one's, and its flexible inputs' to more, and to above this."""
WITHIN_NOISE = -0.2
"""Sampling error can take a small elasticity of the true root as low as this."""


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
    smallest: float | None = None
    """The mean over firms of each firm's smallest elasticity, where elasticities vary. A wildly
    curved technology can have sound mean elasticities, but not this."""

    @property
    def _means(self) -> list[float]:
        return [value for term, value in self.estimates.items() if term.startswith("elasticity[")]

    @property
    def returns_to_scale(self) -> float:
        return sum(self._means)

    @property
    def balance(self) -> float:
        return min(self._means) if self.smallest is None else self.smallest

    def total(self, inputs: Sequence[str]) -> float:
        return sum(self.estimates[f"elasticity[{name}]"] for name in inputs)

    @property
    def stable(self) -> bool:
        return abs(self.estimates.get("rho", 0.0)) < 1

    @property
    def admissible(self) -> bool:
        return min(self._means) > 0 and self.stable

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
    left: list[Candidate]
    """The chosen solution, and its rivals."""


Guide = Callable[[], Choice | None]
"""Gives the choice in the same model with spare instruments."""


def distinct(found: Minimum) -> list[int]:
    """One search for each different minimum among searches on the host, best criterion first."""
    kept: list[int] = []
    for search in sorted(np.flatnonzero(found.ok), key=lambda place: found.criterion[place]):
        gaps = np.abs(found.parameters[kept] - found.parameters[search])
        if np.all(gaps.max(axis=1) > 1e-5 * (1 + np.abs(found.parameters[search]).max())):
            kept.append(int(search))
    return kept


def choose(candidates: Sequence[Candidate], spec: ChoiceSpec, guide: Guide | None = None) -> Choice:
    """Keep the admissible solutions that their test does not reject, and take the most balanced.

    The lowest criterion is no safe guide. The firm's first-order condition makes a spurious
    solution that meets every moment, with the fixed inputs' elasticities near zero.
    """
    if not candidates:
        remedies = ["check for collinear inputs", "add instruments", *_untried(spec)]
        raise NoEstimate(f"The equations have no isolated solution. {advice(remedies)}")
    pool = [one for one in candidates if one.admissible]
    pool = [one for one in pool if one.returns_to_scale < PLAUSIBLE_RETURNS] or pool
    pool = [one for one in pool if not one.rejected] or pool
    # Sampling error can merge the true root with a neighbour, which leaves only a near miss. That
    # is taken where the roots all look spurious, and is otherwise a rival.
    roots = [one for one in pool if one.solves]
    finalists = roots if any(one.balance > SPURIOUS for one in roots) else pool
    if spec.near:
        chosen = min(candidates, key=lambda one: _distance(one, spec.near))
    elif pool and spec.choose == "criterion":
        chosen = min(pool, key=lambda one: (round(one.criterion, 14), -one.balance))
    elif pool:
        chosen = max(finalists, key=lambda one: one.balance)
    else:
        stable = [one for one in candidates if one.stable]
        chosen = max(stable or candidates, key=lambda one: one.balance)
    settled = False
    if guide and not spec.near and spec.choose == "balanced":
        chosen, settled = _screen(candidates, chosen, spec, guide)
    rivals = [
        one for one in pool if one is not chosen and (one.solves or one.balance > chosen.balance)
    ]
    true_rivals = [one for one in rivals if not (settled or _is_spurious(one, chosen, spec))]
    status, warnings = _verdict(chosen, true_rivals, spec)
    table = [
        one.estimates
        | {"criterion": one.criterion, "p_value": one.p_value, "solves": one.solves}
        | {"admissible": one.admissible, "chosen": one is chosen}
        for one in candidates
        if one.solves or one is chosen or any(one is rival for rival in rivals)
    ]
    index = next(place for place, one in enumerate(candidates) if one is chosen)
    return Choice(index, status, warnings, table, [chosen, *rivals])


def _screen(
    candidates: Sequence[Candidate], chosen: Candidate, spec: ChoiceSpec, guide: Guide
) -> tuple[Candidate, bool]:
    """The root that spare instruments point to, and whether they rule the others out.

    No test can reject a root of an exactly identified model, and noise can make a wrong root the
    most balanced. Spare instruments reject wrong roots, and pin the spurious one's fixed inputs at
    zero. Where their own test rejects, or they point between roots, the choice stands.
    """
    credible = [one for one in candidates if one.stable and one.balance > WITHIN_NOISE]
    # The spurious root meets the spare moments too, so they may never lead towards it.
    steepest = max(chosen.total(spec.flexible), 1.0)
    credible = [one for one in credible if one.total(spec.flexible) <= steepest]
    if all(one is chosen or _is_spurious(one, chosen, spec) for one in credible):
        return chosen, False
    other = guide()
    left = [one for one in other.left if one.admissible and not one.rejected] if other else []
    # The first-order condition's slope on the flexible inputs is the markup, so 1 or more.
    left = [one for one in left if one.total(spec.flexible) < 1] or left
    pointer = max(left, key=lambda one: one.balance, default=None)
    if not (other and pointer) or (
        pointer.balance <= SPURIOUS and pointer.total(spec.flexible) > SPURIOUS_FLEXIBLE
    ):
        return chosen, False
    near = {name: pointer.estimates[f"elasticity[{name}]"] for name in spec.inputs}
    nearest = min(credible, key=lambda one: _distance(one, near))
    if nearest is not chosen and _distance(nearest, near) > _distance(chosen, near) / 4:
        return chosen, False
    return nearest, other.status == "ok"


def _is_spurious(rival: Candidate, chosen: Candidate, spec: ChoiceSpec) -> bool:
    """Whether it is the first-order condition's solution, and the chosen one clearly is not."""
    theirs, ours = (one.total(spec.fixed) for one in (rival, chosen))
    steeper = rival.total(spec.flexible) > max(chosen.total(spec.flexible), SPURIOUS_FLEXIBLE)
    return steeper and ours > SPURIOUS and theirs < SPURIOUS_PART * ours


def advice(remedies: Sequence[str]) -> str:
    """A sentence that offers the remedies as alternatives."""
    text = " or ".join(filter(None, [", ".join(remedies[:-1]), remedies[-1]]))
    return f"{text[0].upper()}{text[1:]}."


def _untried(spec: ModelSpec) -> list[str]:
    """The settings that strengthen identification, and that the model takes but lacks."""
    remedies = [] if getattr(spec, "overidentify", True) else ["set overidentify = true"]
    can_impose = spec.fixed and getattr(spec, "returns_to_scale", 1) is None
    return remedies + ["impose returns_to_scale"] * bool(can_impose)


def _stronger(spec: ModelSpec) -> str:
    more = ["add instruments"] * hasattr(spec, "instruments")
    return advice([*_untried(spec), *more, "estimate on more firms or years"])


def _distance(candidate: Candidate, near: dict[str, float]) -> float:
    return sum((candidate.estimates[f"elasticity[{name}]"] - near[name]) ** 2 for name in near)


def _verdict(chosen: Candidate, rivals: list[Candidate], spec: ChoiceSpec) -> tuple[str, list[str]]:
    if not chosen.admissible:
        return "inadmissible", [
            "The solution has a mean elasticity that is not positive, or productivity that does "
            f"not revert, so it gives no markups of its own. {_stronger(spec)}"
        ]
    status, warnings = "ok", []
    if not chosen.solves:
        status = "no_root"
        warnings.append(
            "The moment equations have no credible root; the estimate is their nearest miss. "
            + _stronger(spec)
        )
    elif rivals:
        status = "ambiguous"
        warnings.append(
            "More than one solution is admissible. Compare them in the candidate table, "
            f"and {'change' if spec.near else 'set'} near to choose another."
        )
    if chosen.rejected:
        warnings.append(REJECTED)
    if chosen.returns_to_scale >= PLAUSIBLE_RETURNS:
        warnings.append("Returns to scale are 2 or more, which no technology is likely to have.")
    if spec.fixed and all(chosen.estimates[f"elasticity[{a}]"] < SPURIOUS for a in spec.fixed):
        warnings.append(
            "The fixed inputs' elasticities are near zero, as in the spurious solution that the "
            "first-order condition creates. The markups are then too high."
        )
    return status, warnings


def weakness(strength: float, spec: ModelSpec) -> list[str]:
    """The warning, if any, for a cell's identification strength."""
    if not strength < WEAK:
        return []
    return [
        f"Identification is weak (strength under {WEAK:g}): estimates and intervals can both "
        f"mislead. {_stronger(spec)}"
    ]

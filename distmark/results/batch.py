"""What one task hands back: a batch of draws of one cell."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from distmark.panel.periods import period_name

STATUSES = ("ok", "ambiguous", "no_root", "inadmissible", "too_small", "failed")
USABLE = ("ok", "ambiguous", "no_root")
"""Statuses whose cells give markups of their own."""


class Packed(NamedTuple):
    """A tree of arrays: its layout as plain JSON, and its leaves."""

    layout: Any
    arrays: list[np.ndarray]


@dataclass(frozen=True, order=True)
class CellKey:
    """One model on one industry in one window of years."""

    model: str
    industry: str
    first: int
    last: int
    served: tuple[int, ...]
    """The years whose firms take their markup from this window; consecutive."""

    @property
    def window(self) -> str:
        return f"{period_name(self.first)}-{period_name(self.last)}"


@dataclass(frozen=True)
class CellRecord:
    """What the point estimate says of its cell. Every value is plain JSON."""

    status: str
    rows: int
    firms: int
    warnings: list[str] = field(default_factory=list)
    diagnostics: dict[str, float | None] = field(default_factory=dict)
    """Further columns of the cell table, such as `strength` and `j_pvalue`."""
    analytic_se: dict[str, float | None] = field(default_factory=dict)
    candidates: list[dict[str, float | bool | None]] = field(default_factory=list)
    own_weight: float | None = None
    """With pooling, the weight of the cell's own estimate in its flexible inputs' elasticities."""

    @property
    def gives_markups(self) -> bool:
        """Whether the cell has elasticities to use, its own or borrowed ones."""
        return self.status in USABLE or self.own_weight is not None


@dataclass(frozen=True)
class Batch:
    """Consecutive draws of one cell. Draw 0 is the point estimate."""

    cell: CellKey
    draws: np.ndarray
    """(draws,) the draws' numbers."""
    ok: np.ndarray
    """(draws,) false where a draw failed; its estimates and sums are then NaN."""
    terms: tuple[str, ...]
    estimates: np.ndarray
    """(draws, terms)"""
    sum_names: tuple[str, ...]
    """Empty where the cell gives no markups."""
    sums: np.ndarray
    """(draws, served years, sum_names) the additive sums that aggregates are made of."""
    device: str
    seconds: float
    record: CellRecord | None = None
    """Present in the batch that holds draw 0."""
    own_estimates: np.ndarray | None = None
    """(draws, terms) where `estimates` are pooled: the cell's own, NaN where it has none."""
    parameters: Packed | None = None
    """What the estimator needs to give these draws' firm-level values again."""

    @property
    def own(self) -> "Batch | None":
        """A pooled batch's estimates before pooling. It has no sums."""
        if (own := self.own_estimates) is None:
            return None
        return replace(
            self,
            ok=np.isfinite(own).any(axis=1),
            estimates=own,
            sum_names=(),
            sums=self.sums[..., :0],
            own_estimates=None,
        )


ARRAYS = ("draws", "ok", "estimates", "sums", "own_estimates")
"""The fields of a batch that have a row for each draw."""


def joined(batches: Sequence[Batch]) -> Batch:
    """One cell's batches as one, in the order of the draws, with the first one's record.

    Batches overlap where two runs cut the draws differently. Either copy of a draw will do.
    """
    position = np.unique(np.concatenate([batch.draws for batch in batches]), return_index=True)[1]
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(batch, name) for batch in batches])[position]
        for name in ARRAYS
        if getattr(batches[0], name) is not None
    }
    return replace(
        batches[0],
        device="+".join(sorted({batch.device for batch in batches[1:] or batches})),
        seconds=sum(batch.seconds for batch in batches),
        parameters=None,
        **arrays,
    )

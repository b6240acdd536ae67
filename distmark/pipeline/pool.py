"""The pooling stage: from every cell's saved draws to a shift for each cell and draw."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from distmark.fitting.estimator import mean_elasticity_terms
from distmark.fitting.pooling.elasticities import Borrowing, Own, keep_returns, pool
from distmark.panel.shard.shards import Shards
from distmark.results.batch import USABLE, Batch, CellKey, CellRecord
from distmark.spec.methods.industry import GrowthSpec
from distmark.spec.methods.model import ModelSpec
from distmark.spec.pooling import PoolingSpec


@dataclass(frozen=True)
class Pooled:
    """One cell after pooling. Arrays have a row for each draw, from 0."""

    record: CellRecord
    terms: tuple[str, ...]
    estimates: np.ndarray
    own_estimates: np.ndarray
    shifts: np.ndarray
    """(1 + draws, inputs) what to add to each firm's own elasticities."""
    borrows_all: bool
    """The cell's own estimate has no part, so the shifts are the elasticities."""

    def in_place_of(self, own: Batch) -> Batch:
        return replace(
            own,
            ok=np.isfinite(self.shifts[own.draws]).all(axis=1),
            terms=self.terms,
            estimates=self.estimates[own.draws],
            own_estimates=self.own_estimates[own.draws],
            record=own.record and self.record,
            parameters=None,
        )


def industry_groups(pooling: PoolingSpec, shards: Shards) -> dict[str, tuple[str, ...]]:
    """Each industry's group at each level."""
    return {
        name: tuple(
            name[:level] if isinstance(level, int) else shards.groups[level][name]
            for level in pooling.levels
        )
        for name in (industry.name for industry in shards.industries)
    }


def pool_model(
    spec: ModelSpec, batches: Sequence[Batch], groups: Mapping[str, tuple[str, ...]], seed: int
) -> dict[CellKey, Pooled]:
    """From all draws of all the model's cells. Empty where none has elasticities to lend."""
    means = mean_elasticity_terms(spec.inputs)
    found = pool([_own(batch, means) for batch in batches], groups, spec.inputs, seed)
    if found and isinstance(spec, GrowthSpec):
        markups = pool([_own(batch, ["markup"]) for batch in batches], groups, ["markup"], seed)
        for place, markup in enumerate(markups or ()):
            if markup.own_weight.any():
                found[place] = _by_markup(spec, batches[place], markup)
    return {
        batch.cell: _pooled(spec, batch, borrowing)
        for batch, borrowing in zip(batches, found or (), strict=False)
    }


def _columns(batch: Batch, terms: Sequence[str]) -> np.ndarray:
    """(draws, terms) NaN where the cell lacks the term, or the draw failed."""
    padded = np.column_stack([batch.estimates, np.full(len(batch.draws), np.nan)])
    places = [batch.terms.index(term) if term in batch.terms else -1 for term in terms]
    return np.where(batch.ok[:, None], padded[:, places], np.nan)


def _by_markup(spec: GrowthSpec, batch: Batch, pooled: Borrowing) -> Borrowing:
    """The elasticities that go with a pooled markup.

    These methods estimate only the markup. The shares of revenue are the cell's own data, and
    pooling elasticities would take an industry's unusual shares for an unusual markup.
    """
    markup, *own = _columns(batch, ["markup", *mean_elasticity_terms(spec.inputs)])[0]
    unpriced = np.isin(spec.inputs, spec.unpriced)
    shares = np.where(unpriced, 0, np.divide(own, markup))
    shares -= unpriced * shares.sum()  # It takes what constant returns leave.
    draws = np.array(own)[:, None] + shares[:, None] * (pooled.draws - markup)
    return Borrowing(draws, np.repeat(pooled.own_weight, len(own)))


def _own(batch: Batch, terms: Sequence[str]) -> Own:
    assert batch.record is not None
    status = batch.record.status
    draws = _columns(batch, terms).T
    # Of the inadmissible, only a negative elasticity may be mere noise; an explosive rho is not.
    if status not in USABLE and not (status == "inadmissible" and (draws[:, 0] <= 0).any()):
        draws = np.full_like(draws, np.nan)
    errors = np.array([batch.record.analytic_se.get(term) for term in terms], dtype=float)
    return Own(batch.cell.industry, batch.cell.served, batch.record.firms, draws, errors)


def _pooled(spec: ModelSpec, batch: Batch, borrowing: Borrowing) -> Pooled:
    assert batch.record is not None
    means, flexible = mean_elasticity_terms(spec.inputs), len(spec.flexible)
    elasticities, borrows_all = borrowing.draws, not borrowing.own_weight.any()
    if returns := getattr(spec, "returns_to_scale", None):
        elasticities = keep_returns(elasticities, flexible, returns)
    shifts = elasticities.T - (0.0 if borrows_all else _columns(batch, means))

    terms = tuple(dict.fromkeys((*batch.terms, *means)))
    own = _columns(batch, terms)
    moved = np.full_like(own, np.nan) if borrows_all else own.copy()
    for place, name in enumerate(spec.inputs):
        moved[:, terms.index(means[place])] = elasticities[place]
        if name in terms:  # The input's linear coefficient.
            moved[:, terms.index(name)] += shifts[:, place]
    if "returns_to_scale" in terms:
        moved[:, terms.index("returns_to_scale")] += shifts.sum(axis=1)
    if "markup" in terms:  # One for the whole cell: it moves with the flexible inputs' elasticity.
        at = [terms.index(term) for term in means[:flexible]]
        moved[:, terms.index("markup")] *= moved[:, at].sum(axis=1) / own[:, at].sum(axis=1)
    record = replace(batch.record, own_weight=float(borrowing.own_weight[:flexible].mean()))
    return Pooled(record, terms, moved, own, shifts, borrows_all)

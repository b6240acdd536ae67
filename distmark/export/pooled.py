"""Pooled estimates, each of which is a weighted mean of several cells' own.

A cell that lends to the others and is itself withheld is a hidden lender. A reader who had the
others' own and pooled values could solve for its estimate, so then no own value leaves. Nor does a
pooled value that is mostly a hidden lender's.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd

from distmark.aggregate.run_reader import Source
from distmark.panel.shard.layout import Shards
from distmark.pipeline.pool import industry_groups
from distmark.results.batch import CellKey

SOLVABLE = "with the pooled values, it would give a withheld cell's own estimate"
BORROWED = "it is borrowed from a withheld cell"


class _Lender(NamedTuple):
    cell: CellKey
    weight: float
    hidden: bool


def decisions(
    source: Source, cells: pd.DataFrame, windows: pd.DataFrame, shards: Shards | None
) -> Iterator[dict[str, Any]]:
    """A row for each own or pooled value that stays in, although its window is published.

    `cells` is the run's table, and `windows` are the decisions that publish a window.
    """
    if source.job.pooling is None or "own_weight" not in cells:
        return
    weights = cells.set_index(["model", "industry", "window"])["own_weight"].fillna(0.0).to_dict()
    shown = set(map(tuple, windows[["model", "industry", "label"]].values))
    groups = industry_groups(source.job.pooling, shards) if shards else None
    for model in source.job.models:
        own = {
            cell: (model, cell.industry, cell.window)
            for cell in source.cells
            if cell.model == model
        }
        lenders = [_Lender(c, weights[at], at not in shown) for c, at in own.items() if weights[at]]
        if not any(lender.hidden for lender in lenders):
            continue
        for cell, at in own.items():
            if at in shown:
                parts = {"own": SOLVABLE}
                if groups is None or _shows_hidden(cell, weights[at], lenders, groups):
                    parts["pooled"] = BORROWED
                place = {"model": model, "industry": cell.industry, "label": cell.window}
                for part, reason in parts.items():
                    found = place | {"part": part, "decision": "secondary", "reason": reason}
                    yield from (found | {"year": year} for year in cell.served)


def _shows_hidden(
    cell: CellKey, weight: float, lenders: list[_Lender], groups: Mapping[str, tuple[str, ...]]
) -> bool:
    """Judged in the narrowest group that has another lender. Lenders count by their own weight.

    A wholly borrowed value is the group's mean itself, so any hidden lender in it is too much.
    """
    others = [lender for lender in lenders if lender.cell.industry != cell.industry]
    year = cell.served[(len(cell.served) - 1) // 2]
    peers = [lender for lender in others if year in lender.cell.served] or others
    labels = groups[cell.industry]
    for level in range(len(labels) + 1):
        near = [p for p in peers if groups[p.cell.industry][level:] == labels[level:]]
        if near:
            hidden = sum(p.weight for p in near if p.hidden) / sum(p.weight for p in near)
            return (1 - weight) * hidden >= 0.5 if weight else hidden > 0
    return not weight

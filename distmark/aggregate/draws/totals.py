"""From the sums that tasks returned to an industry's sums, and on to the economy's."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from distmark.aggregate.draws.cells import record_of
from distmark.aggregate.draws.decompose import INDUSTRY
from distmark.aggregate.draws.statistics import Sums
from distmark.aggregate.draws.sums import (
    LINEAR_MEASURES,
    LINK_COLUMNS,
    SIDES,
    SUMS,
    Link,
    parse_group_sum,
)
from distmark.aggregate.run_reader import Source
from distmark.results.batch import Batch

Dropouts = Mapping[tuple[str, str, int], np.ndarray]
"""By model, industry and year: the keys of linked firms whose markup stays out of aggregates."""


def industry_sums(
    source: Source, model: str, industry: str, batches: Sequence[Batch], dropouts: Dropouts
) -> Sums:
    """One model's sums on the run's years: zero without markups, NaN in a failed draw.

    Beside the tasks' sums are `cells` (1 where there are markups), `grouped:COLUMN` (1 where they
    come with sums for that `by` column), `flagged_sales`, `panel_sales` and `filled`.
    """
    shape = (len(source.years), 1 + source.job.bootstrap.draws)
    sums: Sums = defaultdict(lambda: np.zeros(shape))
    for name in (*SUMS, "cells", "flagged_sales", "filled"):
        sums[name] = np.zeros(shape)
    for column in source.job.aggregates.by:
        sums[f"grouped:{column}"] = np.zeros(shape)
    sales = [source.panel_sales[industry].get(year, 0.0) for year in source.years]
    sums["panel_sales"] += np.array(sales)[:, None]

    failed = np.zeros(shape, dtype=bool)
    for batch in batches:
        record = record_of(batch)
        if not record.gives_markups or not batch.sum_names:
            continue
        own = np.flatnonzero(batch.sums[0, :, batch.sum_names.index("one*firms")] > 0)
        at = np.searchsorted(source.years, np.array(batch.cell.served)[own])
        values = batch.sums[:, own].T  # (names, years, draws)
        for name, value in zip(batch.sum_names, values, strict=True):
            sums[name][at] = value
        failed[at] = ~(batch.ok & np.isfinite(values).all(axis=0))
        sums["cells"][at] = 1
        sums["flagged_sales"][at] = sums["one*sales"][at] * (record.status != "ok")
        for column in {parsed[0] for parsed in map(parse_group_sum, batch.sum_names) if parsed}:
            sums[f"grouped:{column}"][at] = 1

    _break_links(sums, source, model, industry, dropouts)
    _set_unestimated_apart(sums)
    for values in sums.values():
        values[failed] = np.nan
    return dict(sums)


def _break_links(sums: Sums, source: Source, model: str, industry: str, dropouts: Dropouts) -> None:
    """Move from survivors to gaps the firms whose markup in the neighbouring year stays out.

    A task cannot know them, since another cell may serve that year. The move is exact at the point
    estimate. In a draw these few firms move with that draw's counts and their point markups.
    """
    for at, year in enumerate(source.years.tolist()):
        lost = {side: dropouts.get((model, industry, year + step)) for side, step in SIDES.items()}
        if not sums["cells"][at, 0] or all(keys is None for keys in lost.values()):
            continue
        rows = source.section(model, industry, year, LINK_COLUMNS).kept
        for side, keys in lost.items():
            if keys is None:
                continue
            broken = np.isin(rows["_key"], keys) & (rows[f"_{side}"] == Link.SURVIVOR)
            markup = rows["used"][broken]
            measures = np.stack([np.ones_like(markup), markup, 1 / markup])
            coefficients = np.stack(
                [rows[c][broken] for c in ("sales", "weight", f"_sales_{side}")]
            )
            moved = source.resample(rows["_key"][broken], measures[:, None] * coefficients)
            for measure, (sales, weight, neighbour) in zip(LINEAR_MEASURES, moved, strict=True):
                sums[f"{measure}*gap_{side}"][at] += sales
                sums[f"{measure}*survivor_{side}"][at] -= sales
                sums[f"{measure}*survivor_weight_{side}"][at] -= weight
                sums[f"{measure}*neighbour_{side}"][at] -= neighbour


def _neighbour(values: np.ndarray, side: str) -> np.ndarray:
    """The values of the year before or after; zero beyond the ends."""
    edge = np.zeros_like(values[:1])
    return np.concatenate([edge, values[:-1]] if side == "before" else [values[1:], edge])


def _set_unestimated_apart(sums: Sums) -> None:
    """Next to a year without markups, survivors can be neither followed nor called exiters."""
    for side in SIDES:
        blind = _neighbour(sums["one*firms"], side) == 0
        for measure in LINEAR_MEASURES:
            sums[f"{measure}*unestimated_{side}"] = blind * sums[f"{measure}*survivor_{side}"]
            for name in ("survivor", "survivor_weight", "neighbour"):
                sums[f"{measure}*{name}_{side}"][blind] = 0


def contribution(sums: Sums) -> Sums:
    """What an industry adds to the economy's sums: its point sums stand in for failed draws.

    Sums that link two years are replaced in both when either failed, so that they still match.
    """
    failed = np.isnan(sums["one*sales"])
    replaced = {side: failed | _neighbour(failed, side) for side in SIDES}
    added = sums | _as_one_firm(sums)
    for name, values in added.items() if failed.any() else ():
        side = name.rpartition("_")[2] if "*" in name else ""
        added[name] = np.where(replaced.get(side, failed), values[:, :1], values)
    return added | {"filled": failed.astype(float)}


def _as_one_firm(sums: Sums) -> Sums:
    """Link sums in which the industry is one firm, for the split within and between industries."""
    found, sales = {}, sums["one*sales"]
    for side in SIDES:
        other_sales = _neighbour(sales, side)
        survives = other_sales > 0
        exists = _neighbour(sums["panel_sales"], side)[:, :1] > 0
        coefficients = {
            "survivor": survives,
            "neighbour": np.divide(other_sales, sales, out=np.zeros_like(sales), where=sales > 0),
            "unestimated": ~survives & exists,
            "turnover": ~survives & ~exists,
        }
        for measure in LINEAR_MEASURES:
            for name, coefficient in coefficients.items():
                found[f"{measure}*{INDUSTRY}{name}_{side}"] = coefficient * sums[f"{measure}*sales"]
    return found


def add_up(*parts: Mapping[str, Sums]) -> dict[str, Sums]:
    """For each model, the sum of the parts. A name that a part lacks counts as zero."""
    total: dict[str, Sums] = {}
    for part in parts:
        for model, sums in part.items():
            into = total.setdefault(model, {})
            for name, values in sums.items():
                into[name] = into.get(name, 0) + values
    return total


def economy_sums(total: Sums) -> Sums:
    """Leave out a year's draw where every one of its cells failed: nothing in it was drawn."""
    undrawn = (total["filled"] == total["cells"]) & (total["cells"] > 0)
    return {name: np.where(undrawn, np.nan, values) for name, values in total.items()}

"""The tables that set a sweep's specifications side by side, and the gaps between them."""

import io
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from upath import UPath

from distmark.aggregate.draws.intervals import intervals
from distmark.aggregate.draws.statistics import Sums, headlines
from distmark.panel.periods import numbered
from distmark.results.folder import CHECKPOINTS, write_table
from distmark.results.load import ResultFolder
from distmark.results.schemas import NULLABLE_INTEGERS, SWEEP_TABLES
from distmark.spec.sweep import Specification, label
from distmark.storage import write_atomic

_HARMONIC = f"{CHECKPOINTS}/harmonic.npz"


class _Finished(NamedTuple):
    specification: Specification
    years: np.ndarray
    harmonic: dict[str, np.ndarray]
    """By model: (years, 1 + draws)."""


def keep_harmonic_draws(out: UPath, years: np.ndarray, sums: Mapping[str, Sums]) -> None:
    """Save the economy's harmonic markup in each draw, from which gaps take their intervals."""
    with np.errstate(all="ignore"):
        draws = np.array([headlines(each)["harmonic"] for each in sums.values()])
    content = io.BytesIO()
    np.savez(content, years=years, models=np.array(list(sums), dtype=str), draws=draws)
    write_atomic(out / _HARMONIC, content.getbuffer())


def write_sweep_tables(out: UPath, folders: Sequence[tuple[Specification, UPath]]) -> list[str]:
    """Write `SWEEP_TABLES` from each specification's finished folder. Returns warnings."""
    specifications = [specification for specification, _ in folders]
    write_table(out, "specifications", _choices(specifications))
    levels, changes, finished = [], [], []
    for specification, folder in folders:
        results, step = ResultFolder(folder), specification.job.panel.step
        level, change = (numbered(results.table(t), step) for t in ("aggregates", "changes"))
        change = change[change["industry"].isna()]
        change = change[
            change["base_year"] == change.groupby("model")["base_year"].transform("min")
        ]
        levels.append(level[level["industry"].isna()].assign(specification=specification.name))
        changes.append(change.assign(specification=specification.name))
        with np.load(io.BytesIO((folder / _HARMONIC).read_bytes())) as saved:
            harmonic = dict(zip(saved["models"].tolist(), saved["draws"], strict=True))
            finished.append(_Finished(specification, saved["years"], harmonic))
    gaps = [rows for pair in combinations(finished, 2) for rows in _gaps(*pair)]
    columns = {
        name: np.concatenate(
            [np.broadcast_to(rows.get(name, np.nan), len(rows["value"])) for rows in gaps]
        )
        for name in (SWEEP_TABLES["sweep_gaps"].names if gaps else ())
    }
    _write(out, "sweep", pd.concat(levels))
    _write(out, "sweep_changes", pd.concat(changes))
    _write(out, "sweep_gaps", pd.DataFrame(columns))

    empty = [each.name for each, level in zip(specifications, levels, strict=True) if level.empty]
    if not empty or not any(each.harmonic for each in finished):
        return []
    return [
        f"{len(empty)} of the sweep's {len(folders)} specifications give no markups, among them "
        f"{empty[0]}. The cells table of each says why."
    ]


def _choices(specifications: Sequence[Specification]) -> pd.DataFrame:
    """A key's column keeps its values' type where they share one, and is text otherwise."""
    columns: dict[str, list[Any]] = {"specification": [each.name for each in specifications]}
    for key in specifications[0].values:
        values = [each.values[key] for each in specifications]
        kinds = set(map(type, values))
        columns[key] = values if kinds <= {int, float} or kinds == {bool} else [*map(label, values)]
    return pd.DataFrame(columns)


def _gaps(one: _Finished, other: _Finished) -> Iterator[dict[str, Any]]:
    """The first's harmonic markup less the other's: in each year, and in its change over all."""
    ours, theirs = (each.specification.job.bootstrap for each in (one, other))
    draws = slice(1 + min(ours.draws, theirs.draws) * (ours.seed == theirs.seed))
    years, mine, its = np.intersect1d(one.years, other.years, return_indices=True)
    for model in filter(other.harmonic.__contains__, one.harmonic):
        gap = one.harmonic[model][mine, draws] - other.harmonic[model][its, draws]
        seen = np.isfinite(gap[:, 0])
        gap, covered = gap[seen], years[seen]
        place = {"specification": one.specification.name, "other": other.specification.name}
        place |= {"model": model, "statistic": "harmonic"}
        spans: list[tuple[np.ndarray, dict[str, Any]]] = [(gap, {"span": "level", "year": covered})]
        if len(covered) > 1:
            ends = {"span": "change", "base_year": covered[0], "year": covered[-1]}
            spans.append((gap[-1:] - gap[:1], ends))
        for series, when in spans:
            yield place | when | {"value": series[:, 0]} | intervals(series, ours.level)


def _write(out: UPath, name: str, frame: pd.DataFrame) -> None:
    schema = SWEEP_TABLES[name]
    table = pa.Table.from_pandas(frame, schema, preserve_index=False) if len(frame) else None
    frame = (table or schema.empty_table()).to_pandas(ignore_metadata=True)
    if nullable := NULLABLE_INTEGERS.get(name):
        frame[nullable] = frame[nullable].astype("Int64")
    write_table(out, name, frame)

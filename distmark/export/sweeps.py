"""A sweep's specifications. Only their economy-wide series can leave, and each is a cell.

Two of them can differ by a few firms, and so can one of them and the job as written: in the firms
that they hold, as under trimming, or in the firms' markups, as under winsorizing.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from distmark.aggregate.run_reader import Source
from distmark.errors import DistmarkError
from distmark.export.population import Year, add_members, open_source, read_table
from distmark.export.protect import Cell
from distmark.export.rules import Rules
from distmark.results.load import ResultFolder

PART = "specification"
FEW_DIFFER = "its markups differ from another specification's for too few firms"
UNCHECKED = "its firms cannot be compared with those of the job as written"

_OPEN_KEYS = (
    "models.",
    "windows",
    "bootstrap",
    "pooling",
    "panel.industry",
    "prepare.trim",
    "prepare.winsorize",
    "prepare.min_firms",
)
"""Their values are numbers, switches and names of columns. A filter or a path could name a firm."""
_SAMPLE = 1000


class Economy(NamedTuple):
    """The firms in one model's aggregate, under one specification."""

    specification: str | None
    model: str
    rows: np.ndarray
    markups: np.ndarray


class Sweep:
    def __init__(self, results: ResultFolder, source: Source) -> None:
        self._names = list(results.manifest.get("specifications", ()))
        self._sources: dict[str, Source] = {}
        self._counts: dict[tuple[str, str, int], int] = {}
        for name in self._names:
            with suppress(DistmarkError, FileNotFoundError):
                self._open(name, results.specification(name), source)

    def _open(self, name: str, results: ResultFolder, main: Source) -> None:
        ours, theirs = results.job.panel, main.job.panel
        if all(getattr(ours, key) == getattr(theirs, key) for key in ("firm", "year", "step")):
            table = read_table(results, "aggregates", ["model", "industry", "year", "firms"])
            self._sources[name] = open_source(results)
            for model, _, year, firms in table[table["industry"].isna()].drop_duplicates().values:
                self._counts[name, model, year] = firms

    @property
    def years(self) -> set[int]:
        return {year for _, _, year in self._counts}

    def unchecked(self) -> Iterator[dict[str, Any]]:
        for name in self._names:
            if name not in self._sources:
                yield {"part": PART, "label": name, "decision": "secondary", "reason": UNCHECKED}

    def read(self, year: Year) -> list[Economy]:
        """Add the specifications' firms to the year's."""
        found = []
        for name, source in self._sources.items():
            for model in source.priced_models:
                if (name, model, year.year) in self._counts:
                    members = add_members(year.family, source, model, year.year, links=False)
                    # Otherwise its tables were not made from these rows, and nothing clears them.
                    if members and len(members.rows) == self._counts[name, model, year.year]:
                        markups = members.columns["used"].astype(np.float32)
                        found.append(Economy(name, model, members.rows.astype(np.int32), markups))
        return found


def add_cells(year: Year, economies: list[Economy]) -> None:
    """Offered after the job's own industries, and before their parts."""
    shown = [
        Economy(None, model, members.rows, members.columns["used"])
        for model, members in year.members.items()
    ]
    for rank, economy in enumerate(economies):
        name, model, rows, _ = economy
        cell = Cell(model, None, PART, None, name, rows, year.rules.judge(rows), (0, 2, rank))
        markups = np.full(len(year.rules.unit), np.nan)
        markups[rows] = economy.markups
        rivals = [old for old in shown if year.family.policy.across_models or old.model == model]
        if cell.published and any(_few_differ(year.rules, markups, old) for old in rivals):
            cell.secondary = FEW_DIFFER
        elif cell.published:
            shown.append(economy)
        year.family.cells.append(cell)
        year.family.divisions.append((model, rows, np.zeros_like(rows)))


def _few_differ(rules: Rules, markups: np.ndarray, other: Economy) -> bool:
    """`markups` are for all the year's firms, and NaN where the specification has none."""

    def differ(part: slice) -> np.ndarray:
        return np.abs(markups[other.rows[part]] / other.markups[part] - 1) > 1e-6

    # Most pairs differ for nearly every firm, which a sample shows.
    if (step := len(other.rows) // _SAMPLE) and differ(slice(None, None, step)).mean() > 0.9:
        return False
    if not (changed := differ(slice(None))).any():
        return False
    involved = np.isfinite(markups)
    involved[other.rows] = changed | ~involved[other.rows]
    return bool(rules.judge(np.flatnonzero(involved)).broken)


def public_choices(table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table `specifications` as text, and the public name of each specification."""
    keys = [key for key in table.columns if key != "specification"]
    public = pd.DataFrame({"specification": table["specification"]})
    for key in keys:
        if key.startswith(_OPEN_KEYS):
            public[key] = [f"{v:g}" if isinstance(v, float) else str(v) for v in table[key]]
        else:
            public[key] = [f"value {code + 1}" for code in pd.factorize(table[key].map(str))[0]]
    if not all(key.startswith(_OPEN_KEYS) for key in keys):
        public["specification"] = [
            ",".join(f"{key}={value}" for key, value in row.items())
            for row in public[keys].to_dict("records")
        ]
    return public, dict(zip(table["specification"], public["specification"], strict=True))

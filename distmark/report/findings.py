"""What summaries and reports read: a result folder, or any reduced copy of its tables."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from distmark.aggregate.grades import with_grades
from distmark.errors import DistmarkError, JobError
from distmark.panel.periods import numbered, period_unit
from distmark.report.text import point_values
from distmark.results.load import ResultFolder
from distmark.results.schemas import SWEEP_TABLES, TABLES
from distmark.spec.base import suggestion

_KINDS = {"double": ["float64"], "int64": ["float64", "int64"], "large_string": ["str"]}
_GRADED = ("cells", "coverage", "aggregates", "groups")


class Source(Protocol):
    """Any table, column, row, value or manifest key may be absent."""

    @property
    def manifest(self) -> Mapping[str, Any]: ...

    @property
    def tables(self) -> Collection[str]: ...

    def table(self, name: str) -> pd.DataFrame: ...


class Findings:
    """A source whose tables are read once, and always have their columns."""

    def __init__(self, source: Source, lead: str | None = None) -> None:
        """`lead` names the model to show where there is room for one only."""
        self.manifest = source.manifest
        self.job: Mapping[str, Any] = self.manifest.get("job") or {}
        self._source = source
        self._present = set(source.tables)
        self._read: dict[str, pd.DataFrame] = {}
        if lead is not None and lead not in self.models:
            raise JobError(f"The run has no model {lead!r}. {suggestion(lead, self.models)}")
        self._lead = lead

    def rows(self, name: str, **equal: Any) -> pd.DataFrame:
        """The rows of a table whose columns equal these values; None selects nulls."""
        if name in _GRADED and name in self._given_grades:
            return select(self._given_grades[name], **equal)
        return select(self._stored(name), **equal)

    def _stored(self, name: str) -> pd.DataFrame:
        if name not in self._read:
            self._read[name] = self._complete(name)
        return self._read[name]

    @cached_property
    def _given_grades(self) -> dict[str, pd.DataFrame]:
        """The tables with grades, for a folder that was written without them."""
        if not self.is_whole or self._stored("cells")["grade"].notna().all():
            return {}
        return with_grades({name: self._stored(name) for name in (*_GRADED, "estimates")}, self.job)

    @property
    def is_whole(self) -> bool:
        """Whether this is a run's own folder, from which nothing is withheld."""
        return "prepare" in self.job

    def specification(self, name: str) -> "Findings | None":
        """One specification of the sweep; None where its own tables are not at hand."""
        if isinstance(self._source, ResultFolder):
            with suppress(DistmarkError, OSError):
                return Findings(self._source.specification(name))
        return None

    @property
    def is_export(self) -> bool:
        """Whether cells may be withheld, and shares of sales are given only in bands."""
        return "notice" in self.manifest

    def values(self, name: str, **equal: Any) -> pd.DataFrame:
        """The same, without the rows whose value is withheld."""
        rows = self.rows(name, **equal)
        return rows[np.isfinite(point_values(rows))]

    def _complete(self, name: str) -> pd.DataFrame:
        frame = self._source.table(name) if name in self._present else pd.DataFrame()
        frame = numbered(frame, (self.job.get("panel") or {}).get("step", 1))
        schema = (TABLES | SWEEP_TABLES)[name]
        frame = frame.reindex(columns=list(dict.fromkeys([*schema.names, *frame.columns])))
        found = frame.dtypes.map(str).to_dict()
        for field in schema:
            # A column that is absent, all null or of nullable integers may come in any type.
            if found[field.name] not in (kinds := _KINDS[str(field.type)]):
                frame[field.name] = frame[field.name].astype(kinds[0])
        return frame

    @cached_property
    def models(self) -> list[str]:
        """In the job's order."""
        named = self.job.get("models") or [
            model for name in ("cells", "aggregates") for model in self.rows(name)["model"]
        ]
        return list(dict.fromkeys(named))

    @cached_property
    def lead(self) -> str:
        """By default the first model that has markups."""
        return self._lead or next(iter([*self.values("aggregates")["model"][:1], *self.models]), "")

    @cached_property
    def industry_models(self) -> set[str]:
        """Those that estimate one markup for all of a cell's firms."""
        return set(self.rows("estimates", term="markup")["model"])

    @cached_property
    def years(self) -> list[int]:
        """Of the panel, with or without markups."""
        years = pd.concat([self.rows(name)["year"] for name in ("coverage", "aggregates")])
        return sorted(map(int, years.dropna().unique()))

    @property
    def period(self) -> str:
        """What one of `years` is called: "year", "quarter" and so on."""
        return period_unit(self.years[0]) if self.years else "year"

    @property
    def draws(self) -> int | None:
        """None where the manifest does not say."""
        return (self.job.get("bootstrap") or {}).get("draws")

    @property
    def level(self) -> str:
        """The word before "intervals": "95%", or their kind where the manifest does not say."""
        level = (self.job.get("bootstrap") or {}).get("level")
        return f"{100 * level:g}%" if level else "percentile"


def whole_period(changes: pd.DataFrame) -> pd.DataFrame:
    """Of rows with a `base_year`, those that run from each series' first year to its last."""
    unit = ["model", "industry"]
    return latest(since_first_year(changes, unit), unit)


def since_first_year(changes: pd.DataFrame, unit: Sequence[str]) -> pd.DataFrame:
    first = changes.groupby(list(unit), dropna=False)["base_year"].transform("min")
    return changes[changes["base_year"] == first]


def latest(rows: pd.DataFrame, unit: Sequence[str]) -> pd.DataFrame:
    return rows[rows["year"] == rows.groupby(list(unit), dropna=False)["year"].transform("max")]


def first_and_last_year(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows["year"].isin([rows["year"].min(), rows["year"].max()])]


def select(frame: pd.DataFrame, **equal: Any) -> pd.DataFrame:
    keep = np.ones(len(frame), dtype=bool)
    for column, value in equal.items():
        keep &= (frame[column].isna() if value is None else frame[column] == value).to_numpy()
    return frame[keep]

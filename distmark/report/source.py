"""What summaries and reports read: a result folder, or any reduced copy of its tables."""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, Protocol

import pandas as pd

from distmark.results.schemas import TABLES


class Source(Protocol):
    """Any table, column, row, value or manifest key may be absent."""

    @property
    def manifest(self) -> Mapping[str, Any]: ...

    @property
    def tables(self) -> Collection[str]: ...

    def table(self, name: str) -> pd.DataFrame: ...


class Findings:
    """A source whose tables are read once, and always have their columns."""

    def __init__(self, source: Source) -> None:
        self.manifest = source.manifest
        self.job: Mapping[str, Any] = self.manifest.get("job") or {}
        self._source = source
        self._present = set(source.tables)
        self._read: dict[str, pd.DataFrame] = {}

    def rows(self, name: str, **equal: Any) -> pd.DataFrame:
        """The rows of a table whose columns equal these values; None selects nulls."""
        if name not in self._read:
            self._read[name] = self._complete(name)
        return select(self._read[name], **equal)

    def values(self, name: str, **equal: Any) -> pd.DataFrame:
        """The same, without the rows whose value is withheld."""
        rows = self.rows(name, **equal)
        return rows[rows["value" if "value" in rows else "estimate"].notna()]

    def _complete(self, name: str) -> pd.DataFrame:
        frame = self._source.table(name) if name in self._present else pd.DataFrame()
        schema = TABLES[name]
        frame = frame.reindex(columns=list(dict.fromkeys([*schema.names, *frame.columns])))
        # A column that is absent, or all null, may come in any type.
        kinds = {"double": "float64", "int64": "float64", "large_string": "str"}
        return frame.astype(
            {
                field.name: kinds[str(field.type)]
                for field in schema
                if frame[field.name].dtype not in ("int64", "bool") and str(field.type) in kinds
            }
        )

    @cached_property
    def models(self) -> list[str]:
        """In the job's order."""
        named = self.job.get("models") or [
            model for name in ("cells", "aggregates") for model in self.rows(name)["model"]
        ]
        return list(dict.fromkeys(named))

    @property
    def draws(self) -> int:
        return (self.job.get("bootstrap") or {}).get("draws", 0)

    @property
    def level(self) -> str:
        """Of the intervals, as in "95%"."""
        return f"{100 * (self.job.get('bootstrap') or {}).get('level', 0.95):g}%"


def select(frame: pd.DataFrame, **equal: Any) -> pd.DataFrame:
    for column, value in equal.items():
        frame = frame[frame[column].isna() if value is None else frame[column] == value]
    return frame

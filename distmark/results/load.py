"""Opening a result folder."""

import os
from typing import Any, Self

import pandas as pd
import pyarrow.parquet as pq
from upath import UPath

from distmark.errors import JobError
from distmark.results.folder import read_manifest
from distmark.spec.base import suggestion
from distmark.spec.job import Job, parse_job
from distmark.spec.methods.released import as_released
from distmark.storage import names_in


class ResultFolder:
    """A finished run. Each table is an attribute, read when first used: `results.estimates`."""

    def __init__(self, path: str | os.PathLike[str] | UPath) -> None:
        self.path = UPath(path)
        self.manifest: dict[str, Any] = read_manifest(self.path)
        if not self.manifest.get("complete"):
            raise JobError(
                f"The run in {self.path} has not finished. Wait for it, or run the job again into "
                "that folder: it resumes where it stopped."
            )

    @property
    def job(self) -> Job:
        """The job with the settings that made these results, whatever today's defaults are."""
        tables = self.manifest["job"]
        models = {name: as_released(model) for name, model in tables["models"].items()}
        return parse_job(tables | {"models": models}, "The job in the manifest")

    def specification(self, name: str) -> Self:
        """One specification of the job's sweep, as a whole result."""
        folders = self.manifest.get("specifications", {})
        if name not in folders:
            known = suggestion(str(name), folders) if folders else "Its job has no [sweep]."
            raise JobError(f"{self.path} has no specification {name!r}. {known}")
        opened = type(self)(self.path / folders[name])
        vars(opened)["_within"] = self  # A temporary folder lasts as long as its results.
        return opened

    @property
    def tables(self) -> list[str]:
        files = (name for name in names_in(self.path) if name.endswith(".parquet"))
        return [name.removesuffix(".parquet") for name in files]

    def table(self, name: str, columns: list[str] | None = None, **equal: Any) -> pd.DataFrame:
        """Read a table, or only some `columns` of the rows that `equal` selects: `year=2020`."""
        if name not in self.tables:
            raise JobError(f"{self.path} has no table {name!r}. {suggestion(name, self.tables)}")
        path = self.path / f"{name}.parquet"
        filters = [(column, "==", value) for column, value in equal.items()] or None
        frame = pq.read_table(
            path.path, columns=columns, filesystem=path.fs, filters=filters
        ).to_pandas()
        # Columns with a leading underscore serve the aggregation.
        return frame if columns else frame.loc[:, ~frame.columns.str.startswith("_")]

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name.startswith("_") or "path" not in vars(self) or name not in self.tables:
            raise AttributeError(f"{type(self).__name__} has no table or attribute {name!r}")
        frame = vars(self)[name] = self.table(name)
        return frame

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.tables]

"""A cell's firm-level results: one row for each firm-year that its window serves."""

from collections.abc import Iterable
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from upath import UPath

from distmark.estimators import estimator_class
from distmark.fitting.estimator import Estimator, Fit
from distmark.panel.periods import shown
from distmark.panel.sample import level_values
from distmark.pipeline.source import Source
from distmark.results.batch import CellKey
from distmark.results.schemas import renamed
from distmark.spec.job import Job
from distmark.storage import is_local, replacing, write_atomic

_LABELS = ("model", "industry", "window", "status")
_OWN = ("_firm", "_year", "_revenue", "_weight")
_VARIED = ("markup", "productivity", "revenue", "spending", "_key", "_sales_")
"""Columns whose names begin so hardly compress, and trying would double the time to write."""


def value_columns(job: Job) -> list[str]:
    """The numeric columns of the firm-level table: those of all models, so that files agree."""
    names = ["markup", "elasticity", "productivity", "shock", "revenue", "spending", "weight"]
    for spec in job.models.values():
        names += [f"elasticity[{name}]" for name in spec.inputs]
        if len(spec.flexible) > 1:
            names += [f"{kind}[{a}]" for kind in ("markup", "spending") for a in spec.flexible]
        names += estimator_class(spec.method).extra_columns(spec)
    return list(dict.fromkeys(names))


def firm_rows(
    job: Job,
    key: CellKey,
    source: Source,
    years: tuple[int, int],
    status: str,
    values: dict[str, np.ndarray],
) -> pd.DataFrame:
    """Join the rows from one year to another to their estimated `values`, and compute markups."""
    spec, (first, last) = job.models[key.model], years
    paid = {name: spec.spending[name] for name in spec.flexible if spec.spending}
    links = source.links(first, last)
    own = source.frame(first, last, [*_OWN, *paid.values(), *job.carried_columns])
    spending = {name: level_values(own, column, job.panel) for name, column in paid.items()}

    def label(text: str) -> Any:
        return pd.arrays.ArrowExtensionArray(
            pa.repeat(pa.scalar(text, pa.large_string()), len(own))
        )

    missing = np.full(len(own), np.nan)
    values = values | {"spending": np.sum([*spending.values()], axis=0) if spending else missing}
    values |= {name: own[f"_{name}"].to_numpy() for name in ("revenue", "weight")}
    planned = values["revenue"] * np.exp(-values.get("shock", 0.0))
    values["markup"] = values.get("elasticity", missing) * planned / values["spending"]
    for name, amount in spending.items() if len(spending) > 1 else ():
        values[f"spending[{name}]"] = amount
        values[f"markup[{name}]"] = values.get(f"elasticity[{name}]", missing) * planned / amount
    columns: dict[str, Any] = {"model": label(key.model), "firm": own["_firm"].array}
    columns |= {"year": own["_year"].array, "industry": label(key.industry)}
    columns |= {"window": label(key.window), "status": label(status)}
    columns |= {name: values.get(name, missing) for name in value_columns(job)}
    carried = {renamed(name) if name in columns else name: name for name in job.carried_columns}
    columns |= {stored: own[name].array for stored, name in carried.items()}
    return pd.DataFrame(columns | links, copy=False)


def estimated_values(estimator: Estimator[Any], fit: Fit, rows: slice) -> dict[str, np.ndarray]:
    """The point estimate's elasticities and shock at `rows` of its cell."""
    spec, shape = estimator.spec, (1, rows.stop - rows.start)
    groups = {"elasticity": spec.flexible} | {f"elasticity[{a}]": [a] for a in spec.inputs}
    values = {
        name: np.broadcast_to(estimator.elasticity(fit, inputs, rows), shape)[0]
        for name, inputs in groups.items()
    }
    shock = estimator.shock(fit, rows)
    return values | {"shock": np.zeros(shape[1]) if shock is None else shock[0]}


def write_firm_rows(path: UPath, parts: Iterable[pd.DataFrame]) -> None:
    """Write a row group for each year, so that a reader of one year skips the others."""
    if is_local(path):
        with replacing(path) as file:
            _write(file, parts)
    else:
        sink = pa.BufferOutputStream()
        _write(sink, parts)
        write_atomic(path, memoryview(sink.getvalue()))


def _write(sink: IO[bytes], parts: Iterable[pd.DataFrame]) -> None:
    options = {"use_dictionary": [*_LABELS, "year"], "write_statistics": ["year", *_LABELS]}
    with ExitStack() as stack:
        writer = None
        for rows in parts:
            table = pa.Table.from_pandas(shown(rows), preserve_index=False, nthreads=1)
            table = table.replace_schema_metadata()
            if writer is None:
                codecs = {
                    n: "none" if n.startswith(_VARIED) else "snappy" for n in table.column_names
                }
                writer = pq.ParquetWriter(sink, table.schema, compression=codecs, **options)
                stack.enter_context(writer)
            starts = np.flatnonzero(np.diff(rows["year"].to_numpy(), prepend=-(2**62)))
            for start, stop in zip(starts, [*starts[1:], len(rows)], strict=False):
                writer.write_table(table.slice(start, stop - start), row_group_size=stop - start)

"""A cell's firm-level results: one row for each firm-year that its window serves."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from upath import UPath

from distmark.aggregate.draws.sums import link_columns
from distmark.estimators import estimator_class
from distmark.fitting.estimator import Estimator, Fit
from distmark.panel.periods import shown
from distmark.panel.sample import level_values
from distmark.results.batch import CellKey
from distmark.results.schemas import renamed
from distmark.spec.job import Job
from distmark.storage import write_atomic

_LABELS = ("model", "industry", "window", "status")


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
    job: Job, key: CellKey, frame: pd.DataFrame, status: str, values: dict[str, np.ndarray]
) -> pd.DataFrame:
    """Join the served rows of `frame` to their estimated `values`, and compute the markups.

    `frame` holds the model's rows of the industry, for a year on each side too where there is one.
    """
    spec, year = job.models[key.model], frame["_year"].to_numpy()
    around = frame.iloc[slice(*np.searchsorted(year, [key.served[0] - 1, key.served[-1] + 2]))]
    served = np.isin(around["_year"].to_numpy(), key.served)
    spending = {
        a: level_values(around, spec.spending[a], job.panel) for a in spec.flexible if spec.spending
    }
    total = sum(spending.values()) if spending else np.full(len(around), np.nan)
    links = link_columns(around.assign(spending=total))

    def column(name: str, source: pd.DataFrame = around) -> Any:
        return source[name].array[served]

    missing = np.full(served.sum(), np.nan)
    values = values | {"spending": np.asarray(total)[served]}
    values |= {name: around[f"_{name}"].to_numpy()[served] for name in ("revenue", "weight")}
    planned = values["revenue"] * np.exp(-values.get("shock", 0.0))
    values["markup"] = values.get("elasticity", missing) * planned / values["spending"]
    for name, amount in spending.items() if len(spending) > 1 else ():
        values[f"spending[{name}]"] = amount[served]
        values[f"markup[{name}]"] = (
            values.get(f"elasticity[{name}]", missing) * planned / amount[served]
        )
    columns = {"model": key.model, "firm": column("_firm"), "year": column("_year")}
    columns |= {"industry": key.industry, "window": key.window, "status": status}
    columns |= {name: values.get(name, missing) for name in value_columns(job)}
    carried = {renamed(name) if name in columns else name: name for name in job.carried_columns}
    columns |= {stored: column(name) for stored, name in carried.items()}
    columns |= {name: column(name, links) for name in links}
    return pd.DataFrame(columns, copy=False)


def estimated_values(estimator: Estimator[Any], fit: Fit, rows: slice) -> dict[str, np.ndarray]:
    """The point estimate's firm-level values at `rows` of its cell."""
    spec, shape = estimator.spec, (1, rows.stop - rows.start)
    groups = {"elasticity": spec.flexible} | {f"elasticity[{a}]": [a] for a in spec.inputs}
    values = {
        name: np.broadcast_to(estimator.elasticity(fit, inputs, rows), shape)[0]
        for name, inputs in groups.items()
    }
    shock = estimator.shock(fit, rows)
    values["shock"] = np.zeros(shape[1]) if shock is None else shock[0]
    whole = {"productivity": estimator.productivity(fit), **estimator.extras(fit)}
    return values | {name: column[rows] for name, column in whole.items()}


def write_firm_rows(path: UPath, rows: pd.DataFrame) -> None:
    """Write a row group for each year, so that a reader of one year skips the others."""
    table = pa.Table.from_pandas(shown(rows), preserve_index=False, nthreads=1)
    table = table.replace_schema_metadata()
    starts = np.unique(rows["year"].to_numpy(), return_index=True)[1]
    sink = pa.BufferOutputStream()
    options = {"use_dictionary": [*_LABELS, "year"], "write_statistics": ["year", *_LABELS]}
    with pq.ParquetWriter(sink, table.schema, **options) as writer:
        for start, stop in zip(starts, [*starts[1:], len(rows)], strict=False):
            writer.write_table(table.slice(start, stop - start), row_group_size=stop - start)
    write_atomic(path, memoryview(sink.getvalue()))

"""The tables that describe each cell's estimation: estimates, cells, candidates and draws."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from distmark.aggregate.draws.intervals import intervals
from distmark.aggregate.tables import Pieces, Sheets
from distmark.errors import DistmarkError
from distmark.results.batch import Batch, CellRecord
from distmark.results.schemas import TABLES


def record_of(batch: Batch) -> CellRecord:
    if batch.record is None:
        raise DistmarkError(f"The checkpoint of {batch.cell} lacks its record. Run the job afresh.")
    return batch.record


def add_estimates(sheets: Sheets, batch: Batch, level: float) -> None:
    series = np.where(batch.ok, batch.estimates.T, np.nan)
    analytic = [record_of(batch).analytic_se.get(term) for term in batch.terms]
    errors = intervals(series, level)
    if own := batch.own:
        alone = np.where(own.ok, own.estimates.T, np.nan)
        limits = intervals(alone, level)
        errors |= {f"own_{name}": limits[name] for name in ("lower", "upper") if limits}
        errors["own_estimate"] = alone[:, 0]
    sheets.add(
        "estimates",
        **_place(batch),
        term=batch.terms,
        estimate=series[:, 0],
        **errors,
        analytic_se=analytic,
    )


def draws_table(batches: Sequence[Batch]) -> pa.Table:
    sheets = Sheets()
    for batch in batches:
        draws, estimates = batch.draws[batch.ok, None], batch.estimates[batch.ok]
        sheets.add("draws", **_place(batch), draw=draws, term=batch.terms, estimate=estimates)
    return sheets.pieces().get("draws", TABLES["draws"].empty_table())


def describe_cells(batches: Sequence[Batch]) -> Pieces:
    cells, candidates = [], []
    for batch in batches:
        record, good = record_of(batch), int((batch.own or batch).ok[1:].sum())
        cells.append(
            record.diagnostics
            | _place(batch)
            | {
                "first_year": batch.cell.first,
                "last_year": batch.cell.last,
                "status": record.status,
                "rows": record.rows,
                "firms": record.firms,
                "draws_ok": good,
                "draws_failed": len(batch.draws) - 1 - good,
                "own_weight": record.own_weight,
                "device": batch.device,
                "warnings": "\n".join(record.warnings),
            }
        )
        candidates += [candidate | _place(batch) for candidate in record.candidates]
    return {"cells": _table("cells", cells), "candidates": _table("candidates", candidates)}


def _place(batch: Batch) -> dict[str, Any]:
    cell = batch.cell
    return {"model": cell.model, "industry": cell.industry, "window": cell.window}


def _table(name: str, rows: list[dict[str, Any]]) -> pa.Table:
    """The table's fixed columns, then whatever else the estimators reported."""
    fields = {field.name: field for field in TABLES[name]}
    for row in rows:
        for key, value in row.items():
            if key not in fields and value is not None:
                fields[key] = pa.field(key, pa.bool_() if isinstance(value, bool) else pa.float64())
    return pa.Table.from_pylist(rows, schema=pa.schema(fields.values()))

"""What went into a run: its rows and its cells."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from distmark.report.caveats import STATUS_MEANINGS
from distmark.report.findings import Findings
from distmark.report.table import Table
from distmark.report.text import ABSENT, count, number, percent
from distmark.results.batch import STATUSES, USABLE

_ROLES = ("method", "output", "flexible", "fixed", "proxy", "controls", "instruments")
_LEDGER = ["step", "model", "reason", "rows", "firms", "sales_share", "rows_left", "firms_left"]


def ledger(lines: Sequence[Mapping[str, Any]]) -> Table:
    """A line that is the same for several models stands once."""
    data = pd.DataFrame(list(lines)).reindex(columns=_LEDGER)
    models: dict[tuple[str, ...], list[str]] = {}
    for line in lines:
        lost = (count(line.get("rows")), count(line.get("firms")), percent(line.get("sales_share")))
        reason = line.get("reason", ABSENT)
        shown = (
            f"no markup: {reason}" if line.get("step") == "markup" else reason,
            *(("", "", "") if line.get("step") == "read" else lost),
            count(line.get("rows_left")),
            count(line.get("firms_left")),
        )
        models.setdefault(shown, []).append(line.get("model") or "all")
    rows = [(", ".join(names), *shown) for shown, names in models.items()]
    header = ("models", "step", "rows lost", "firms lost", "sales lost", "rows left", "firms left")
    return Table("ledger", "The sample, step by step", header, rows, data, keys=2)


def statuses(findings: Findings) -> Table:
    cells = findings.rows("cells")
    seen = [status for status in STATUSES if (cells["status"] == status).any()]
    records = []
    for model, own in cells.groupby("model", sort=False):
        used = own[own["status"].isin(USABLE)]
        failed, good = (used[name].sum(min_count=1) for name in ("draws_failed", "draws_ok"))
        by_status = {status: (own["status"] == status).sum() for status in seen}
        records.append(
            {"model": model, "cells": len(own), **by_status}
            | {"draws": failed + good, "draws_failed": failed}
        )
    rows = [
        [record["model"], *(count(record[name]) for name in ("cells", *seen))]
        + ([_failures(record["draws_failed"], record["draws"])] if findings.draws else [])
        for record in records
    ]
    header = ["model", "cells", *seen, *(["failed draws"] if findings.draws else [])]
    note = " ".join(f"{status}: {STATUS_MEANINGS[status]}." for status in seen if status != "ok")
    if findings.draws and not set(seen) <= set(USABLE):
        note += " Draws are counted in the cells that have a usable estimate."
    title = "Cells (one industry in one window of years) by status"
    return Table("statuses", title, header, rows, pd.DataFrame(records), note=note)


def _failures(failed: float, draws: float) -> str:
    return f"{count(failed)} of {count(draws)}" if draws > 0 else ABSENT


def doubtful_cells(findings: Findings) -> Table:
    cells = findings.rows("cells")
    cells = cells[(cells["status"].fillna("ok") != "ok") | (cells["draws_failed"] > 0)]
    keys = ["model", "industry", "window", "status"]
    failed = cells["draws_failed"].where(cells["status"].isin(USABLE))
    rows = zip(
        *(cells[key].fillna(ABSENT) for key in keys),
        map(count, cells["firms"]),
        (number(value, 1) for value in cells.reindex(columns=["strength"])["strength"]),
        map(count, failed),
        strict=True,
    )
    header = [*keys, "firms", "strength", "failed draws"]
    title = "Cells that are not ok, or in which a draw failed"
    return Table("doubtful-cells", title, header, list(rows), cells, len(keys))


def coverage(findings: Findings) -> Table:
    fates = {
        "rows": "usable rows",
        "included": "included",
        "no_estimate": "no estimate",
        "no_data": "no data",
        "not_positive": "not positive",
        "trimmed": "trimmed",
        "winsorized": "winsorized",
    }
    years = findings.rows("coverage", industry=None).groupby("model", sort=False)
    # A sum over years is unknown if one of them is withheld.
    data = years[list(fates)].sum(skipna=False).dropna(how="all").reset_index()
    rows = [[model, *map(count, sums)] for model, *sums in data.itertuples(index=False)]
    note = "Included rows make the aggregates; winsorized rows are among them."
    title = "What became of the firm-years that each model can use"
    return Table("coverage", title, ["model", *fates.values()], rows, data, note=note)


def models(findings: Findings) -> Table:
    """Each model's method and columns, and the other settings in which the models differ."""
    specs = findings.job.get("models") or {}
    rows = []
    for key in dict.fromkeys([*_ROLES, *(key for spec in specs.values() for key in spec)]):
        given = {_setting(spec[key]) for spec in specs.values() if key in spec}
        if len(given) > 1 or (key in _ROLES and given - {ABSENT}):
            rows.append([key, *(_setting(spec.get(key)) for spec in specs.values())])
    header = ["setting", *specs]
    note = "Other settings are listed where the models differ." * (len(specs) > 1)
    return Table(
        "models", "The models", header, rows, pd.DataFrame(rows, columns=header), note=note
    )


def _setting(value: Any) -> str:
    if isinstance(value, dict):
        value = [f"{key} = {entry}" for key, entry in value.items()]
    if isinstance(value, list):
        return ", ".join(map(str, value)) or ABSENT
    return ABSENT if value is None else str(value)

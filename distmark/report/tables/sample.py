"""What went into a run: its rows and its cells."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from distmark.aggregate.grades import GRADES
from distmark.report.findings import Findings
from distmark.report.labels import GRADE_MEANINGS, STATUS_MEANINGS
from distmark.report.table import Table
from distmark.report.text import ABSENT, count, number, percent
from distmark.report.verdict.standing import cells_with_sales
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


def losses(lines: Sequence[Mapping[str, Any]], model: str, most: int = 4) -> str:
    """The ledger of one model in a sentence."""
    own = [line for line in lines if line.get("model") in (None, model)]
    left = [line["rows_left"] for line in own if line.get("rows_left") is not None]
    if not left:
        return ""
    lost = [line for line in own if line.get("step") != "read" and line.get("rows")]
    lost.sort(key=lambda line: -line["rows"])
    parts = [f"{_loss(line)} ({count(line['rows'])})" for line in lost[:most]]
    if rest := lost[most:]:
        parts.append(f"other reasons ({count(sum(line['rows'] for line in rest))})")
    used = "all" if left[-1] == left[0] else f"{count(left[-1])} of the"
    text = f"Model {model} can use {used} {count(left[0])} rows read."
    return f"{text} Rows affected: {'; '.join(parts)}." if parts else text


def _loss(line: Mapping[str, Any]) -> str:
    unsaid = line.get("step") == "markup" and "no markup" not in line["reason"]
    return f"{'no markup, ' * unsaid}{line['reason']}"


def grades(findings: Findings) -> Table:
    groups = cells_with_sales(findings).groupby(["model", "grade"])
    data = pd.DataFrame({"cells": groups.size(), "sales": groups["sales_share"].sum(min_count=1)})
    places = [(m, grade) for m in findings.models for grade in GRADES if (m, grade) in data.index]
    data = data.loc[places].reset_index()
    rows = [
        [*row[:2], count(row.cells), percent(row.sales)] for row in data.itertuples(index=False)
    ]
    seen = [grade for grade in GRADES if (data["grade"] == grade).any()]
    note = " ".join(f"{grade}: {GRADE_MEANINGS[grade]}." for grade in seen)
    header = ["model", "grade", "cells", "their industries' sales"]
    return Table("grades", "Cells by grade", header, rows, data, 2, note)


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
    cells = cells_with_sales(findings)
    doubtful = (cells["status"].fillna("ok") != "ok") | (cells["grade"].fillna("sound") != "sound")
    cells = cells[doubtful | (cells["draws_failed"] > 0)]
    cells = cells.sort_values("sales_share", ascending=False, kind="stable")
    why = cells["grade_reason"].fillna(cells["status"]).str.replace(" ", ", ").str.replace("_", " ")
    columns = {
        **{key: cells[key].fillna(ABSENT) for key in ("model", "industry", "window", "grade")},
        "why": why.fillna(ABSENT).replace("", ABSENT),
        "sales": cells["sales_share"].map(percent),
        "firms": cells["firms"].map(count),
        "strength": [number(x, 1) for x in cells.reindex(columns=["strength"])["strength"]],
        "failed draws": cells["draws_failed"].where(cells["status"].isin(USABLE)).map(count),
    }
    if cells["own_weight"].notna().any():
        columns["own weight"] = [number(weight, 2) for weight in cells["own_weight"]]
    rows = list(zip(*columns.values(), strict=True))
    title = "Cells that are not sound, or in which a draw failed, the largest first"
    return Table("doubtful-cells", title, list(columns), rows, cells, 5)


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

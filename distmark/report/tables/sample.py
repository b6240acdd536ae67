"""What went into a run: its rows and its cells."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from distmark.report.caveats import STATUS_MEANINGS
from distmark.report.source import Findings
from distmark.report.table import Table
from distmark.report.text import ABSENT, count, percent
from distmark.results.batch import STATUSES, USABLE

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

"""From a job's files to a folder of shards."""

import builtins
import hashlib
from typing import Any

import numpy as np
import pandas as pd
from upath import UPath

from distmark.errors import DataError
from distmark.panel import layout, ledger, quick, regroup
from distmark.panel.columns import panel_request, shard_columns
from distmark.panel.layout import Industry, Shards, open_shards, read_industry
from distmark.panel.sample import level_values, sample_faults
from distmark.panel.scratch import Scratch
from distmark.spec.job import Job

__all__ = ["Industry", "Shards", "open_shards", "read_industry", "source_stamp", "write_shards"]


def source_stamp(job: Job) -> str:
    path = UPath(str(job.panel.path))
    content = path.read_bytes() if path.is_file() else b""
    return hashlib.sha256(content + job.model_dump_json().encode()).hexdigest()


def write_shards(
    job: Job,
    folder: UPath,
    *,
    frame: pd.DataFrame | None = None,
    map: Any = builtins.map,
    progress: Any = None,
) -> Shards:
    folder = UPath(folder)
    layout.check_writable(folder)
    rows = quick.read(job.panel.path, frame, panel_request(job)).sort_values(["_key", "_year"])
    if rows.duplicated(["_key", "_year"]).any():
        raise DataError("The panel has duplicate firm-years.")
    panel = job.panel
    rows["_industry"] = pd.Categorical(rows["_industry"] if panel.industry else ["all"] * len(rows))
    rows["_weight"] = rows[panel.weight] if panel.weight else 1.0
    rows["_revenue"] = level_values(rows, panel.revenue, panel) if panel.revenue else np.nan
    rows["_sales"] = rows["_revenue"] * rows["_weight"]
    years = rows.groupby("_key")["_year"]
    rows["_first_year"], rows["_last_year"] = years.transform("min"), years.transform("max")
    rows["_switch_in"] = (years.diff() == 1) & (rows["_industry"].cat.codes.diff() != 0)
    rows["_switch_out"] = np.roll(rows["_switch_in"], -1)
    read = ledger.Entry("read", None, "rows read", len(rows), years.ngroups, rows["_sales"].sum())
    entries: list[ledger.Entry] = []
    for name, model in job.models.items():
        tally = ledger.Tally(rows, entries, name)
        for fault in sample_faults(rows, model, panel):
            tally.drop("sample", *fault)
    keep = [c for c in rows if (c[0] == "_" and c != "_sales") or c in shard_columns(job)]
    portions = {p.industry: [p] for p in regroup.split_by_industry(rows[keep], Scratch(None), "")}
    layout.clear(folder)
    files = regroup.write_files(job, folder, Scratch(None), list(regroup.plan_files(portions, 10**6)))
    industries = tuple(
        regroup.describe(name, shares, [f for f in files if f.plan.industry == name])
        for name, shares in portions.items()
    )
    mark = regroup.fingerprint(files)
    stamp = source_stamp(job) if frame is None else mark
    shards = Shards(folder, stamp, mark, industries, ledger.combine([read], [entries]), [], {})
    layout.save_index(shards)
    return shards

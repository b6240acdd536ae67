"""Reading clean CSV, Parquet and Stata files, and DataFrames."""

import pandas as pd
import pyarrow as pa
from upath import UPath

from distmark.panel.columns import Kind, Request, locate
from distmark.panel.keys import firm_keys


def read(path: str | None, frame: pd.DataFrame | None, request: Request) -> pd.DataFrame:
    if frame is None:
        suffix = UPath(str(path)).suffix
        if suffix == ".csv":
            frame = pd.read_csv(path, engine="pyarrow")
        else:
            frame = pd.read_stata(path) if suffix == ".dta" else pd.read_parquet(path)
    found = locate([w.name for w in request.values()], list(frame.columns), path or "The frame")
    rows = {}
    for target, (name, kind) in request.items():
        column = frame.iloc[:, found[name]].reset_index(drop=True)
        numeric = column.dtype.kind in "fiub"
        if kind is Kind.NUMBER or (kind is Kind.EITHER and numeric):
            rows[target] = column.astype(float)
        else:
            column = column.astype("int64") if numeric else column.astype("str")
            rows[target] = column.astype("str") if kind is Kind.CODE else column
    rows["_key"] = firm_keys(pa.chunked_array(pa.array(rows["_firm"])).combine_chunks())
    return pd.DataFrame(rows)

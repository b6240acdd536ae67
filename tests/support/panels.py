"""A small clean panel, and short ways to shard it and look at the result."""

import numpy as np
import pandas as pd

from distmark.panel.read import delimited, request
from distmark.panel.shard import build, scatter, shards
from distmark.spec.job import parse_job

MODEL = {
    "method": "acf",
    "output": "sales",
    "flexible": ["cost"],
    "fixed": ["capital"],
    "spending": {"cost": "cost"},
}
PANEL = {"firm": "firm", "year": "year", "industry": "sector", "revenue": "sales"}


def clean_panel(firms=24, years=5, seed=0):
    """Amounts are multiples of 1/8, which float32 and three decimals both hold exactly."""
    rng = np.random.default_rng(seed)
    firm = np.repeat(np.arange(1, firms + 1), years)
    size = rng.lognormal(8, 1, firms)[firm - 1]

    def amount(share):
        return np.round(8 * share * size * rng.lognormal(0, 0.2, len(firm))) / 8

    return pd.DataFrame(
        {
            "firm": firm,
            "year": np.tile(np.arange(2001, 2001 + years), firms),
            "sector": 10 + firm % 2,
            "sales": amount(1),
            "cost": amount(0.6),
            "capital": amount(2),
        }
    )


def job_for(path=None, *, panel=(), model=(), **sections):
    panel = PANEL | {"path": path and str(path)} | dict(panel)
    return parse_job({"panel": panel, "models": {"m": MODEL | dict(model)}} | sections)


def shard(folder, source, **settings):
    """Shard a DataFrame or a path into `folder`/shards."""
    frame = source if isinstance(source, pd.DataFrame) else None
    job = job_for(None if frame is not None else source, **settings)
    return shards.write_shards(job, folder / "shards", frame=frame)


def rows_of(made):
    """All rows by firm and year, with their industry."""
    frames = [
        shards.read_industry(made.folder, industry).assign(industry=industry.name)
        for industry in made.industries
    ]
    return pd.concat(frames).set_index(["_firm", "_year"]).sort_index()


def losses(made):
    """The ledger as {reason: rows lost}."""
    return {line["reason"]: line["rows"] for line in made.ledger[1:]}


def force_streaming(monkeypatch, rows=16):
    """Treat a small panel as a large one: scratch files, and many chunks, buckets and files."""
    monkeypatch.setattr(shards, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(shards, "IN_MEMORY_ROWS", 0)
    monkeypatch.setattr(request, "CHUNK_CELLS", 8 * rows)
    monkeypatch.setattr(build, "BUCKET_CELLS", 16 * rows)
    monkeypatch.setattr(scatter, "TASK_BYTES", 50 * rows)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 40 * rows)
    monkeypatch.setattr(delimited, "HEAD_BYTES", 40 * rows)


def write(frame, path, labels=None):
    """Save a frame in the format of the path's suffix. `labels` are for Stata and SPSS."""
    import pyreadstat
    import rdata

    writers = {
        ".csv": lambda: frame.to_csv(path, index=False),
        ".txt": lambda: frame.to_csv(path, index=False, sep="\t"),
        ".parquet": lambda: frame.to_parquet(path),
        ".feather": lambda: frame.reset_index(drop=True).to_feather(path),
        ".xlsx": lambda: frame.to_excel(path, index=False, engine="xlsxwriter"),
        ".dta": lambda: frame.to_stata(path, write_index=False, version=118, value_labels=labels),
        ".sav": lambda: pyreadstat.write_sav(frame, path, variable_value_labels=labels),
        ".xpt": lambda: pyreadstat.write_xport(frame, path),
        ".rds": lambda: rdata.write_rds(path, _for_r(frame)),
        ".rdata": lambda: rdata.write_rda(path, {"notes": "none", "firms": _for_r(frame)}),
    }
    writers[path.suffix]()
    return path


def _for_r(frame):
    texts = frame.select_dtypes("str").columns
    plain = {name: pd.array(frame[name].tolist(), "string[python]") for name in texts}
    return frame.assign(**plain).reset_index(drop=True)


SUFFIXES = (".csv", ".parquet", ".feather", ".xlsx", ".dta", ".sav", ".xpt", ".rds")

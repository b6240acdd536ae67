"""Small finished runs with known markups, to export."""

from itertools import count

import numpy as np
import pandas as pd
from upath import UPath

import distmark
from distmark.export.decisions import make_decisions
from distmark.export.policy import choose_policy
from distmark.export.population import open_source
from distmark.export.tables import public_tables
from distmark.panel.shard.layout import open_shards
from distmark.results.folder import write_manifest
from distmark.results.load import ResultFolder
from distmark.spec.job import parse_job
from tests.support.aggregate import MODEL, finished

OLS = {"method": "ols", "output": "revenue", "flexible": "v", "spending": {"v": "spent"}}
OLS["year_effects"] = False


def panel(years=2, **sizes):
    """A balanced panel of similar firms, with this many in each industry."""
    rng, ids = np.random.default_rng(0), count()
    firms = [(next(ids), industry) for industry, size in sizes.items() for _ in range(size)]
    rows = [
        (firm, year, industry) for firm, industry in firms for year in range(2000, 2000 + years)
    ]
    frame = pd.DataFrame(rows, columns=["firm", "year", "industry"])
    frame["revenue"] = rng.uniform(90, 110, len(frame))
    frame["spent"] = frame["revenue"] / 2
    frame["a"], frame["b"] = rng.uniform(0.55, 0.75, (2, len(frame)))
    return frame


def run(frame, out, **sections):
    """A result folder in which model m's elasticity is column m. Each year is a window."""
    names = {name: name for name in ("firm", "year", "industry", "revenue", "weight")}
    job = {"panel": names, "models": {"a": MODEL}} | sections
    finished(frame, out, **job)
    facts = {"shards": "shards", "fingerprint": open_shards(UPath(out) / "shards").fingerprint}
    facts |= {"complete": True, "job": parse_job(job).model_dump(mode="json")}
    write_manifest(UPath(out), facts)
    return ResultFolder(out)


def decided(results, history=None, **policy):
    chosen = choose_policy(results.job, policy)
    return make_decisions(results, open_source(results), chosen, lambda *_: None, history)


def published(results, **policy):
    """The public tables, and the decisions under `decisions`."""
    chosen, decisions = choose_policy(results.job, policy), decided(results, **policy)
    return public_tables(results, decisions, chosen)[0] | {"decisions": decisions}


def estimate(frame, out, **job):
    """A whole run, with a model that takes no time."""
    frame = frame.assign(v=frame["revenue"] * frame["a"])
    job = {"models": {"ols": OLS}} | job
    job["panel"] = {"firm": "firm", "year": "year", "revenue": "revenue"} | job.get("panel", {})
    return distmark.estimate(frame, job, out=out, engine="inline")


def places(table, *columns):
    """The distinct values of these columns, with `economy` for a null industry."""
    rows = table.fillna({"industry": "economy"})[list(columns)].itertuples(index=False, name=None)
    return {row if len(row) > 1 else row[0] for row in rows}

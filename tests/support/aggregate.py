"""Result folders whose elasticities are given rather than estimated, so every markup is known."""

import tempfile
from dataclasses import dataclass

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from upath import UPath

from distmark.aggregate.draws.sums import YearSums, cell_groups, link_columns
from distmark.aggregate.graph import finish
from distmark.kernels.device import namespace
from distmark.kernels.weights import firm_counts
from distmark.panel.shard.shards import read_industry, write_shards
from distmark.results.batch import USABLE, Batch, CellKey, CellRecord
from distmark.results.checkpoints import adopt_keys, cell_folder, save_batch
from distmark.results.folder import markups_file
from distmark.results.schemas import TABLES, renamed
from distmark.spec.job import parse_job

MODEL = {"method": "acf", "output": "q", "flexible": "v", "spending": {"v": "spent"}}


def panel(seed=0, firms=60, years=5, industries=3, churn=True):
    """Random firms with entry, exit, gaps and switchers. Column `a` is model a's elasticity."""
    rng = np.random.default_rng(seed)
    frame = pd.MultiIndex.from_product(
        [range(firms), range(2000, 2000 + years)], names=["firm", "year"]
    ).to_frame(index=False)
    rows = len(frame)
    moved = churn * (rng.random(rows) < 0.08)
    frame["industry"] = [f"i{j}" for j in (frame["firm"] + moved) % industries]
    frame["revenue"] = np.exp(rng.normal(3, 1, firms)[frame["firm"]] + rng.normal(0, 0.3, rows))
    frame["spent"] = frame["revenue"] * rng.uniform(0.3, 0.7, rows)
    frame["weight"] = rng.uniform(1, 3, rows)
    frame["shock"] = rng.normal(0, 0.1, rows)
    frame["a"] = rng.uniform(0.5, 0.8, rows)
    frame["b"] = frame["a"] * rng.uniform(0.8, 1.3, rows)
    frame["region"] = rng.choice(["north", "south"], rows)
    return frame[rng.random(rows) > 0.2 * churn].reset_index(drop=True)


def markups(frame, model="a"):
    return frame[model] * frame["revenue"] * np.exp(-frame["shock"]) / frame["spent"]


@dataclass
class Finished:
    out: UPath
    tables: dict
    warnings: list
    counts: pd.DataFrame
    """Each firm's bootstrap count, a column for each draw."""

    def __getitem__(self, name):
        return self.tables[name]

    def pick(self, name, industry=None, **where):
        table = self.tables[name]
        mask = table["industry"].isna() if industry is None else table["industry"] == industry
        for column, value in where.items():
            mask &= table[column].isna() if value is None else table[column] == value
        return table[mask]

    def parts(self, kind, year, industry=None):
        rows = self.pick("decompositions", industry, model="a", kind=kind, year=year)
        return dict(zip(rows["component"], rows["value"], strict=True))


def finished(frame, out=None, *, draws=0, status=None, failed=None, partitions=None, **sections):
    """Run the last step on `frame`, with one cell for each model, industry and year.

    Model m's elasticity is column m in every draw. `status` and `failed` (a list of draws) are
    keyed by (industry, year). `sections` replace those of the job.
    """
    if out is None:
        with tempfile.TemporaryDirectory() as folder:
            return finished(
                frame,
                folder,
                draws=draws,
                status=status,
                failed=failed,
                partitions=partitions,
                **sections,
            )
    out, status, failed = UPath(out), status or {}, failed or {}
    frame = frame.assign(**{c: 1.0 for c in ("q", "v", "weight") if c not in frame})
    frame = frame.assign(**({} if "shock" in frame else {"shock": 0.0}))
    names = {"firm": "firm", "year": "year", "industry": "industry", "weight": "weight"}
    base = {"panel": names | {"revenue": "revenue"}, "models": {"a": MODEL}}
    job = parse_job(base | {"bootstrap": {"draws": draws}} | sections)
    shards = write_shards(job, out / "shards", frame=frame)
    adopt_keys(out, {model: model for model in job.models})
    cells, counts = [], []
    for industry in shards.industries:
        shard = read_industry(shards.folder, industry)
        shard = shard[shard["q"] > 0].reset_index(drop=True)
        drawn = np.ones((1 + draws, len(shard)))
        if draws:
            drawn[1:] = firm_counts(shard["_key"].to_numpy(), 0, range(1, 1 + draws))
        counts.append(pd.DataFrame(drawn.T, index=shard["_firm"]))
        for model in job.models:
            rows = _firm_rows(job, model, shard, frame)
            for year, own in rows.groupby("year"):
                cells.append(CellKey(model, industry.name, year, year, (year,)))
                place = (industry.name, year)
                outcome = status.get(place, "ok"), failed.get(place, [])
                _write_cell(job, out, cells[-1], own, drawn[:, own.index], *outcome)
    with dask.config.set(scheduler="synchronous"):
        warnings = finish(job, out, cells, shards, parallel=False, partitions=partitions)
    counts = pd.concat(counts)
    tables = {name: pd.read_parquet(out / f"{name}.parquet") for name in TABLES}
    return Finished(out, tables, warnings, counts[~counts.index.duplicated()])


def _firm_rows(job, name, shard, frame):
    model = job.models[name]
    given = frame.set_index(["firm", "year"]).loc[zip(shard["_firm"], shard["_year"], strict=True)]
    given = given.reset_index()
    spending = (
        given[[model.spending[a] for a in model.flexible if model.spending]]
        .sum(axis=1, min_count=1)
        .astype(float)
    )
    columns = {
        "firm": shard["_firm"],
        "year": shard["_year"],
        "markup": given[name] * shard["_revenue"] * np.exp(-given["shock"]) / spending,
        "elasticity": given[name],
        "shock": given["shock"],
        "revenue": shard["_revenue"],
        "spending": spending,
        "weight": shard["_weight"],
    }
    for column in model.inputs:
        columns[f"elasticity[{column}]"] = given.get(f"{name}[{column}]", given[name])
    for column, spent in model.spending.items():
        columns[f"spending[{column}]"] = given[spent]
        share = given[spent] / shard["_revenue"]
        columns[f"markup[{column}]"] = columns[f"elasticity[{column}]"] / share
    taken = {*columns, "status"}
    columns |= {renamed(c) if c in taken else c: shard[c] for c in job.carried_columns}
    return pd.DataFrame(columns | dict(link_columns(shard.assign(spending=spending)).items()))


def summed(sums, counts, elasticity, shock):
    """A `YearSums` of whole arrays (draws, rows), in which each row is a firm."""
    return sums.total(
        counts,
        namespace(counts).arange(counts.shape[1], device=counts.device),
        lambda part: elasticity if elasticity.shape[1] == 1 else elasticity[:, part],
        lambda part: None if shock is None else shock[:, part],
    )


def _write_cell(job, out, cell, rows, counts, status, failed):
    rows = rows.assign(status=status)
    draws = np.arange(len(counts))
    ok = ~np.isin(draws, failed) & (status in USABLE)
    names, sums = (), np.empty((len(draws), 1, 0))
    if status not in USABLE:
        rows[[c for c in rows if c.startswith(("markup", "elasticity"))]] = np.nan
    elif rows["markup"].notna().any():
        year = YearSums(rows, job, cell_groups(rows, job))
        values = (
            np.broadcast_to(rows[c].to_numpy(), counts.shape) for c in ("elasticity", "shock")
        )
        names, sums = year.names, summed(year, counts, *values)[:, None]
    estimates = counts.mean(axis=1, keepdims=True)
    estimates[~ok], sums[~ok] = np.nan, np.nan
    record = CellRecord(
        status,
        len(rows),
        len(rows),
        warnings=["One.", "Two."],
        diagnostics={"strength": 4.0},
        analytic_se={"v": 0.5},
        candidates=[{"v": 1.0, "criterion": 0.0, "chosen": True}] * (status in USABLE),
    )
    batch = Batch(cell, draws, ok, ("v",), estimates, names, sums, "cpu", 0.0, record)
    save_batch(cell_folder(out, cell.model, cell), batch)
    file = markups_file(out, cell)
    file.parent.mkdir(exist_ok=True)
    pq.write_table(pa.Table.from_pandas(rows, preserve_index=False), file.path)

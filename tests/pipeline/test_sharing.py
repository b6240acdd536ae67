"""Windows that share their years, and cells that are streamed, give the numbers of a plain cell."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from upath import UPath

from distmark.kernels.yearly.products import YearProducts
from distmark.panel.shard.shards import write_shards
from distmark.pipeline.firm_rows import write_firm_rows
from distmark.pipeline.plan import plan_cells
from distmark.pipeline.source import Source, Task
from distmark.pipeline.task import CellWork
from distmark.simulate import simulate
from distmark.spec.job import parse_job
from tests.support.cells import device_like

HOST = device_like("numpy")
MODELS = {
    "defaults": {},
    "earlier": {"year_effects": False, "correct_shock": True},
    "translog": {"method": "fgt", "form": "translog", "overidentify": True, "controls": "region"},
    "kmt": {"method": "kmt", "proxy": [], "instruments": [], "controls": "materials_price"},
    "equation 5": {"second_stage": "output"},
    "second lags": {"instruments": ["materials_price", "lag(materials, 2)"]},
    "cubic law": {"markov_degree": 2, "overidentify": True},
}


def tasks(folder, model, frame=None, **tables):
    """On a panel with survey weights, gaps, missing revenue and a text column."""
    economy = simulate("baseline", firms=150, years=7, industries=1, entry_exit=True)
    rng, rows = np.random.default_rng(0), len(economy.frame)
    data = economy.frame.assign(survey=rng.uniform(1, 2, rows), region=rng.choice([*"abc"], rows))
    if "overidentify" not in model:  # Weights that do not change let the stages share products.
        data["survey"] = data.groupby("firm")["survey"].transform("first")
    data.loc[rng.random(rows) < 0.03, "revenue"] = np.nan
    data.loc[rng.random(rows) < 0.03, "capital"] = np.nan
    tables["panel"] = economy.job["panel"] | {"weight": "survey"}
    job = parse_job(tables | {"models": {"m": economy.job["models"]["acf"] | model}})
    shards = write_shards(job, UPath(folder), frame=frame(data) if frame else data)
    return [Task(job, shards.folder, c.industry, c.key, c.run) for c in plan_cells(job, shards)]


def assert_same(found, expected, like=HOST):
    ours, theirs = found.run(range(4), like), expected.run(range(4), HOST)
    assert theirs.ok.all()
    assert theirs.sum_names
    np.testing.assert_allclose(ours.estimates, theirs.estimates, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(ours.sums, theirs.sums, rtol=1e-9, atol=1e-9)
    for field in ("diagnostics", "analytic_se"):
        assert getattr(ours.record, field) == pytest.approx(getattr(theirs.record, field))
    assert (ours.record.firms, ours.record.warnings) == (
        theirs.record.firms,
        theirs.record.warnings,
    )
    rows = (pd.concat(work.served.rows(), ignore_index=True) for work in (found, expected))
    pd.testing.assert_frame_equal(*rows, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_a_window_of_a_run_equals_the_window_alone(tmp_path, name):
    run = tasks(tmp_path, MODELS[name], windows={"width": 5})
    source = Source(run[0])
    for task, device in zip(run[1:], ("numpy", "strict"), strict=True):
        work = CellWork(task, source)
        assert work.solved[0].population is source.whole
        assert_same(work, CellWork(replace(task, run=None)), device_like(device))


def test_each_year_is_summed_once_for_all_windows(tmp_path, monkeypatch):
    run, summed, original = tasks(tmp_path, {}, windows={"width": 5}), [], YearProducts._sum

    def counted(self, counts, by_firm, year):
        summed.append((id(self), year))
        return original(self, counts, by_firm, year)

    monkeypatch.setattr(YearProducts, "_sum", counted)
    source = Source(run[0])
    for task in run:
        CellWork(task, source).run(range(1, 3), HOST)
    assert len(summed) == len(set(summed)) >= 7 + 6  # The years of rows, and those of pairs.


def test_a_window_far_from_its_runs_centre_gets_its_own_basis(tmp_path):
    def redenominated(frame):
        return frame.assign(materials=frame.materials * np.where(frame.year > 2005, 1e9, 1))

    task = tasks(tmp_path, {}, redenominated, windows={"width": 5})[0]
    work = CellWork(task)
    assert work.solved[0].population is work.cell
    assert_same(work, CellWork(replace(task, run=None)))


@pytest.mark.parametrize("model", [{}, {"method": "lp", "proxy": []}], ids=["acf", "lp"])
def test_a_streamed_cell_equals_one_that_is_held(tmp_path, monkeypatch, model):
    (task,) = tasks(tmp_path / "shards", model, aggregates={"by": ["region"]})
    held = CellWork(task)
    monkeypatch.setattr("distmark.pipeline.source.HELD_ROWS", 10)
    streamed = pickle.loads(pickle.dumps(CellWork(task)))
    assert not isinstance(streamed.cell.frame, pd.DataFrame)
    assert_same(streamed, held)
    for name, work in (("streamed", streamed), ("held", held)):
        write_firm_rows(UPath(tmp_path / name), work.served.rows())
    pd.testing.assert_frame_equal(*(pd.read_parquet(tmp_path / n) for n in ("streamed", "held")))

"""One task: its firm-level rows, its batches, and what it asks of a device."""

from collections import Counter
from dataclasses import replace

import array_api_strict
import numpy as np
import pandas as pd
import pytest
from upath import UPath

from distmark.fitting.markov_estimator import MarkovEstimator
from distmark.kernels import device
from distmark.kernels.weights import firm_counts
from distmark.panel.shard.shards import write_shards
from distmark.pipeline.plan import plan_cells
from distmark.pipeline.pool import Pooled
from distmark.pipeline.source import Task
from distmark.pipeline.task import CellWork
from distmark.results.batch import STATUSES, CellRecord
from distmark.results.checkpoints import load_fits, save_batch
from distmark.simulate import simulate
from distmark.spec.job import parse_job
from tests.support.cells import DEVICES, device_like

HOST = device_like("numpy")


def task_for(folder, economy, **model):
    (name,) = economy.job["models"]
    job = parse_job(economy.job | {"models": {name: economy.job["models"][name] | model}})
    shards = write_shards(job, UPath(folder) / "shards", frame=economy.frame)
    cell = plan_cells(job, shards)[0]
    return Task(job, shards.folder, cell.industry, cell.key)


def rows_of(work):
    return pd.concat(work.served.rows())


def baseline(**options):
    return simulate("baseline", firms=200, years=5, industries=1, entry_exit=True, **options)


def test_every_usable_row_gets_the_markup_of_the_definition(tmp_path):
    economy = baseline(labour="flexible")
    economy.frame.loc[3, "revenue"] = np.nan
    economy.frame.loc[7, "capital"] = 0.0
    rows = rows_of(CellWork(task_for(tmp_path, economy, correct_shock=True))).merge(
        economy.frame, on=["firm", "year"], suffixes=("", "_given")
    )
    assert len(rows) == len(economy.frame) - 1  # First years too, although they have no lag.
    assert rows["markup"].isna().sum() == 1
    planned = rows["revenue_given"] * np.exp(-rows["shock"])
    elasticity = rows["elasticity[materials]"] + rows["elasticity[labour]"]
    spending = rows["materials_cost"] + rows["labour_cost"]
    np.testing.assert_allclose(rows["markup"], elasticity * planned / spending)
    np.testing.assert_allclose(
        rows["markup[labour]"], rows["elasticity[labour]"] * planned / rows["labour_cost"]
    )
    assert np.log(rows[["markup", "true_markup"]]).corr().iloc[0, 1] > 0.9


def test_without_the_correction_the_shock_stays_in_the_markup(tmp_path):
    rows = rows_of(CellWork(task_for(tmp_path, baseline(), correct_shock=False)))
    expected = rows["elasticity"] * rows["revenue"] / rows["spending"]
    np.testing.assert_allclose(rows["markup"], expected)


@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.parametrize("options", [{}, {"curvature": 0.05}], ids=["cobb-douglas", "translog"])
def test_a_device_gives_numpys_estimates_and_sums(tmp_path, name, options):
    work = CellWork(task_for(tmp_path, baseline(**options)))
    expected = work.run(range(6), device_like("numpy"))
    found = work.run(range(6), device_like(name))
    assert found.ok.all()
    np.testing.assert_allclose(found.estimates, expected.estimates, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(found.sums, expected.sums, rtol=1e-9, atol=1e-9)


def test_a_batch_is_halved_when_memory_runs_out(tmp_path, monkeypatch):
    work = CellWork(task_for(tmp_path, baseline()))
    expected, refit, sizes = work.run(range(21), HOST), MarkovEstimator.refit, []

    def cramped(self, point, counts):
        sizes.append(len(counts))
        if len(counts) > 5:
            raise MemoryError
        return refit(self, point, counts)

    monkeypatch.setattr(MarkovEstimator, "refit", cramped)
    found = work.run(range(21), HOST)
    assert sizes == [20, 10, 5, 5, 5, 5]
    np.testing.assert_allclose(found.sums, expected.sums, rtol=1e-9)


def test_an_estimator_that_breaks_gives_a_status_and_keeps_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(MarkovEstimator, "solve", lambda self: 1 / 0)
    work = CellWork(task_for(tmp_path, baseline()))
    batch = work.run(range(9), HOST)
    assert batch.record.status == "failed"
    assert "ZeroDivisionError" in batch.record.warnings[0]
    assert not batch.ok.any()
    assert rows_of(work)["markup"].isna().sum() == 1000


PLAIN = {"output": "output", "flexible": ["materials"], "fixed": ["labour", "capital"]}
PLAIN["spending"] = {"materials": "materials_cost"}
METHODS = {
    "acf": {"proxy": "materials_price", "instruments": "materials_price"},
    "fgt": {"proxy": "materials_price", "markov_degree": 3},
    "gnr": {"degree": 2},
    "lp": {},
    "wooldridge": {},
    "blundell-bond": {"common_factor": True, "instruments": "materials_price"},
    "demirer": None,
}


@pytest.mark.parametrize("method", METHODS)
def test_more_draws_take_no_more_calls_or_transfers(tmp_path, monkeypatch, method):
    """On a GPU a call is a kernel launch and a transfer a wait, so neither may be per draw."""
    economy = (
        simulate("labour-augmenting", firms=200, years=5) if method == "demirer" else baseline()
    )
    if METHODS[method] is not None:
        economy.job["models"] = {method: PLAIN | {"method": method} | METHODS[method]}
    work, like, seen = CellWork(task_for(tmp_path, economy)), device_like("strict"), Counter()
    monkeypatch.setattr(device, "HOST_TILE", 2**26)  # A GPU's sizes.
    monkeypatch.setattr(device, "HOST_MEMORY", 2**33)

    def count(owner, name, kind):
        original = getattr(owner, name)

        def counted(*arguments, **options):
            seen[kind] += 1
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, staticmethod(counted) if name == "_new" else counted)

    count(type(like), "_new", "calls")
    count(array_api_strict, "nonzero", "transfers")
    for name in ("__dlpack__", "__bool__", "__float__", "__int__", "__index__"):
        count(type(like), name, "transfers")

    def counts(draws):
        seen.clear()
        assert work.run(range(1, draws + 1), like).ok.mean() > 0.9
        return dict(seen)

    def repeating(keys, seed, draws):
        """The same four draws over and over, so that the slowest takes the same iterations."""
        return array_api_strict.tile(firm_counts(keys, seed, range(1, 5)), (len(draws) // 4, 1))

    monkeypatch.setattr("distmark.pipeline.source.firm_counts", repeating)
    counts(4)  # Copies the cell to the device.
    few, many = counts(32), counts(128)
    assert many["calls"] <= few["calls"]
    assert many["transfers"] <= few["transfers"]


@pytest.mark.parametrize("method", [*METHODS, "kmt", "op", "ols", "cost-share", "dynamic-panel"])
def test_saved_draws_give_their_sums_again_without_being_estimated(tmp_path, monkeypatch, method):
    economy = (
        simulate("labour-augmenting", firms=200, years=5) if method == "demirer" else baseline()
    )
    if method != "demirer":
        own = {"op": {"proxy": "materials_price"}}
        own["cost-share"] = {"user_cost": {"labour": 1.0, "capital": 0.1}}
        settings = METHODS.get(method) or own.get(method, {})
        economy.job["models"] = {method: PLAIN | {"method": method} | settings}
    task = task_for(tmp_path, economy)
    monkeypatch.setattr("distmark.pipeline.task.USABLE", STATUSES)  # Whether it suits or not.
    ((estimated, expected),) = CellWork(task).batches(range(1, 9), HOST)
    save_batch(UPath(tmp_path / "fits"), estimated)

    work = CellWork(task)
    monkeypatch.setattr(type(work.solved[0]), "refit", lambda *_: pytest.fail("estimated again"))
    saved = load_fits(UPath(tmp_path / "fits"), task.cell, range(3, 7))
    ((again, found),) = work.batches(range(3, 7), HOST, saved)
    assert again is None
    assert found.ok.any()
    assert found.sum_names
    np.testing.assert_allclose(found.sums, expected.sums[2:6], rtol=1e-10, atol=1e-10)


def test_a_cell_that_borrows_all_ignores_its_saved_draws(tmp_path):
    task = task_for(tmp_path, baseline())
    ((estimated, _),) = CellWork(task).batches(range(1, 4), HOST)
    given = np.tile([0.5, 0.3, 0.2], (4, 1))
    record = CellRecord("inadmissible", 1000, 200, [])
    pooled = Pooled(record, ("a", "b", "c"), given, given, given, borrows_all=True)
    work = CellWork(replace(task, pooled=pooled))
    ((_, found),) = work.batches(range(1, 4), HOST, [estimated])
    logs, weights = (found.sum_names.index(f"{m}*weight") for m in ("log_elasticity", "one"))
    np.testing.assert_allclose(found.sums[..., logs] / found.sums[..., weights], np.log(0.5))

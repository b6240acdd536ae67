"""A regression's draw is the regression on a panel of repeated firms, with that draw's markups."""

from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import distmark
from distmark.aggregate.graph import finish
from distmark.aggregate.rows import regressions
from distmark.aggregate.rows.redrawn import Tile
from distmark.kernels.weights import firm_counts
from distmark.panel.shard.keys import firm_keys
from distmark.results.folder import markups_file
from distmark.simulate import simulate
from tests.support import aggregate
from tests.support.aggregate import finished, panel

ON = {"on": ["x", "log(revenue)"]}
REGRESSIONS = {
    "both": ON,
    "firm": ON | {"year_effects": False},
    "plain": ON | {"firm_effects": False, "year_effects": False},
    "reverse": {"outcome": "x", "on": ["log(markup)", "elasticity"]},
    "absorbed": {"outcome": "markup", "on": ["founded", "x"]},
}


def in_draw(rows, draw):
    """An elasticity and a shock that move with the firm's size."""
    return rows["a"] * rows["revenue"] ** (0.03 * draw), rows["shock"] * (1 + draw / 3)


def replay(out, cell, draws, productivity, failing=()):
    rows = pd.read_parquet(markups_file(out, cell).path).rename(columns={"elasticity": "a"})
    ok = np.array([(cell.industry, draw) not in failing for draw in draws])
    for half in (rows[:7], rows[7:]):
        elasticity, shock = np.array([in_draw(half, draw) for draw in draws]).swapaxes(0, 1)
        yield Tile(cell.first, draws, half["_key"].to_numpy(), ok, elasticity, shock)


@pytest.fixture
def run(monkeypatch):
    def run(frame, specs=REGRESSIONS, failing=(), **options):
        def with_replay(job, out, cells, shards, **keywords):
            keywords["replay"] = {
                cell: partial(replay, out, cell, failing=failing) for cell in cells
            }
            return finish(job, out, cells, shards, **keywords)

        monkeypatch.setattr(aggregate, "finish", with_replay)
        return finished(frame, aggregates={"regressions": specs, "indicators": False}, **options)

    return run


@pytest.fixture
def frame():
    frame = panel(years=4)
    frame["x"] = np.where(frame.index % 13, np.sin(frame.index) + frame["a"], np.nan)
    return frame.assign(founded=1950 + frame["firm"] / 3)


def test_a_draw_is_a_panel_of_repeated_firms(run, frame, monkeypatch):
    monkeypatch.setattr(regressions, "FIRM_DRAWS", 1)
    result, repeated = run(frame, draws=2, partitions=2), []
    found, keys = result["regressions"], ["regression", "industry", "term"]
    for draw in (1, 2):
        rows = frame.loc[frame.index.repeat(result.counts.loc[frame["firm"], draw].astype(int))]
        rows = rows.assign(firm=rows["firm"] * 100 + rows.groupby(["firm", "year"]).cumcount())
        rows["a"], rows["shock"] = in_draw(rows, draw)
        again = run(rows)
        repeated.append(found[keys].merge(again["regressions"], on=keys)["estimate"])
    np.testing.assert_allclose(found["lower"], np.minimum(*repeated), atol=1e-8)
    np.testing.assert_allclose(found["upper"], np.maximum(*repeated), atol=1e-8)
    assert len(found) == 4 * 9 and (found["draws_ok"] == 2).all()

    plain = again["regressions"]
    assert plain["se"].equals(plain["analytic_se"])
    assert [any("as data" in text for text in r.warnings) for r in (result, again)] == [False, True]


def test_failed_draws_leave_their_industry_and_p_values_agree_with_intervals(run):
    frame = panel(churn=False).assign(x=lambda rows: rows["a"])
    failing = {("i0", 3), *((industry, 5) for industry in ("i0", "i1", "i2"))}
    options = {"draws": 45, "prepare": {"trim": {"markup": (0.1, 0.9)}}}
    found = run(frame, {"both": ON}, failing, **options)["regressions"]
    assert found["draws_ok"].tolist()[::2] == [44, 43, 44, 44]
    excludes_zero = found["lower"] * found["upper"] > 0
    assert excludes_zero.any() and excludes_zero.equals(found["p_value"] <= 0.05)


def test_an_industry_of_two_firms_gets_no_finding(run):
    frame = panel(firms=20, years=4, churn=False).assign(x=lambda rows: rows["a"])
    result = run(frame.assign(industry=np.where(frame.firm < 2, "i0", "i1")), {"r": ON}, draws=9)
    assert (
        result["regressions"]["p_value"].isna().tolist() == [False] * 2 + [True] * 2 + [False] * 2
    )
    assert any("1 of its 3 samples have under 10 firms" in text for text in result.warnings)


def test_markups_that_do_not_vary_are_related_to_nothing(run, frame):
    frame = frame.assign(shock=0.0, a=1.3 * frame["spent"] / frame["revenue"])
    for draws in (0, 5):
        found = run(frame, {"both": ON}, draws=draws)["regressions"]
        assert (found[["estimate", "se", "p_value"]] == [0, 0, 1]).all().all()


def test_a_resumed_run_replays_each_windows_own_draws(tmp_path):
    economy = simulate(firms=60, years=5, industries=1, entry_exit=True, labour="absent")
    model = {"method": "ols", "form": "translog", "output": "output", "fixed": "capital"}
    model |= {"flexible": "materials", "spending": {"materials": "materials_cost"}}
    specs = {"r": {"on": ["log(capital)", "productivity"]}}
    options = {"models": {"m": model}, "width": 4, "engine": "inline"}
    options |= {"aggregates": {"regressions": specs, "indicators": False}}
    frame, repeated = economy.frame, []
    for draws in (1, 2):
        results = distmark.estimate(frame, economy.job, out=tmp_path, draws=draws, **options)
    assert results.manifest["draws_reused"] == 4
    for counts in firm_counts(firm_keys(pa.array(frame["firm"])), 0, range(1, 3)):
        rows = frame.loc[frame.index.repeat(counts)]
        rows = rows.assign(firm=rows["firm"] * 100 + rows.groupby(["firm", "year"]).cumcount())
        repeated.append(distmark.estimate(rows, economy.job, **options).regressions["estimate"])
    np.testing.assert_allclose(results.regressions["lower"], np.minimum(*repeated), atol=1e-8)
    np.testing.assert_allclose(results.regressions["upper"], np.maximum(*repeated), atol=1e-8)

"""Whole runs with [pooling]."""

import numpy as np
import pytest

import distmark
from distmark.fitting.markov_estimator import MarkovEstimator
from distmark.simulate import simulate
from tests.support.cluster import assert_same_results

MEANS = ["elasticity[materials]", "elasticity[labour]", "elasticity[capital]"]


@pytest.fixture(scope="module")
def census():
    economy = simulate("census", industries=8, group_size=4, largest=200, years=5)
    economy.frame["section"] = economy.frame["industry"].str[:2]
    return economy


def run(census, out, **settings):
    settings = {"draws": 20, "degree": 2, "engine": "inline"} | settings
    return distmark.estimate(census.frame, census.job, out=out, **settings)


def test_adding_pooling_estimates_nothing_again_and_covers_all_sales(census, tmp_path, monkeypatch):
    fresh = run(census, tmp_path / "fresh", pooling={"levels": [2]})
    own = run(census, tmp_path / "out")
    estimates, coverage = own.estimates, own.series()["coverage"]
    monkeypatch.setattr(MarkovEstimator, "refit", lambda *_: pytest.fail("estimated again"))
    pooled = run(census, tmp_path / "out", pooling={"levels": ["section"]})
    assert pooled.manifest["draws_computed"] == 0
    assert_same_results(pooled.path, fresh.path)

    assert (coverage < 0.9).all()
    np.testing.assert_allclose(pooled.series()["coverage"], 1)
    both = estimates.merge(pooled.estimates, on=["industry", "term"])
    np.testing.assert_allclose(both["own_estimate_y"], both["estimate_x"])
    small = pooled.cells.query("status == 'too_small'")
    assert len(small) > 0
    assert (small["own_weight"] == 0).all()
    assert set(small["grade"]) == {"borrowed"}


def test_firms_take_the_pooled_mean_and_keep_their_spread_and_returns(census, tmp_path):
    results = run(census, tmp_path, pooling={}, form="translog", width=4)
    means = results.estimates.pivot(index=["industry", "window"], columns="term", values="estimate")
    assert len(means) == len(results.cells) == 16
    np.testing.assert_allclose(means[MEANS].sum(axis=1), 1)

    rows = results.markups
    planned = rows["revenue"] * np.exp(-rows["shock"])
    np.testing.assert_allclose(rows["markup"], rows["elasticity"] * planned / rows["spending"])
    served = rows.groupby(["industry", "window"])["elasticity"]
    np.testing.assert_allclose(served.mean(), means[MEANS[0]], atol=0.02)
    assert served.std().max() > 0.001
    harmonic = rows.groupby("year").apply(
        lambda year: year["revenue"].sum() / (year["revenue"] / year["markup"]).sum()
    )
    np.testing.assert_allclose(results.series()["value"], harmonic)


def test_an_industry_without_a_usable_row_still_gets_elasticities(census, tmp_path):
    frame = census.frame.copy()
    first, second = sorted(set(frame["industry"]))[:2]
    frame.loc[frame["industry"] == first, "capital"] = np.nan
    frame = frame.drop(frame.index[frame["industry"] == second][1:])
    results = distmark.estimate(frame, census.job, pooling={}, degree=2, engine="inline")
    found = results.table("estimates", term=MEANS[0]).set_index("industry")["estimate"]
    assert found[[first, second]].between(0.45, 0.75).all()
    assert results.table("markups", industry=second)["markup"].notna().all()

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tests.support.aggregate import MODEL, finished, markups, panel


@pytest.fixture(scope="module")
def frame():
    frame = panel().assign(weight=1.0, c=0.7, firm=lambda f: "firm " + f["firm"].astype(str))
    frame.loc[::11, "b"] = -1
    return frame


@pytest.fixture(scope="module")
def result(frame, tmp_path_factory):
    models = dict.fromkeys("abc", MODEL)
    return finished(frame, tmp_path_factory.mktemp("models"), models=models, partitions=3)


@pytest.fixture(scope="module")
def wide(frame):
    table = pd.DataFrame({model: markups(frame, model) for model in "abc"})
    return table[table > 0].set_index([frame["firm"], frame["year"]])


@pytest.mark.parametrize("year", [2002, None])
@pytest.mark.parametrize("industry", ["i1", None])
def test_correlations_match_pandas(result, frame, wide, industry, year):
    logs = np.log(wide[["a", "b"]])
    growth = logs - logs.rename(lambda t: t + 1, level="year").reindex(logs.index)
    own = frame["industry"].eq(industry) | (industry is None)
    own = (own & (frame["year"].eq(year) | (year is None))).to_numpy()
    logs, growth = logs[own].dropna(), growth[own].dropna()
    by_year = logs.groupby("year")
    ranks = (by_year.rank() - 0.5) / by_year.transform("count")
    found = result.pick("correlations", industry, model="a", other="b", year=year)
    expected = [rows["a"].corr(rows["b"]) for rows in (logs, ranks, growth)]
    assert list(found["value"]) == approx([*expected, np.exp((logs["a"] - logs["b"]).mean())])
    assert list(found["rows"]) == [len(logs), len(logs), len(growth), len(logs)]


def test_each_firms_spread_across_models(result, frame, wide):
    spread = pd.read_parquet(result.out / "firm_spread.parquet").set_index(["firm", "year"])
    assert len(spread) == len(wide)
    spread, sd = spread.loc[wide.index], wide.std(axis=1)
    assert list(spread["industry"]) == list(frame["industry"])
    assert list(spread["sd"]) == approx(list(sd))
    assert list(spread["max"]) == approx(list(wide.max(axis=1)))
    mean = result.pick("model_spread", statistic="mean")["value"]
    assert list(mean) == approx(list(sd.groupby("year").mean()))


def test_the_gap_between_models_lies_in_their_elasticities():
    frame = panel().assign(b=lambda f: 2 * f["a"])
    result = finished(frame, draws=10, models={"a": MODEL, "b": MODEL})
    gaps = result["model_gaps"]
    expected = np.where(gaps["component"].isin(["elasticity_mean", "total"]), -np.log(2), 0)
    for column in ("value", "lower", "upper"):  # The models share their draws.
        np.testing.assert_allclose(gaps[column], expected, atol=1e-12)
    level = result.pick("aggregates", model="a", statistic="harmonic")["value"].to_numpy()
    gap = result.pick("differences", statistic="harmonic")["value"]
    assert list(gap) == approx([*-level, *(level[0] - level[1:])])

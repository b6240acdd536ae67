"""The Python entry points."""

import gc

import pandas as pd
import pytest

import distmark
from distmark.errors import NothingEstimated
from distmark.simulate import simulate

ECONOMY = simulate("baseline", firms=150, years=6, industries=2)
SETTINGS = ECONOMY.job["panel"] | ECONOMY.job["models"]["acf"]


def test_keywords_a_dict_and_a_file_give_one_result(tmp_path):
    by_keyword = distmark.estimate(ECONOMY.frame, **SETTINGS, width=5, draws=5, seed=3)
    job = {"panel": ECONOMY.job["panel"], "models": {"baseline": ECONOMY.job["models"]["acf"]}}
    job |= {"windows": {"width": 5}, "bootstrap": {"draws": 5, "seed": 3}}
    indexed = distmark.estimate(ECONOMY.frame.set_index(["firm", "year"]), job)
    ECONOMY.frame.to_parquet(tmp_path / "panel.parquet")
    job["panel"] = job["panel"] | {"path": str(tmp_path / "panel.parquet")}
    distmark.run(job, out=tmp_path / "out")
    assert by_keyword.aggregates["se"].notna().any()
    for other in (indexed, distmark.load(tmp_path / "out")):
        pd.testing.assert_frame_equal(other.aggregates, by_keyword.aggregates)


def test_a_model_key_applies_to_every_model_and_leaves_the_job_alone():
    model = ECONOMY.job["models"]["acf"]
    models = {"a": model, "b": model | {"method": "fgt"}}
    results = distmark.estimate(ECONOMY.frame, ECONOMY.job, models=models, degree=2)
    assert {name: spec.degree for name, spec in results.job.models.items()} == {"a": 2, "b": 2}
    assert "degree" not in model


def test_without_draws_only_the_analytic_errors_are_filled():
    estimates = distmark.estimate(ECONOMY.frame, **SETTINGS).estimates
    assert estimates[["se", "lower", "upper"]].isna().all(axis=None)
    assert (estimates.query("term != 'shock_share'")["analytic_se"] > 0).all()


def test_the_temporary_folder_goes_with_the_results():
    results = distmark.estimate(ECONOMY.frame, **SETTINGS)
    folder = results.path
    assert len(results.table("markups", ["markup"], year=2003)) == 300
    assert not any(column.startswith("_") for column in results.markups)
    del results
    gc.collect()
    assert not folder.exists()


def test_a_run_without_an_estimate_raises_and_carries_its_results():
    with pytest.raises(NothingEstimated) as caught:
        distmark.estimate(ECONOMY.frame.head(30), **SETTINGS)
    assert caught.value.results.cells["status"].tolist() == ["too_small"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"drws": 5}, "Did you mean 'draws'"),
        ({"method": "acff"}, "Did you mean 'acf'"),
        ({"firm_effects": True}, "does not use 'firm_effects'.*kmt"),
        ({"output": "outptu"}, "Did you mean 'output'"),
        ({"fixed": ["materials"]}, "one role"),
        ({"spending": {"labour": "labour_cost"}}, "no flexible input"),
        ({"instruments": ["lag(materials, x)"]}, "lag\\(column, 2\\)"),
        ({"markov_degree": 4}, "less than or equal to 3"),
        ({"draws": -1}, "greater than or equal to 0"),
        ({"address": "somewhere"}, "Give out"),
    ],
)
def test_a_wrong_argument_is_named_with_its_remedy(change, message):
    with pytest.raises(distmark.DistmarkError, match=message) as caught:
        distmark.estimate(ECONOMY.frame, **SETTINGS | change)
    assert caught.value.exit_status == 2


def test_the_entry_points_point_to_each_other(tmp_path):
    with pytest.raises(distmark.JobError, match=r"distmark\.estimate"):
        distmark.run(ECONOMY.frame)
    with pytest.raises(distmark.DataError, match=r"distmark\.run"):
        distmark.estimate("job.toml")
    with pytest.raises(distmark.JobError, match="no distmark result folder"):
        distmark.load(tmp_path)

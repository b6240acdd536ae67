"""A sweep is its separate runs, less the work that they have in common."""

import numpy as np
import pandas as pd
import pytest

import distmark
from distmark.api.check import check_job
from distmark.errors import DataError, JobError
from distmark.pipeline import sharding
from distmark.simulate import simulate
from distmark.spec.job import parse_job
from tests.support.cluster import assert_same_results

RETURNS = "models.fgt.returns_to_scale"
DRAWS, CELLS = 12, 3


@pytest.fixture
def job(tmp_path):
    economy = simulate("trends", firms=60, years=4, industries=CELLS, captive=0.1)
    economy.frame.to_parquet(tmp_path / "panel.parquet")
    return economy.job | {
        "panel": economy.job["panel"] | {"path": str(tmp_path / "panel.parquet")},
        "models": {"fgt": next(iter(economy.job["models"].values())) | {"degree": 2}},
        "bootstrap": {"draws": DRAWS},
    }


@pytest.fixture
def shardings(monkeypatch):
    made, write = [], sharding.write_shards
    monkeypatch.setattr(sharding, "write_shards", lambda *a, **k: made.append(1) or write(*a, **k))
    return made


def run(job, out, **sections):
    return distmark.run(job | sections, out, engine="inline")


def test_each_specification_equals_its_separate_run(job, tmp_path, shardings):
    sweep = {"pooling": [False, True], "prepare.trim.markup": [[0.05, 0.95]], RETURNS: [1.05]}
    results = run(job, tmp_path / "out", sweep=sweep)
    assert len(shardings) == 1
    assert results.manifest["draws_computed"] == 2 * CELLS * (DRAWS + 1)
    assert results.manifest["draws_reused"] == 0
    assert list(results.specifications) == ["specification", *sweep]

    job["models"]["fgt"]["returns_to_scale"] = 1.05
    job["prepare"] = {"trim": {"markup": [0.05, 0.95]}}
    names = results.specifications["specification"]
    for number, (name, more) in enumerate(zip(names, [{}, {"pooling": {}}], strict=True)):
        alone = run(job, tmp_path / str(number), **more)
        assert_same_results(results.specification(name).path, alone.path)
        rows = results.table("sweep", specification=name, statistic="harmonic")
        columns = ["year", "value", "lower", "upper", "coverage"]
        pd.testing.assert_frame_equal(rows[columns], alone.series()[columns], rtol=1e-9)
    with pytest.raises(JobError, match="Did you mean"):
        results.specification(names[0] + "x")


def test_an_added_value_computes_only_what_is_new(job, tmp_path, shardings):
    out = tmp_path / "out"
    first = run(job, out, sweep={RETURNS: [0.95, 1.0]})
    kept = first.specification("returns_to_scale=1").path / "aggregates.parquet"
    written = kept.stat().st_mtime_ns
    results = run(job, out, sweep={RETURNS: [1.0, 1.05]})
    assert (len(shardings), results.manifest["draws_computed"]) == (1, CELLS * (DRAWS + 1))
    assert kept.stat().st_mtime_ns == written
    assert len(list((out / "specifications").iterdir())) == 2

    # On shared draws the gap is known far better than either level.
    gaps, levels = results.table("sweep_gaps", span="level"), results.sweep
    one, other = (
        rows for _, rows in levels.query("statistic == 'harmonic'").groupby("specification")
    )
    np.testing.assert_allclose(gaps["value"], one["value"].to_numpy() - other["value"].to_numpy())
    assert (gaps["upper"] < 0).all()
    assert (gaps["se"].to_numpy() < one["se"].to_numpy() / 2).all()

    assert "sweep" not in run(job, out).tables
    assert not list((out / "specifications").iterdir())


def test_a_value_that_the_data_cannot_serve_is_named_before_any_estimate(job, tmp_path):
    with pytest.raises(DataError, match=r"industry=sector cannot run"):
        run(job, tmp_path / "out", sweep={"panel.industry": ["industry", "sector"]})
    assert not (tmp_path / "out").exists()


def test_check_counts_the_specifications_and_what_they_share(job):
    sweep = {RETURNS: [0.95, 1.05], "pooling": [False, True]}
    text = " ".join(check_job(parse_job(job | {"sweep": sweep})).split())
    assert "4 specifications" in text
    assert "prepared once. They add 2 estimations" in text

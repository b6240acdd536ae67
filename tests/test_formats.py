"""What a release wrote opens whole in this one."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from upath import UPath

import distmark
from distmark.panel.shard.shards import open_shards, read_industry
from distmark.results.batch import CellKey
from distmark.results.checkpoints import load_cell

FIXTURES = Path(__file__).parent / "fixtures"
ROWS = {
    "aggregates": 396,
    "candidates": 10,
    "cells": 8,
    "changes": 702,
    "correlations": 81,
    "coverage": 36,
    "decompositions": 3888,
    "diagnostics": 270,
    "differences": 363,
    "distribution": 1224,
    "draws": 1092,
    "estimates": 52,
    "firm_spread": 480,
    "groups": 0,
    "markups": 960,
    "model_gaps": 216,
    "model_spread": 72,
    "regressions": 0,
    "returns_to_scale": 0,
    "size_deciles": 2880,
}


@pytest.fixture
def kept(tmp_path):
    return Path(shutil.copytree(FIXTURES / "format-1", tmp_path / "kept"))


def released_job(kept, draws=20):
    """The job file, with the two settings that give the release's numbers."""
    job = kept / "job.toml"
    text = job.read_text().replace("draws = 20", f"draws = {draws}")
    text = text.replace("spending =", "year_effects = false\nspending =")
    job.write_text(text.replace("degree = 1", "degree = 1\ncorrect_shock = true"))
    return job


def test_the_result_folder_opens_whole(kept):
    results = distmark.load(kept / "results")
    assert {name: len(results.table(name)) for name in ROWS} == ROWS
    assert list(results.job.models) == ["fgt", "ols"]
    assert "1.334 [1.123, 1.501]" in results.summary(100)


def test_the_result_folder_gives_a_report_and_an_export(kept):
    results = distmark.load(kept / "results")
    results.export(kept / "public")
    assert "1.334" in results.report().read_text("utf-8")
    assert "1.334" in (kept / "public/report.html").read_text("utf-8")


def test_the_checkpoints_hold_the_folders_draws(kept):
    batch = load_cell(UPath(kept / "results"), CellKey("fgt", "S01", 2001, 2005, ()), 20)
    cell = {"model": "fgt", "industry": "S01", "window": "2001-2005", "term": "materials"}
    draws = distmark.load(kept / "results").table("draws", **cell)
    assert (batch.record.status, len(draws)) == ("ok", 21)
    assert batch.estimates[:, batch.terms.index("materials")].tolist() == draws["estimate"].tolist()


def test_the_shards_open_whole_and_serve_their_job(kept):
    shards = open_shards(kept / "shards")
    rows = {each.name: len(read_industry(shards.folder, each)) for each in shards.industries}
    assert rows == {"S01": 240, "S02": 240}
    new, old = distmark.run(released_job(kept)), distmark.load(kept / "results")
    assert len(new.markups) == ROWS["markups"]
    columns = list(old.aggregates)
    pd.testing.assert_frame_equal(new.aggregates[columns], old.aggregates, rtol=1e-8)


def test_the_folder_is_described_by_the_settings_that_made_it(kept):
    model = distmark.load(kept / "results").job.models["fgt"]
    assert (model.year_effects, model.year_slopes, model.time_shifts) == (False, False, False)
    assert model.correct_shock is True


def test_a_run_with_the_releases_settings_resumes_from_its_checkpoints(kept):
    facts = distmark.run(released_job(kept, draws=25), kept / "results").manifest
    assert (facts["draws_reused"], facts["draws_computed"]) == (168, 40)


def test_a_run_with_todays_defaults_takes_none_of_the_releases_draws(kept):
    facts = distmark.run(kept / "job.toml", kept / "results").manifest
    assert (facts["draws_reused"], facts["draws_computed"]) == (0, 168)
    assert any("defaults changed" in warning for warning in facts["warnings"])

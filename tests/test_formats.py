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
from distmark.version import REVISION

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
    new, old = distmark.run(kept / "job.toml"), distmark.load(kept / "results")
    assert len(new.markups) == ROWS["markups"]
    pd.testing.assert_frame_equal(new.series()[list(old.series())], old.series(), rtol=1e-6)


def test_a_run_resumes_from_the_checkpoints_of_its_own_revision(kept):
    same = distmark.load(kept / "results").manifest["revision"] == REVISION
    job = kept / "job.toml"
    job.write_text(job.read_text().replace("draws = 20", "draws = 25"))
    facts = distmark.run(job, kept / "results").manifest
    assert (facts["draws_reused"], facts["draws_computed"]) == ((168, 40) if same else (0, 208))

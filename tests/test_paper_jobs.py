"""Each paper's example job, run by the two commands in its header, shows the paper's point."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import distmark
from distmark.cli import app

JOBS = Path(__file__).parents[1] / "jobs"


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Runs a job with few draws. Gives its results, and its firm-level rows beside the truth."""

    def run(paper, *smaller):
        text = (JOBS / f"{paper}.toml").read_text().replace("draws = 250", "draws = 4")
        (tmp_path / "jobs").mkdir()
        (tmp_path / "jobs" / f"{paper}.toml").write_text(text)
        monkeypatch.chdir(tmp_path)
        lines = [line for line in text.splitlines() if line.startswith("#   distmark ")]
        simulate, estimate = (shlex.split(line)[2:] for line in lines)
        for command in ([*simulate, *smaller], [*estimate, "--engine", "inline"]):
            outcome = CliRunner().invoke(app, command)
            assert outcome.exit_code == 0, outcome.output
        results = distmark.load(estimate[-1])
        truth = pd.read_parquet(results.job.panel.path).filter(regex="^(firm|year|true_)")
        rows = results.markups.merge(truth, on=["firm", "year"])
        return results, dict(list(rows.groupby("model")))

    return run


def bias(rows):
    return np.log(rows["markup"] / rows["true_markup"]).mean()


def correlation(rows):
    return rows["markup"].corr(rows["true_markup"])


def test_flynn_gandhi_traina(example):
    results, models = example("flynn-gandhi-traina", "--industries", "3")
    assert abs(bias(models["constant_returns"])) < 0.06
    assert bias(models["upper_bound"]) > 0.1
    warnings = results.table("cells", model="unrestricted")["warnings"]
    assert warnings.str.contains("not identified").all()


def test_kirov_mengano_traina(example):
    _, models = example("kirov-mengano-traina")
    assert abs(bias(models["share_regression"])) < 0.04
    assert correlation(models["share_regression"]) > 0.99
    assert 0.5 < correlation(models["dynamic_panel"]) < 0.9  # Its markups keep the shock.


def test_de_ridder_grassi_morzenti(example):
    results, models = example("de-ridder-grassi-morzenti", "--firms", "720")
    assert abs(bias(models["full"])) < 0.2
    assert all(correlation(rows) > 0.5 for rows in models.values())
    assert (results.regressions["estimate"] > 0).all()


def test_doraszelski_jaumandreu(example):
    results, _ = example("doraszelski-jaumandreu")
    assert results.table("cells", model="proxy")["shifter_pvalue"].item() < 0.01
    slopes = results.regressions.query("industry.isna()").set_index("model")["estimate"]
    assert slopes["proxy"] < 0 < min(slopes["controlled"], slopes["dynamic_panel"])


def test_demirer(example):
    _, models = example("demirer", "--firms", "1000")
    assert abs(bias(models["labour_augmenting"])) < 0.05
    assert correlation(models["labour_augmenting"]) > 0.9
    neutral = models["cobb_douglas"]
    error = np.log(neutral["elasticity"] / neutral["true_elasticity"])
    assert error.corr(np.log(neutral["revenue"])) > 0.3  # Large firms' markups come out too high.

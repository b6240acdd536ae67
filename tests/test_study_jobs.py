"""The whole study and De Loecker, Eeckhout and Unger's series, run from their files in jobs/."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import distmark
from distmark.cli import app

JOBS = Path(__file__).parents[1] / "jobs"


def listed_firms():
    """Two industries under Compustat's names, with entry, exit and years of no investment."""
    rng, shape, age = np.random.default_rng(0), (300, 10), np.arange(10)
    macro = pd.DataFrame({"fyear": 1990 + age, "gdp": 60 * 1.03**age})
    macro["user_cost"] = 0.12 - 0.002 * age
    size, productivity = rng.normal(5, 1, (300, 1)), rng.normal(0, 0.05, shape).cumsum(axis=1)
    capital = size + rng.normal(0.03, 0.12, shape).cumsum(axis=1)
    cogs = size + productivity + rng.normal(0, 0.2, shape).cumsum(axis=1)
    sale = 0.3 + 0.01 * age + 0.85 * cogs + 0.15 * capital + productivity
    logs = {"sale": sale + rng.normal(0, 0.05, shape), "cogs": cogs, "ppegt": capital}
    firm = np.arange(300).repeat(10)
    frame = pd.DataFrame({"gvkey": 1000 + firm, "fyear": np.tile(1990 + age, 300)})
    frame = frame.assign(indfmt="INDL", naics=np.where(firm % 2, 325412, 511210))
    frame = frame.assign(**{k: (np.exp(v) * macro["gdp"].values).ravel() for k, v in logs.items()})
    return frame[frame["fyear"].between(1987 + firm % 7, 1995 + firm % 11)], macro


# pymkp 0.1.0 on `listed_firms()`, 1990 to 1999. The panel is create_compustat_panel's, with `xsga`
# missing so that nothing is trimmed. The elasticities are WooldridgeIVEstimator("spec1")'s and
# CostShareEstimator()'s, and go through compute_markups(apply_costshare_trim=False); the third
# series is CostShareEstimator().compute_firm_markups(apply_trim=False). Each is averaged by
# aggregate_markups(method="weighted_mean", weight_type="revenue").
PYMKP = {
    "production_function": [
        *(1.216096548, 1.231405192, 1.284636562, 1.295941169, 1.311527832),
        *(1.340401245, 1.320572699, 1.316043773, 1.289347777, 1.303022764),
    ],
    "median_cost_share": [
        *(1.205280326, 1.210526659, 1.238181355, 1.246248987, 1.265204396),
        *(1.294087838, 1.288769706, 1.312663258, 1.303758603, 1.327094944),
    ],
    "own_cost_share": [
        *(1.212135863, 1.217413729, 1.243808457, 1.252705063, 1.276886137),
        *(1.311190187, 1.305919614, 1.317491603, 1.30481011, 1.331104144),
    ],
}


def test_de_loecker_eeckhout_unger_matches_pymkp(tmp_path):
    for name, frame in zip(("funda.csv", "macro.csv"), listed_firms(), strict=True):
        frame.to_csv(tmp_path / name, index=False)
    text = (JOBS / "de-loecker-eeckhout-unger.toml").read_text().replace("= 250", "= 0")
    (tmp_path / "job.toml").write_text(text.replace("[0.01, 0.99]", "[0, 1]"))
    results = distmark.run(tmp_path / "job.toml", tmp_path / "out", engine="inline")
    series = results.aggregates.query("statistic == 'sales_weighted' and industry.isna()")
    for model, expected in PYMKP.items():
        found = series.loc[series["model"] == model, "value"]
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8, err_msg=model)


def test_the_study_runs_by_the_commands_in_its_header(tmp_path, monkeypatch):
    text = (JOBS / "study.toml").read_text().replace("draws = 250", "draws = 5")
    (tmp_path / "jobs").mkdir()
    (tmp_path / "jobs" / "study.toml").write_text(text.replace("0.95, 1.0, 1.05", "1.0"))
    monkeypatch.chdir(tmp_path)
    lines = [line for line in text.splitlines() if line.startswith("#   distmark ")]
    simulate, run, _ = (shlex.split(line)[2:] for line in lines)
    smaller = ["--industries", "3", "--years", "6", "--set", "largest=400"]
    for command in ([*simulate, *smaller], [*run, "--engine", "inline"]):
        outcome = CliRunner().invoke(app, command)
        assert outcome.exit_code == 0, outcome.output
    results = distmark.load(run[-1])
    truth = pd.read_parquet(results.job.panel.path).eval("cost = revenue / true_markup")
    truth = truth.groupby("year")[["revenue", "cost"]].sum().eval("revenue / cost")
    sweep = results.sweep.query("statistic == 'harmonic'")
    assert sweep["specification"].nunique() == 2 and (sweep["coverage"] > 0.999).all()
    assert sweep["value"].tolist() == pytest.approx(2 * truth.tolist(), rel=0.1)
    assert {"hhi", "entry_rate", "profit_rate"} <= set(results.indicators["statistic"])
    assert results.regressions.query("industry.isna()")["draws_ok"].item() == 5

"""The commands, as whole processes."""

import re
import subprocess
import sys

import pandas as pd
import pytest


def distmark(*words, cwd=None):
    command = [sys.executable, "-m", "distmark", *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, check=False)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("economy")
    sizes = ("--firms", 100, "--years", 5, "--industries", 2, "--set", "shock_sd=0.05")
    assert distmark("simulate", "--out", folder, *sizes).returncode == 0
    return folder


@pytest.mark.parametrize("words", [["--help"], ["run", "--help"]], ids=" ".join)
def test_help_and_import_load_nothing_heavy(words):
    code = (
        "import sys, distmark, distmark.cli\n"
        f"distmark.cli.app({words}, standalone_mode=False)\n"
        "print('loaded', *sorted({name.split('.')[0] for name in sys.modules}))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "Estimate markups" in printed
    loaded = set(printed.split("loaded")[-1].split())
    heavy = {"numpy", "scipy", "pandas", "pyarrow", "dask", "ray", "matplotlib"}
    if words == ["--help"]:  # Typer itself loads it to read a command's arguments.
        heavy.add("pydantic")
    assert not loaded & heavy


def test_simulate_check_shard_and_run(folder, tmp_path):
    before = sorted(folder.iterdir())
    checked = distmark("check", folder / "job.toml", cwd=tmp_path)
    assert (checked.returncode, sorted(folder.iterdir()), list(tmp_path.iterdir())) == (
        0,
        before,
        [],
    )
    assert "1,000" in checked.stdout

    assert distmark("shard", folder / "job.toml", "--out", tmp_path / "shards").returncode == 0
    job = tmp_path / "job.toml"
    job.write_text((folder / "job.toml").read_text().replace("panel.parquet", "shards"))
    ran = distmark("run", job, "--out", tmp_path / "out")
    assert (ran.returncode, ran.stderr) == (0, "")
    aggregates = pd.read_parquet(tmp_path / "out" / "aggregates.parquet")
    headline = aggregates[aggregates.industry.isna() & (aggregates.statistic == "harmonic")]
    assert all(f"{value:.3f}" in ran.stdout for value in headline["value"])


@pytest.mark.parametrize(
    ("old", "new", "status", "message"),
    [
        ("proxy", "proxi", 2, "Did you mean 'proxy'"),
        ("panel.parquet", "absent.parquet", 2, "absent.parquet"),
        ("[bootstrap]", "[prepare]\nmin_firms = 500\n[bootstrap]", 1, "No cell could be estimated"),
    ],
)
def test_a_failure_is_one_message_with_its_status(folder, tmp_path, old, new, status, message):
    job = folder / f"{tmp_path.name}.toml"
    job.write_text((folder / "job.toml").read_text().replace(old, new))
    ran = distmark("run", job, "--out", tmp_path / "out")
    job.unlink()
    assert ran.returncode == status
    assert message in ran.stderr
    assert "Traceback" not in ran.stderr


def test_simulate_overwrites_nobodys_files(tmp_path):
    (tmp_path / "panel.parquet").write_text("mine")
    assert distmark("simulate", "--out", tmp_path).returncode == 2
    assert (tmp_path / "panel.parquet").read_text() == "mine"


@pytest.mark.ray
def test_the_demo_runs_on_ray_and_lands_near_the_truth(tmp_path):
    ran = distmark("demo", "--out", tmp_path)
    assert ran.returncode == 0, ran.stderr
    assert re.search(r'"engine": "[^"]*ray', (tmp_path / "results" / "manifest.json").read_text())
    panel = pd.read_parquet(tmp_path / "panel.parquet").query("year == 2005")
    truth = panel.revenue.sum() / (panel.revenue / panel.true_markup).sum()
    assert f"{truth:.3f}" in ran.stdout
    (found,) = pd.read_parquet(tmp_path / "results" / "aggregates.parquet").query(
        "industry.isna() and statistic == 'harmonic' and year == 2005"
    )["value"]
    assert found == pytest.approx(truth, rel=0.04)

"""`init` on one economy dressed as many sources. Its job must run as written and find the truth."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import distmark
from distmark.cli import app
from distmark.errors import JobError
from distmark.simulate import simulate
from tests.support.data import public_panel

SIZE = {"firms": 400, "years": 6, "industries": 2}


@pytest.fixture(scope="module")
def economy():
    """`sales` and `cost` are the real values at one price level, as accounts are in a census."""
    frame = simulate("census", **SIZE, smallest=300, largest=300, giants=0).frame
    level = 1.03 ** (frame["year"] - 2001)
    return frame.assign(
        sales=frame["output"] * level * 2,
        cost=frame["materials"] * level,
        assets=frame["capital"] * level,
        second=frame["industry"] == "102",
    )


@pytest.fixture
def init(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(data):
        if isinstance(data, pd.DataFrame):
            data.to_csv("firms.csv", index=False)
            data = "firms.csv"
        outcome = CliRunner().invoke(app, ["init", str(data)], catch_exceptions=False)
        text = (tmp_path / "job.toml").read_text("utf-8")
        job = tomllib.loads(text)
        return job, job["models"]["baseline"], " ".join(outcome.output.split())

    return run


def run_as_written(tmp_path):
    file = tmp_path / "job.toml"
    file.write_text(file.read_text("utf-8").replace("draws = 250", "draws = 0"), "utf-8")
    return distmark.run(file, engine="inline")


def assert_finds_the_markup(results, economy):
    costs = economy["cost"] / economy["true_elasticity"]
    true = economy["sales"].sum() / costs.sum()
    assert results.series()["value"].mean() == pytest.approx(true, rel=0.12)


def test_compustat(init, economy, tmp_path):
    e = economy
    funda = pd.DataFrame(
        {
            "gvkey": e["firm"].map("{:06d}".format),
            "datadate": e["year"] * 10_000 + 1231,
            "fyear": e["year"],
            "indfmt": "INDL",
            "conm": "FIRM " + e["firm"].astype(str),
            "at": 3 * e["assets"],
            "capx": 0.1 * e["assets"],
            "cogs": e["cost"],
            "emp": e["labour"],
            "ppegt": e["assets"],
            "ppent": e["assets"] / 2,
            "revt": e["sales"],
            "sale": e["sales"],
            "sic": np.where(e["second"], 2011, 100),
        }
    )
    job, model, _ = init(pd.concat([funda, funda[:300].assign(indfmt="FS", sale=1.0)]))
    assert [job["panel"][key] for key in ("firm", "year", "revenue")] == ["gvkey", "fyear", "sale"]
    assert (model["spending"], model["fixed"]) == ({"cogs": "cogs"}, ["emp", "ppegt"])
    results = run_as_written(tmp_path)
    assert len(results.markups) == len(e)
    assert_finds_the_markup(results, e)


def test_orbis(init, economy, tmp_path):
    e = economy
    accounts = pd.DataFrame(
        {
            "BVDID": e["firm"].map("IT{:08d}".format),
            "CLOSDATE": pd.to_datetime(e["year"].astype(str) + "-12-31"),
            "CONSCODE": "U1",
            "NACEPRIMCODE": np.where(e["second"], 1000, 100) + e["firm"] % 20 * 5,
            "OPRE": e["sales"],
            "MATE": e["cost"],
            "STAF": e["labour"] / 3,
            "TFAS": e["assets"],
            "TOAS": 3 * e["assets"],
            "EMPL": e["labour"],
        }
    )
    twice = [accounts[:60].assign(CONSCODE="C2"), accounts[:6].assign(OPRE=0.01)]
    pd.concat([accounts, *twice]).to_stata("orbis.dta", write_index=False)
    _, model, _ = init("orbis.dta")
    assert (model["spending"], model["fixed"]) == ({"MATE": "MATE"}, ["EMPL", "TFAS"])
    results = run_as_written(tmp_path)
    assert {code[:2] for code in results.cells["industry"]} == {"01", "10"}
    assert results.cells["firms"].min() >= 30
    assert_finds_the_markup(results, e)


def test_a_census_with_quantities_and_codes_for_missing_values(init, economy, tmp_path):
    names = {"firm": "firm_id", "year": "fyear", "industry": "nace", "revenue": "turnover"}
    names |= {"output": "output", "materials_cost": "material_costs", "labour": "employees"}
    census = economy.rename(columns=names)[[*names.values(), "capital"]]
    census = census.assign(founded=1950 + census["firm_id"] % 40, export_sales=census["turnover"])
    census.loc[::97, "capital"] = -999
    census["turnover"] = census["turnover"].astype(object).mask(census.index % 89 == 0, "secret")
    job, model, _ = init(census)
    assert job["panel"]["missing"] == ["secret", -999]
    assert (model["method"], model["output"], job["pooling"]) == ("fgt", "output", {"levels": []})
    series = run_as_written(tmp_path).series()["value"]
    np.testing.assert_allclose(series, economy["true_markup"].mean(), rtol=0.08)


def test_sales_that_reveal_no_technology_get_cost_shares(init):
    frame = simulate("trends", firms=200, years=5).frame
    _, model, said = init(frame[["firm", "year", "revenue", "materials_cost", "capital"]])
    assert model["method"] == "cost-share"
    assert "kmt and fgt too often gave no estimate" in said


def test_observed_input_prices_bring_acf(init):
    _, model, _ = init(simulate("baseline", firms=60, years=4, industries=1).frame)
    assert (model["method"], model["instruments"]) == ("acf", ["materials_price"])
    assert (model["flexible"], model["fixed"]) == (["materials"], ["labour", "capital"])


def test_cryptic_names_give_the_keys_and_gaps_with_candidates(init, economy):
    e = economy[economy["year"] % 2 == 1]
    columns = [e["firm"] % 2, e["year"], 1000 + e["firm"], 310 + 3 * (e["firm"] % 7)]
    columns += [e["sales"], e["output"], e["cost"], e["materials"], e["capital"]]
    job, model, said = init(pd.concat(columns, axis=1, keys=[f"v{n}" for n in range(9)]))
    panel = job["panel"]
    assert [panel[key] for key in ("firm", "year", "industry", "step")] == ["v2", "v1", "v3", 2]
    assert job["pooling"] == {"levels": [2]}
    assert panel["revenue"] == model["output"] == "???"
    assert "v5 (like v4 deflated)" in said
    with pytest.raises(JobError, match=r"panel\.revenue"):
        distmark.run("job.toml")


def test_the_values_tell_real_from_nominal_where_the_names_do_not(init, economy):
    e = economy[economy["firm"] % 3 == 0]
    frame = e[["firm", "year", "capital"]].assign(
        sales_2015=e["output"], sales=e["sales"], materials_2015=e["materials"], materials=e["cost"]
    )
    job, model, _ = init(frame)
    assert (job["panel"]["revenue"], model["output"]) == ("sales", "sales_2015")
    assert model["spending"] == {"materials_2015": "materials"}


def test_logs_are_told_from_levels(init, economy):
    frame = economy[["firm", "year", "labour"]].assign(
        output=np.log(economy["output"]), ln_capital=np.log(economy["capital"])
    )
    job, _, said = init(frame)
    assert job["panel"]["logs"] == ["output", "ln_capital"]
    assert "elasticities but no markups" in said


def test_spending_in_another_unit_is_a_gap(init, economy):
    frame = economy[["firm", "year", "sales", "capital"]].assign(materials=1000 * economy["cost"])
    _, model, said = init(frame)
    assert model["spending"] == {"materials": "???"}
    assert "one unit" in said


def test_a_column_of_quarters_completes_the_key(init, economy):
    frame = economy[["firm", "sales", "labour", "capital"]]
    steps = economy["year"] - 2001
    job, _, _ = init(frame.assign(year=2001 + steps // 4, qtr=1 + steps % 4))
    assert job["panel"]["quarter"] == "qtr"
    assert "prepare" not in job


def test_first_rows_that_hold_one_year_decide_no_method(init, economy, monkeypatch):
    monkeypatch.setattr("distmark.api.starter.sample.ROWS", 300)
    frame = economy[["firm", "year", "sales", "assets"]].assign(materials=economy["cost"])
    job, model, said = init(frame.sort_values("year"))
    assert (job["panel"]["firm"], model["method"]) == ("firm", "fgt")
    assert "first 300 rows" in said


def test_no_file_is_replaced(init, economy, tmp_path):
    (tmp_path / "job.toml").write_text("mine")
    with pytest.raises(JobError, match="replaces no file"):
        init(economy[:50])
    assert (tmp_path / "job.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("file", "keys", "words"),
    [
        ("chile_industries.csv", ("id", "year", "ciiu_3d"), "RGO (like GO deflated)"),
        ("ghana.dta", ("firm", "year", "secname"), 'spending = { rmata = "mata" }'),
        ("chile.csv", ("idvar", "timevar", None), "elasticities but no markups"),
    ],
)
def test_public_panels(init, file, keys, words):
    job, _, said = init(public_panel(file))
    assert tuple(map(job["panel"].get, ("firm", "year", "industry"))) == keys
    assert words in said

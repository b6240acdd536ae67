"""The jobs for Compustat, Orbis and a census, on a simulated economy dressed as each source.

The files are nominal and flawed. The job must get the economy's real values back from them.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import distmark
from distmark.panel.shard.shards import open_shards
from distmark.simulate import simulate
from distmark.spec.file import load_job
from distmark.spec.job import BootstrapSpec
from tests.support.panels import losses, rows_of

JOBS = Path(__file__).resolve().parents[2] / "jobs"


@pytest.fixture(scope="module")
def economy():
    frame = simulate("baseline", firms=500, years=6, industries=2, returns_to_scale=1.0).frame
    frame = frame.sort_values(["firm", "year"], ignore_index=True)
    age = frame["year"] - frame["year"].min()
    second = frame["industry"] != frame["industry"].iloc[0]
    return frame.assign(year=2001 + age, second=second, cpi=1.03**age, ipi=1.05**age)


def run(name, folder):
    """The job's shards and each model's firm-level results."""
    job = load_job(shutil.copy(JOBS / f"{name}.toml", folder))
    out = folder / "out"
    distmark.run(job.model_copy(update={"bootstrap": BootstrapSpec(draws=2)}), out, engine="inline")
    markups = pd.read_parquet(out / "markups.parquet").sort_values(["firm", "year"])
    shards = open_shards(out / json.loads((out / "manifest.json").read_text())["shards"])
    return shards, dict(list(markups.groupby("model")))


def test_compustat(economy, tmp_path):
    e = economy
    growth = e.groupby("firm")["capital"].diff().fillna(0) * e["ipi"]
    funda = pd.DataFrame(
        {
            "gvkey": e["firm"].map("{:06d}".format),
            "fyear": e["year"],
            "indfmt": "INDL",
            "datafmt": "STD",
            "consol": "C",
            "curcd": "USD",
            "fic": "USA",
            "sich": np.where(e["year"] < 2003, np.nan, np.where(e["second"], 2011, 100)),
            "sic": 7372,
            "at": 100.0,
            "aqc": np.nan,
            "sale": e["output"] * e["cpi"],
            "cogs": e["materials"] * e["cpi"],
            "xsga": e["labour"] * e["cpi"],
            "xopr": (e["materials"] + e["labour"]) * e["cpi"],
            "ppegt": e["capital"] * e["ipi"],
            "ppent": 1 + growth.groupby(e["firm"]).cumsum(),
        }
    )
    one = funda[:6]
    unwanted = [
        one.assign(indfmt="FS"),
        one.assign(gvkey="900001", fic="CAN"),
        one.assign(gvkey="900002", aqc=6),
        one.assign(gvkey="900003", sich=np.nan, sic=4911),
        one.assign(gvkey="900004", sich=6020),
        one.assign(gvkey="900005", at=0),
    ]
    funda.loc[8, "xopr"] = np.nan
    funda.loc[20, "xsga"] = np.nan
    pd.concat([funda, *unwanted]).to_csv(tmp_path / "funda.csv", index=False)
    nipa = e[["year", "cpi", "ipi"]].drop_duplicates()
    nipa.to_csv(tmp_path / "nipa.csv", header=["year", "gdp", "nonresidential"], index=False)
    ranges = "first,last,group\n0100,0199,1\n2000,2046,2\n4900,4949,31\n6000,6199,45\n"
    (tmp_path / "fama_french.csv").write_text(ranges)

    shards, markups = run("compustat", tmp_path)
    rows = rows_of(shards)
    assert [n for n in losses(shards).values() if n > 1] == [6] * 6
    assert rows["industry"].tolist() == np.where(e["second"], "2", "1").tolist()
    assert_allclose(
        rows[["real_sale", "real_cogs", "capital"]], e[["output", "materials", "capital"]]
    )
    assert rows["xopr"].iloc[8] == pytest.approx(funda["xopr"][[7, 9]].mean())
    assert [len(markups[model]) for model in ("opex", "cogs")] == [len(e), len(e) - 1]
    assert markups["cogs"]["elasticity"].mean() == pytest.approx(
        e["true_elasticity"].mean(), rel=0.1
    )
    assert all(rows["markup"].notna().any() for rows in markups.values())


def test_orbis(economy, tmp_path):
    e = economy
    accounts = pd.DataFrame(
        {
            "BVDID": e["firm"].map("IT{:08d}".format),
            "CLOSDATE": pd.to_datetime(e["year"].astype(str) + "-12-31"),
            "CONSCODE": "U1",
            "NR_MONTHS": 12,
            "NACEPRIMCODE": np.where(e["second"], 1071, 111),
            "OPRE": e["output"] * e["cpi"],
            "MATE": e["materials"] * e["cpi"],
            "STAF": e["labour_cost"],
            "TFAS": e["capital"] * e["ipi"],
            "EMPL": e["labour"] / e["labour"].min(),
        }
    )
    twins = [accounts[:6].assign(CONSCODE="C2", OPRE=1e9), accounts[6:9].assign(OPRE=1e-9)]
    pd.concat([accounts, *twins]).to_stata(tmp_path / "orbis.dta", convert_dates={"CLOSDATE": "td"})
    prices = e.assign(nace2=np.where(e["second"], "10", "01"), investment=e["ipi"])
    prices = prices.assign(output=e["cpi"], intermediates=e["cpi"])
    prices.drop_duplicates(["year", "nace2"]).to_csv(tmp_path / "deflators.csv")

    shards, markups = run("orbis", tmp_path)
    assert [industry.name for industry in shards.industries] == ["01", "10"]
    assert list(losses(shards).values()) == [6, 3, len(e) // 50]
    rows = rows_of(shards)
    kept = e.set_index([accounts["BVDID"], "year"]).loc[rows.index]
    assert_allclose(
        rows[["output", "materials", "capital"]], kept[["output", "materials", "capital"]]
    )
    assert markups["baseline"]["elasticity"].mean() == pytest.approx(
        e["true_elasticity"].mean(), rel=0.1
    )


def test_census(economy, tmp_path):
    e = economy
    plants = pd.DataFrame(
        {
            "lbdnum": e["firm"],
            "year": e["year"],
            "firmid": (e["firm"] // 3).map("0{}".format),
            "naics": np.where(e["second"], 321113, 311811 + e["firm"] % 2),
            "wt": 1 + e["firm"] % 2,
            "tvs": e["revenue"] * e["cpi"],
            "cm": e["materials_cost"] * e["cpi"],
            "te": 2 * e["labour"] / e["labour"].min(),
            "tae": e["capital"] * e["ipi"],
            "tce": (e.groupby("firm")["capital"].shift(-1) - 0.9 * e["capital"]) * e["ipi"],
        }
    )
    (tmp_path / "plants").mkdir()
    for year, rows in plants.groupby("year"):
        rows.to_csv(tmp_path / "plants" / f"asm_{year}.csv", index=False)
    products = plants.assign(naicspc=e["second"] + 1, unit="kg", pv=plants["tvs"], pqs=e["output"])
    products.to_csv(tmp_path / "products.csv")
    prices = plants.assign(pimat=e["cpi"], piinv=e["ipi"])
    prices.drop_duplicates(["year", "naics"]).to_csv(tmp_path / "deflators.csv")

    shards, markups = run("census", tmp_path)
    rows = rows_of(shards)
    assert_allclose(rows[["materials", "capital"]], e[["materials_cost", "capital"]])
    unit = rows["quantity"] / e["output"].to_numpy()
    assert_allclose(unit, unit.groupby(rows["industry"]).transform("mean"))
    assert (rows["market_share"] * rows["_weight"]).sum() == pytest.approx(3 * 6)
    assert rows["firmid"].str.startswith("0").all()
    median = markups["baseline"]["markup"].median()
    assert median == pytest.approx(e["true_markup"].median(), rel=0.1)

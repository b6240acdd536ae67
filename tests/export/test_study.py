"""Indicators, sweeps, pooled values and periods other than years."""

import numpy as np
import pandas as pd
import pytest

from distmark.export import export, indicators, rounding, tables, write_firm_file
from distmark.results.folder import write_table
from distmark.results.schemas import SWEEP_TABLES, TABLES
from tests.support.export import OLS, estimate, panel, places, published, run

INDUSTRY = {"industry": "industry"}


def industries_with(table, statistic):
    return places(table[table["statistic"] == statistic], "industry")


def test_concentration_gives_no_giant_and_no_small_firm_away(tmp_path):
    frame = panel(years=1, even=60, other=50, giant=200, short=21)
    frame.loc[frame["industry"].eq("giant").idxmax(), ["revenue", "spent"]] *= 60
    found = published(run(frame, tmp_path))
    assert places(found["aggregates"], "industry") == {"economy", "even", "other", "giant", "short"}
    table = found["indicators"]
    # The economy's figure is the industries' mean, so others go with each that breaks a rule.
    assert industries_with(table, "hhi") <= {"economy", "even"}
    assert not industries_with(table, "cr4") & {"giant", "short"}
    assert not industries_with(table, "cr20") & {"short"}
    for statistic in ("hhi", "cr4", "cr20"):
        assert "economy" in industries_with(table, statistic)
    # What is left of the economy's HHI does not point at the giant: 21% more would hide it by 10%.
    rest = frame[~frame["industry"].isin(industries_with(table, "hhi"))]
    parts = np.sort(rest["revenue"] ** 2 / rest.groupby("industry")["revenue"].transform("sum"))
    assert parts[:-2].sum() >= 0.21 * parts[-1]


def test_few_entrants_and_unknown_indicators_stay_in(tmp_path):
    frame = panel(years=2, a=140, b=60, c=40, thin=3)
    entrants = frame.groupby("industry")["firm"].rank("dense") <= frame["industry"].map(
        {"a": 15, "b": 1, "c": 12, "thin": 0}
    )
    results = run(frame[~(entrants & (frame["year"] == 2000))], tmp_path)
    stored = results.table("indicators")
    assert all(map(indicators.needs, stored["statistic"]))
    new = stored[stored["statistic"] == "hhi"].assign(statistic="largest_share")
    write_table(results.path, "indicators", pd.concat([stored, new]))
    table = published(results)["indicators"]
    assert places(table, "industry") == {"economy", "a", "b"}
    assert industries_with(table, "entry_share") == {"economy", "a"}
    assert industries_with(table, "sales_persistence_1") <= {"economy", "a"}
    assert industries_with(table, "profit_rate") == {"economy", "a", "b"}
    assert "largest_share" not in set(table["statistic"])


def test_specifications_that_differ_by_one_firm_are_not_both_published(tmp_path):
    frame = panel(years=1, all=80)
    frame.loc[5, "spent"] /= 4
    sweep = {"prepare.filter": ["none", "firm != 77", "firm < 60"]}
    sweep["prepare.winsorize.markup"] = ["none", [0, 0.99]]
    results = estimate(frame, tmp_path, sweep=sweep)
    found = published(results)
    names = found["specifications"].set_index(results.table("specifications")["specification"])
    shown = set(names.index[names["specification"].isin(found["sweep"]["specification"])])
    assert shown == {"filter=none,markup=none", "filter=firm < 60,markup=none"}
    assert len(found["sweep_gaps"]) == 1
    assert not any("firm" in text for text in names.to_numpy().flat)

    lost = results.specification("filter=firm < 60,markup=none").path
    next((lost / "markups.parquet").iterdir()).unlink()
    unchecked = names.loc["filter=firm < 60,markup=none", "specification"]
    assert unchecked not in set(published(results)["sweep"]["specification"])


def test_pooled_values_give_no_withheld_estimate_away(tmp_path):
    """A3 and B3 are too small to estimate, and borrow from their groups. A2 is dominated."""
    frame = panel(years=1, A1=80, A2=60, A3=12, B1=90, B2=100, B3=12, C1=30)
    frame["revenue"] *= np.random.default_rng(1).lognormal(0, 0.3, len(frame))
    frame["spent"] = frame["revenue"] / 2
    frame.loc[frame["industry"].eq("A2").idxmax(), "spent"] *= 2000
    job = {"panel": INDUSTRY, "pooling": {"levels": [1]}, "prepare": {"min_firms": 20}}
    results = estimate(frame, tmp_path, bootstrap={"draws": 20}, **job)
    lax = published(results, dominance_k=100, p_percent=0)
    assert lax["estimates"]["own_estimate"].notna().any() and len(lax["cells"]) == 7
    assert set(lax["cells"].query("status == 'too_small'")["grade"]) == {"borrowed"}
    assert lax["aggregates"].query("industry == 'B3'")["borrowed_share"].eq(1).all()

    found = published(results)
    open_ = places(found["aggregates"], "industry")
    assert "A2" not in open_
    assert found["estimates"].filter(like="own_").isna().all(axis=None)
    assert found["cells"]["own_weight"].isna().all()
    assert places(found["estimates"], "industry") == open_ - {"economy", "A3"}
    means = found["decompositions"].query("method == 'elasticity_share'")
    assert not places(means, "industry") & {"economy", "A3"}


@pytest.mark.parametrize(
    ("periods", "step"), [(["2000q4", "2001q1", "2001q2"], 1), ([1972, 1977, 1982], 5)]
)
def test_quarters_and_waves_leave_under_their_names(tmp_path, periods, step, no_report):
    frame = panel(years=3, all=30)
    frame["year"] = np.array(periods, dtype=object)[frame["year"] - 2000].tolist()
    job = {"panel": {"step": step}, "windows": {"width": 2}, "bootstrap": {"draws": 5}}
    results = estimate(frame, tmp_path / "run", **job)
    done = export(results, tmp_path / "public", formats="csv")
    for name in ("aggregates", "changes", "estimates", "cells"):
        assert done.rows[name][0] > 0
    for file in ("aggregates.csv", "indicators.csv"):
        assert list(pd.read_csv(done.folder / file)["year"].unique()) == periods
    assert set(pd.read_csv(done.review, dtype=str)["year"].dropna()) == set(map(str, periods))
    firms = pd.read_stata(write_firm_file(results, tmp_path / "firms.dta"))
    assert len(firms.merge(frame, on=["firm", "year"], validate="1:1")) == len(frame)


def test_every_number_that_can_leave_is_rounded():
    ruled = {*rounding.ESTIMATES, *rounding.COUNTS, *rounding.SHARES, "coverage"}
    for name, (_, columns) in tables.ALLOWED.items():
        schema = (TABLES | SWEEP_TABLES)[name]
        floats = {field.name for field in schema if field.type == "double"}
        assert floats.intersection(columns.split()) <= ruled
    assert not {"influence", "draws", "candidates", "coverage"} & tables.ALLOWED.keys()


def test_an_industry_method_is_published_only_with_enough_units(tmp_path):
    frame = panel(years=4, many=30, few=8).assign(k=lambda rows: 50 * rows["b"])
    frame["spent"] *= frame["a"]
    roeger = OLS | {"method": "roeger", "fixed": "k", "capital_cost": {"k": "k"}}
    del roeger["year_effects"]
    results = estimate(frame, tmp_path, panel=INDUSTRY, models={"roeger": roeger})
    assert places(results.table("estimates", term="markup"), "industry") == {"many", "few"}
    assert "few" not in places(published(results)["estimates"], "industry")
    assert "markup" in set(published(results, min_firms=5)["estimates"]["term"])

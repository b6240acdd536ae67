"""Aggregates of estimated markups, through the whole product."""

import numpy as np
import pytest

import distmark
from distmark.kernels.weights import firm_counts
from distmark.simulate import simulate


@pytest.mark.parametrize("form", ["cobb-douglas", "translog"])
def test_a_draws_aggregates_are_those_of_repeated_firms_estimated_afresh(form):
    """With two draws, each interval runs from one draw's value to the other's."""
    economy = simulate("baseline", firms=400, years=6, industries=2, entry_exit=True)
    model = economy.job["models"]["acf"] | {"form": form, "overidentify": form == "translog"}
    job = economy.job | {"models": {"acf": model}, "windows": {"width": 5}}
    result = distmark.estimate(economy.frame, job, draws=2, seed=3, engine="inline")

    keys = result.table("markups", ["firm", "_key"]).drop_duplicates().set_index("firm")["_key"]
    repeated = []
    for counts in firm_counts(keys[economy.frame["firm"]].to_numpy(), 3, range(1, 3)):
        rows = economy.frame.loc[economy.frame.index.repeat(counts)]
        copies = rows["firm"].astype(str) + "/" + rows.groupby(level=0).cumcount().astype(str)
        repeated.append(distmark.estimate(rows.assign(firm=copies), job, engine="inline"))
    for name in ("aggregates", "decompositions"):
        values = [other.table(name)["value"] for other in repeated]
        np.testing.assert_allclose(result.table(name)["lower"], np.minimum(*values), atol=1e-5)
        np.testing.assert_allclose(result.table(name)["upper"], np.maximum(*values), atol=1e-5)


def test_panel_columns_called_like_results_are_the_panels_own():
    economy = simulate("baseline", firms=100, years=4, industries=1)
    frame = economy.frame.assign(status="listed", shock=economy.frame["capital"])
    on = {"named": {"on": "log(shock)"}, "plain": {"on": "log(capital)"}}
    job = economy.job | {"aggregates": {"by": "status", "regressions": on}}
    result = distmark.estimate(frame, job, engine="inline")
    assert set(result.groups["group"]) == {"listed"}
    named, plain = (rows["estimate"] for _, rows in result.regressions.groupby("regression"))
    np.testing.assert_allclose(named, plain)


def test_firms_labelled_as_missing_form_one_group_with_those_that_have_no_value():
    economy = simulate("baseline", firms=90, years=4, industries=1)
    region = (economy.frame["firm"] % 3).map({0: "north", 1: "(missing)"})
    job = economy.job | {"aggregates": {"by": "region"}}
    result = distmark.estimate(economy.frame.assign(region=region), job, draws=10, engine="inline")
    rows = result.groups.query("industry.isna() and statistic == 'harmonic' and year == 2004")
    assert rows[["group", "firms"]].values.tolist() == [["(missing)", 60], ["north", 30]]
    assert rows["se"].notna().all()

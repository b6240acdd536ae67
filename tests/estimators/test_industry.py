"""Hall's and Roeger's methods, on firms and on a few long series."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import distmark
from distmark.errors import JobError
from distmark.kernels.weights import firm_counts
from tests.support import cells
from tests.support.classic_economies import with_gaps
from tests.support.data import public_panel

PANEL = {"firm": "firm", "year": "year", "revenue": "revenue"}
ROLES = {"output": "q", "flexible": ["m", "l"], "spending": {"m": "m_cost", "l": "l_cost"}}
ROEGER = ROLES | {"method": "roeger", "capital_cost": {"k": "k_cost"}}
HALL = ROEGER | {"method": "hall", "instruments": "shift"}


def minimisers(firms=300, years=8, markup=1.3, trend=0.0, seed=0):
    """CES cost minimisers with constant returns, inflation and input prices of their own.

    Output rises with productivity, which biases least squares, and with a demand shifter.
    """
    rng, shape = np.random.default_rng(seed), (firms, years)
    age = np.arange(years)
    productivity = rng.normal(0, 0.03, shape).cumsum(axis=1) + trend * age
    shift = rng.normal(0.02, 0.08, shape)
    output = np.exp(rng.normal(3, 1, (firms, 1)) + shift.cumsum(axis=1) + 2 * productivity)
    prices = np.exp(0.05 * age + rng.normal(0, 0.1, (3, *shape)).cumsum(axis=2))
    weights = np.array([0.5, 0.3, 0.2])[:, None, None] * prices**0.5
    cost = output * weights.sum(axis=0) ** 2 / np.exp(productivity)
    spent = cost * weights / weights.sum(axis=0)
    columns = {"firm": np.arange(firms)[:, None], "year": 1980 + age, "shift": shift, "q": output}
    columns |= dict(zip("mlk", spent / prices, strict=True))
    columns |= dict(zip(("m_cost", "l_cost", "k_cost"), spent, strict=True))
    columns["revenue"] = np.reshape(markup, -1) * cost
    return pd.DataFrame({name: np.broadcast_to(v, shape).ravel() for name, v in columns.items()})


def markup_of(frame, model):
    return cells.by_term(*cells.fit(frame, PANEL, model))["markup"]


@pytest.mark.parametrize("markup", [1.0, 1.3, 1.8])
def test_roeger_finds_the_markup_without_output_or_deflators(markup):
    model = {key: value for key, value in ROEGER.items() if key != "output"}
    assert markup_of(minimisers(markup=markup), model) == approx(markup, rel=1e-3)


def test_roeger_warns_where_capital_is_paid_the_rest_of_revenue():
    frame = minimisers(20)
    assert not cells.fit(frame, PANEL, ROEGER)[1].warnings
    frame = frame.eval("k_cost = revenue - m_cost - l_cost")
    assert "1 by construction" in cells.fit(frame, PANEL, ROEGER)[1].warnings[0]


def test_a_user_cost_stands_in_for_the_cost_of_capital():
    frame = minimisers().assign(k=lambda rows: rows["k_cost"] / 0.12)
    model = ROLES | {"method": "roeger", "user_cost": {"k": 0.12}}
    assert markup_of(frame, model) == approx(1.3, rel=1e-3)


@pytest.mark.parametrize("model", [HALL, HALL | {"capital_cost": {}, "fixed": "k"}])
def test_hall_finds_the_markup(model):
    """Without capital's cost, only a shifter of the other inputs' ratio to capital will do."""
    frame = minimisers(3000)
    if not model["capital_cost"]:
        frame["shift"] = np.log(frame["m"] / frame["k"]).diff()
    assert markup_of(frame, model) == approx(1.3, rel=0.03)


def test_hall_names_the_constant_where_productivity_has_a_trend_and_only_there():
    frame = minimisers(3000, trend=0.02)
    estimator, point = cells.fit(frame, PANEL, HALL)
    assert cells.by_term(estimator, point)["markup"] > 1.3 * 1.03
    assert "constant = true" in " ".join(point.warnings)
    assert markup_of(frame, HALL | {"constant": True}) == approx(1.3, rel=0.02)
    for rows, model in ((frame, HALL | {"constant": True}), (minimisers(3000), HALL)):
        assert not cells.fit(rows, PANEL, model)[1].warnings


def test_hall_matches_markupests_equations_on_klems():
    job = {
        "panel": {"path": str(public_panel("klems.dta")), "firm": "naics", "year": "year"},
        "prepare": {"codes": {"naics2": {"column": "naics", "digits": 2}}},
        "bootstrap": {"draws": 20},
        "aggregates": {"indicators": False},
    }
    job["panel"] |= {"industry": "naics2", "revenue": "Y"}
    model = {"method": "hall", "growth_rates": True, "output": "deltaY"}
    model |= {"flexible": [f"delta{a}" for a in "LMSE"], "capital_cost": {"deltaK": "K"}}
    model |= {"spending": {f"delta{a}": a for a in "LMSE"}}
    model |= {"instruments": [f"deltainst{name}" for name in ("Eq", "RD", "Sh", "So", "OP")]}
    frame = pd.read_stata(job["panel"].pop("path"))
    frame = frame[frame["naics"].str.match("11|22|3")]
    table = distmark.estimate(frame, job, models={"hall": model}, engine="inline").estimates
    found = table[table["term"] == "markup"].set_index("industry")
    expected = {"11": 1.614, "31": 1.224, "32": 1.229, "33": 1.482}
    assert found.loc[list(expected), "estimate"].to_dict() == approx(expected, abs=5e-4)
    assert (found["se"] > 0).all()  # Sector 22 is a single series.


@pytest.mark.parametrize("model", [ROEGER, HALL], ids=["roeger", "hall"])
def test_draws_of_firms(model):
    frame = with_gaps(minimisers(60))
    frame["revenue"] *= np.random.default_rng(0).uniform(0.9, 1.1, len(frame))
    panel = PANEL | {"weight": "weight"}
    cells.check_device_equals_numpy(frame, panel, model, "strict")
    estimator, point = cells.fit(frame, panel, model)
    counts = firm_counts(estimator.cell.keys, 0, range(1, 2))
    weighted = estimator.cell.frame.assign(weight=estimator.cell.row_weights(counts)[0])
    again = cells.fit(weighted[weighted["weight"] > 0], panel, model)[1].fit
    assert estimator.refit(point, counts).parameters == approx(again.parameters, abs=1e-10)


@pytest.mark.parametrize(("units", "years"), [(1, 40), (4, 10)])
def test_a_few_series_get_errors_that_match_the_spread_between_samples(units, years):
    estimates, errors = [], []
    for seed in range(40):
        estimator, point = cells.fit(minimisers(units, years, seed=seed), PANEL, HALL)
        draws = estimator.refit(point, firm_counts(estimator.draw_keys, seed, range(1, 60)))
        estimates.append(point.fit.parameters[0, 0])
        errors.append(np.subtract(*np.percentile(draws.parameters, [75, 25])) / 1.35)
    assert np.median(estimates) == approx(1.3, abs=0.05)
    assert np.median(errors) == approx(np.std(estimates), rel=0.35)


def test_windows_follow_a_change_in_the_markup_of_three_series():
    frame = minimisers(3, 20, markup=np.repeat([1.2, 1.5], 10))
    results = distmark.estimate(frame, **PANEL, **ROEGER, width=7, draws=20, engine="inline")
    series = results.aggregates.query("statistic == 'harmonic' and industry.isna()")
    assert series["value"].iloc[[0, 6, 13, 19]].tolist() == approx([1.2, 1.2, 1.5, 1.5], abs=3e-3)
    assert (series["se"] > 0).all()


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (ROLES | {"method": "roeger"}, "needs the cost of 'capital'"),
        (ROEGER | {"fixed": ["k", "land"]}, "needs the cost of 'land'"),
        (ROEGER | {"fixed": "capital"}, "capital_cost names 'k'"),
        (ROEGER | {"user_cost": {"k": 0.1}}, "Keep one"),
        (HALL | {"instruments": []}, "shifts demand"),
        (HALL | {"fixed": ["k", "land", "ships"]}, "only one input may lack a cost"),
        (ROLES | {"method": "iv"}, "needs instruments"),
    ],
)
def test_an_incomplete_model_is_refused(model, words):
    with pytest.raises(JobError, match=words):
        cells.fit(minimisers(5), PANEL, model)

"""The peers' methods find the truth where their assumptions hold, and say where they fail."""

from functools import partial

import numpy as np
import pytest

from distmark.errors import JobError
from distmark.fitting.estimator import NoEstimate, TooSmall
from distmark.simulate import simulate
from tests.support.cells import by_term, firm_values, fit, make_cell
from tests.support.classic_economies import (
    GROSS,
    PANEL,
    VALUE_ADDED,
    competitive,
    cost_minimising,
    dynamic,
    estimates,
    proxied,
    typical_error,
)

TRUTH = {"elasticity[l]": 0.6, "elasticity[k]": 0.4}
SHARES = {"elasticity[m]": 0.5, "elasticity[l]": 0.3, "elasticity[k]": 0.2}
COSTS = GROSS | {"method": "cost-share", "spending": {a: f"{a}_cost" for a in "mlk"}}
LP = VALUE_ADDED | {"method": "lp", "proxy": "m"}
OP = VALUE_ADDED | {"method": "op", "proxy": "inv", "degree": 2}
GNR = GROSS | {"method": "gnr", "degree": 2, "markov_degree": 2}
GMM = VALUE_ADDED | {"method": "blundell-bond"}
selected = partial(proxied, selection=True)


def warned(point, words):
    return any(words in warning for warning in point.warnings)


@pytest.mark.parametrize(
    ("economy", "model", "truth", "tolerance"),
    [
        (partial(proxied, response=0), VALUE_ADDED | {"method": "ols"}, TRUTH, 0.015),
        (cost_minimising, COSTS, SHARES, 0.002),
        (proxied, LP, TRUTH | {"rho": 0.7}, 0.015),
        (selected, OP | {"exit": True}, TRUTH, 0.015),
        (proxied, LP | {"method": "wooldridge"}, TRUTH, 0.015),
        (competitive, GNR, {"elasticity[l]": 0.25, "elasticity[k]": 0.198}, 0.015),
        (dynamic, GMM, TRUTH | {"rho": 0.5}, 0.04),
        (dynamic, GMM | {"variant": "difference", "steps": 2}, TRUTH | {"rho": 0.5}, 0.04),
        (dynamic, GMM | {"common_factor": True}, TRUTH | {"lag(l)": -0.3}, 0.04),
    ],
    ids=["ols", "cost-share", "lp", "op", "wooldridge", "gnr", "system", "difference", "factor"],
)
def test_the_error_shrinks_as_the_panel_grows(economy, model, truth, tolerance):
    small, large = (typical_error(economy, firms, model, truth) for firms in (150, 3000))
    assert large < min(tolerance, 0.6 * small)


def test_least_squares_bounds_the_flexible_elasticity_from_above():
    estimator, point = fit(proxied(500), PANEL, VALUE_ADDED | {"method": "ols"})
    assert by_term(estimator, point)["l"] > 0.75
    assert warned(point, "upper bound")


def test_least_squares_equals_a_regression_on_dummies():
    frame = proxied(40)
    model = {"method": "ols", "form": "translog", "firm_effects": True, "year_effects": True}
    found = estimates(frame, VALUE_ADDED | model | {"controls": "wage"})
    labour, k = frame["l"], frame["k"]
    dummies = [frame[name] == level for name in ("firm", "year") for level in frame[name].unique()]
    columns = np.column_stack([labour, k, labour**2, labour * k, k**2, frame["wage"], *dummies])
    expected = np.linalg.lstsq(columns, frame["y"])[0][:5]
    assert [found[term] for term in ("l", "k", "l*l", "l*k", "k*k")] == pytest.approx(expected)


def test_cost_shares_take_a_user_cost_and_scale_with_returns():
    model = COSTS | {"spending": {"m": "m_cost", "l": "l_cost"}, "user_cost": {"k": 0.1}}
    frame = cost_minimising(500).assign(k=lambda rows: rows["k"] + np.log(10))
    found = estimates(frame, model | {"returns_to_scale": 0.9, "average": "totals"})
    assert [found[a] for a in "mlk"] == pytest.approx([0.45, 0.27, 0.18], abs=0.003)


def test_cost_shares_without_fixed_costs_assume_no_profit_and_say_so():
    model = GROSS | {"method": "cost-share"}
    found = estimates(cost_minimising(500, markup=1.0), model)
    assert {term: found[term] for term in SHARES} == pytest.approx(SHARES, abs=0.01)
    estimator, point = fit(cost_minimising(500, markup=1.25), PANEL, model)
    assert by_term(estimator, point)["m"] == pytest.approx(0.4, abs=0.003)
    assert warned(point, "profits are taken to be zero")


def test_selection_biases_capital_unless_exit_is_modelled():
    frame = selected(3000)
    estimator, point = fit(frame, PANEL, OP | {"markov_degree": 3})
    assert by_term(estimator, point)["k"] < 0.37 and warned(point, "Set exit = true")
    assert estimates(frame, OP | {"exit": True})["k"] == pytest.approx(0.4, abs=0.015)


def test_neither_a_gap_nor_the_last_year_is_an_exit():
    frame = proxied(200)
    frame = frame[(frame["year"] != frame["year"].min() + 2) | (frame["firm"] % 2 == 0)]
    estimator, point = fit(frame, PANEL, OP | {"exit": True})
    assert point.diagnostics["exit_rate"] == 0 and warned(point, "not corrected for exit")
    assert by_term(estimator, point) == estimates(frame, OP)


@pytest.mark.parametrize("method", ["lp", "wooldridge"])
def test_a_translog_its_shock_and_productivity_are_recovered(method):
    model = LP | {"method": method, "form": "translog"}
    estimator, point = fit(proxied(3000, curvature=0.05), PANEL, model)
    found, rows = by_term(estimator, point), estimator.cell.frame
    truth = {"l": 0.6, "k": 0.4, "l*l": 0.05, "l*k": -0.1, "k*k": 0.05}
    assert {term: found[term] for term in truth} == pytest.approx(truth, abs=0.05)
    assert np.abs(firm_values(estimator, point.fit)[1, 0] - rows["true_shock"]).mean() < 0.02
    assert np.abs(estimator.productivity(point.fit) - rows["true_productivity"]).mean() < 0.03


@pytest.mark.parametrize("method", ["lp", "wooldridge"])
def test_gross_output_needs_outside_variation(method):
    economy = simulate("baseline", firms=2000, years=6, industries=1, labour="absent")
    frame, panel = economy.frame, economy.job["panel"]
    model = {"method": method, "output": "output", "flexible": "materials", "fixed": "capital"}
    assert warned(fit(frame, panel, model)[1], "its own proxy")
    prices = {"proxy": ["materials", "materials_price"], "instruments": "materials_price"}
    estimator, point = fit(frame, panel, model | prices)
    truth = frame["true_elasticity"].mean()
    assert by_term(estimator, point)["materials"] == pytest.approx(truth, abs=0.03)
    assert not warned(point, "its own proxy")


def test_labour_that_the_proxy_determines_is_not_passed_off_as_identified():
    assert warned(fit(proxied(300, wage_sd=0.01), PANEL, LP)[1], "Ackerberg")
    with pytest.raises(NoEstimate, match="not identified"):
        fit(proxied(300, wage_sd=0), PANEL, LP)


@pytest.mark.parametrize("settings", [{"degree": 2}, {"form": "translog"}])
def test_gnr_recovers_each_firm_at_a_known_markup(settings):
    model = GROSS | {"method": "gnr", "markov_degree": 2, "markup": 1.3} | settings
    estimator, point = fit(competitive(2000, markup=1.3), PANEL, model)
    rows = estimator.cell.frame
    for name in "mlk":
        found = estimator.elasticity(point.fit, [name], slice(None))[0]
        assert np.abs(found - rows[f"true_{name}"]).mean() < 0.02
    assert np.abs(estimator.productivity(point.fit) - rows["true_productivity"]).mean() < 0.02
    elasticity, shock = firm_values(estimator, point.fit)[:, 0]
    np.testing.assert_allclose(elasticity * np.exp(rows["revenue"] - shock - rows["m_cost"]), 1.3)
    assert warned(point, "assumes that every firm's markup is 1.3")


def test_hansens_test_catches_an_output_shock_and_later_lags_cure_it():
    assert fit(dynamic(3000), PANEL, GMM)[1].diagnostics["j_pvalue"] > 0.001
    noisy = dynamic(3000, years=8, shock_sd=0.3)
    assert warned(fit(noisy, PANEL, GMM)[1], "Try first_lag = 3")
    cured = fit(noisy, PANEL, GMM | {"first_lag": 3})[1].diagnostics
    assert min(cured["serial_pvalue"], cured["j_pvalue"], cured["common_factor_pvalue"]) > 0.001


def test_the_serial_test_catches_errors_that_echo_two_years_later():
    frame = dynamic(3000, years=9)
    news = 0.2 * np.random.default_rng(0).standard_normal(len(frame))
    frame["y"] += news + frame.assign(news=news).groupby("firm")["news"].shift(2)
    assert warned(fit(frame, PANEL, GMM)[1], "Raise first_lag")


def test_the_common_factor_test_catches_an_input_that_acts_with_a_lag():
    frame = dynamic(3000)
    frame["y"] += 0.5 * frame.groupby("firm")["l"].shift()
    assert warned(fit(frame, PANEL, GMM)[1], "common-factor restriction is rejected")


def test_an_outside_instrument_sharpens_gmm():
    frame = dynamic(1000)
    without = fit(frame, PANEL, GMM)[1].analytic_se["l"]
    estimator, point = fit(frame, PANEL, GMM | {"instruments": "wage"})
    assert point.analytic_se["l"] < without / 2
    assert by_term(estimator, point)["l"] == pytest.approx(0.6, abs=0.04)


def test_gmm_names_the_remedy_for_short_panels_and_many_instruments():
    with pytest.raises(TooSmall, match="3 years in a row"):
        fit(dynamic(200, years=2), PANEL, GMM)
    assert warned(fit(dynamic(45), PANEL, GMM)[1], "more instruments than firms")
    with pytest.raises(TooSmall, match="collapse"):
        fit(dynamic(45), PANEL, GMM | {"steps": 2})


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (VALUE_ADDED | {"method": "op"}, "needs investment"),
        (LP | {"proxy": "k"}, "cannot be a proxy"),
        (LP | {"form": "translog", "returns_to_scale": 1}, "tie the two stages"),
        (LP | {"instruments": "lag(wage"}, "cannot read"),
        (GNR | {"form": "translog"}, "Remove degree"),
        (COSTS | {"method": "gnr", "flexible": list("mlk"), "fixed": []}, "one flexible input"),
        (GMM | {"first_lag": 3, "last_lag": 2}, "below first_lag"),
        (COSTS | {"user_cost": {"k": 0.1}}, "both spending and a user_cost"),
        (COSTS | {"user_cost": {"m": 0.1}}, "no fixed input"),
    ],
)
def test_settings_that_cannot_work_are_refused(model, words):
    with pytest.raises(JobError, match=words):
        make_cell(None, PANEL, model)

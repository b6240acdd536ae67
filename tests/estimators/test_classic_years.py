"""Year terms and the fitted shock in the methods that are no Markov estimators."""

import numpy as np
import pytest

from distmark.errors import JobError
from distmark.fitting.estimator import NoEstimate
from distmark.fitting.least_squares import Regression
from distmark.simulate import simulate
from tests.support import cells
from tests.support.cells import by_term, firm_values, fit, make_cell
from tests.support.classic_economies import (
    GROSS,
    PANEL,
    VALUE_ADDED,
    competitive,
    dynamic,
    proxied,
    with_gaps,
)

EARLIER = {"year_effects": False, "correct_shock": True}
PAID = VALUE_ADDED | {"spending": {"l": "l_cost"}}
PROXIES = {"op": "inv", "lp": "m", "wooldridge": "m"}


def trending(firms, seed=0, growth=0.03, error=0.0, years=6):
    """Every markup is 1.3, while productivity grows and the proxies respond to it ever more."""
    frame = proxied(firms, seed, years)
    time, omega = frame["year"] - frame["year"].min(), frame["true_productivity"]
    output = frame["y"] + growth * time
    noise = error * np.random.default_rng(seed + 1000).standard_normal(len(frame))
    return frame.assign(
        y=output + noise,
        revenue=output,
        l_cost=output - frame["true_shock"] + np.log(0.6 / 1.3),
        m=frame["m"] + 10 * growth * time * omega,
        inv=frame["inv"] + 5 * growth * time * omega,
    )


def model(method, **settings):
    return PAID | {"method": method, "proxy": PROXIES[method]} | settings


def log_markups(estimator, point):
    elasticity, shock = firm_values(estimator, point.fit)[:, 0]
    spending = estimator.cell.levels(estimator.spec.spending_columns).sum(axis=0)
    return np.log(elasticity * estimator.cell.revenue / spending) - shock


def change(estimator, point):
    """In the mean log markup, from the first year to the last."""
    markups, cell = log_markups(estimator, point), estimator.cell
    return markups[cell.year == cell.years[-1]].mean() - markups[cell.year == cell.years[0]].mean()


def warned(point, words):
    return any(words in warning for warning in point.warnings)


@pytest.mark.parametrize("method", PROXIES)
def test_growth_invents_no_trend_by_default_and_is_flagged_without_year_terms(method):
    frame = trending(1500)
    estimator, point = fit(frame, PANEL, model(method))
    assert abs(change(estimator, point)) < 0.015 and not warned(point, "year_")
    assert log_markups(estimator, point).std() < 0.015
    assert by_term(estimator, point)["l"] == pytest.approx(0.6, abs=0.025)
    estimator, point = fit(frame, PANEL, model(method, **EARLIER))
    assert change(estimator, point) < -0.1 and warned(point, "Set year_effects = true")
    assert warned(fit(frame, PANEL, model(method, year_slopes=False))[1], "year_slopes = true")
    assert not warned(fit(trending(1500, growth=0), PANEL, model(method, **EARLIER))[1], "year_")


@pytest.mark.parametrize("method", PROXIES)
def test_error_in_quantity_stays_out_of_the_markup(method):
    estimator, point = fit(trending(1500, error=0.3), PANEL, model(method))
    assert by_term(estimator, point)["shock_share"] == pytest.approx(0.1, abs=0.015)
    assert log_markups(estimator, point).std() < 0.1


def test_demirer_leaves_errors_in_deflators_and_in_quantities_out_of_the_markup():
    def errors(frame, settings):
        estimator, point = fit(frame, economy.job["panel"], roles | settings)
        rows = estimator.cell.frame
        error = log_markups(estimator, point) - np.log(rows["true_markup"])
        return np.ptp(error.groupby(rows["year"]).mean()), error.std(), point

    economy = simulate("labour-augmenting", firms=700, years=6)
    (roles,), frame = economy.job["models"].values(), economy.frame
    roles = roles | {"degree": 2}
    drifting = frame.assign(output=frame["output"] * 1.03 ** (frame["year"] - frame["year"].min()))
    trend, _, point = errors(drifting, EARLIER)
    assert trend > 0.1 and warned(point, "Set year_effects = true")
    assert errors(drifting, {})[0] < 0.02
    noisy = frame.assign(output=frame["output"] * np.random.default_rng(0).lognormal(0, 0.3, 4200))
    assert errors(noisy, {})[1] < 0.2 < 0.3 < errors(noisy, EARLIER)[1]


def test_year_terms_equal_dense_dummies_in_least_squares_and_with_instruments():
    _, cell = make_cell(with_gaps(trending(60)), PANEL | {"weight": "weight"}, model("lp"))
    y, labour, k, m, wage = cell.given(["y", "l", "k", "m", "wage"])
    dummies = np.equal.outer(cell.years, cell.year)
    dense, root = np.vstack([dummies, dummies * k, m**2]), np.sqrt(cell.weight)
    for z in (labour, wage):
        controls, outside = np.array([m**2, k, cell.year]), None if z is labour else z[None]
        found = Regression(cell, y, labour[None], controls, outside, yearly=k[None])
        x, w = np.vstack([labour, dense]), np.vstack([z, dense]) * root**2
        slopes = np.linalg.solve(w @ x.T, w @ y)
        assert found.sample.terms[0, 0] == pytest.approx(slopes[0], abs=1e-10)
        some = found.residuals(found.sample.residual, slice(30, 200))[0]
        np.testing.assert_allclose(some, (y - slopes @ x)[30:200], atol=1e-9)


@pytest.mark.parametrize("method", ["lp", "wooldridge"])
def test_the_share_is_fitted_in_each_draw_on_the_rows_that_have_revenue(method):
    frame, panel = with_gaps(trending(200, error=0.1)), PANEL | {"weight": "weight"}
    frame.loc[(frame["firm"] % 4 == 0) & (frame["year"] % 2 == 0), "revenue"] = np.nan
    estimator, point = fit(frame, panel, model(method))
    rows = estimator.cell.frame.assign(shock=estimator.first_stage_residual(point.fit)).dropna(
        subset="revenue"
    )
    ratio = rows["revenue"] - rows["l_cost"]
    slope = np.polyfit(rows["shock"], ratio, 1, w=np.sqrt(rows["weight"]))[0]
    assert by_term(estimator, point)["shock_share"] == pytest.approx(slope, abs=1e-9)
    cells.check_draw_equals_repeated_firms(frame, panel, model(method))
    cells.check_device_equals_numpy(frame, panel, model(method), "strict")


@pytest.mark.parametrize("method", ["lp", "wooldridge"])
def test_a_default_costs_no_cell_its_estimate(method):
    simplified = 0
    for firms, years in ((10, 4), (12, 5), (14, 4), (10, 9), (20, 3), (30, 3)):
        frame = trending(firms, years=years)
        try:
            fit(frame, PANEL, model(method, **EARLIER))
        except NoEstimate:
            continue
        simplified += warned(fit(frame, PANEL, model(method))[1], "simplified")
    assert simplified >= 2


def test_least_squares_gives_up_year_effects_before_a_cell():
    estimator, point = fit(trending(10, years=2).iloc[9:], PANEL, PAID | {"method": "ols"})
    assert not estimator.spec.year_effects and warned(point, "year_effects = false")


@pytest.mark.parametrize("method", ["lp", "wooldridge"])
def test_an_instrument_that_varies_only_by_year_is_not_absorbed(method):
    frame = trending(200).assign(tariff=lambda rows: np.sin(rows["year"]))
    estimator, point = fit(frame, PANEL, model(method, instruments="tariff"))
    assert estimator.spec.time_shifts is False and estimator.spec.year_effects
    assert warned(point, "varies only by year")


@pytest.mark.parametrize(
    ("economy", "settings"),
    [
        (proxied, PAID | {"method": "ols"}),
        (dynamic, PAID | {"method": "blundell-bond"}),
        (competitive, GROSS | {"method": "gnr", "form": "translog"}),
    ],
    ids=["ols", "blundell-bond", "gnr"],
)
def test_methods_without_a_first_stage_notice_common_growth(economy, settings):
    frame = economy(800).assign(l_cost=lambda rows: rows["l"])
    frame["y"] -= frame.groupby("year")["y"].transform("mean") * (economy is dynamic)
    growing = frame.assign(y=frame["y"] + 0.05 * (frame["year"] - frame["year"].min()))
    off, on = (settings | {"year_effects": value} for value in (False, True))
    assert warned(fit(growing, PANEL, off)[1], "Set year_effects = true")
    assert not warned(fit(growing, PANEL, on)[1], "year_effects")
    assert not warned(fit(frame, PANEL, off)[1], "year_effects")


def test_year_slopes_need_year_effects():
    with pytest.raises(JobError, match="needs year_effects"):
        make_cell(None, PANEL, model("lp", year_effects=False, year_slopes=True))

"""acf, fgt, kmt, dynamic-panel and klette-griliches against known truths."""

import numpy as np
import pandas as pd
import pytest

from distmark.fitting.estimator import NoEstimate, TooSmall
from distmark.kernels.weights import firm_counts
from distmark.simulate import simulate
from tests.support import markov_economies as own
from tests.support.cells import (
    DEVICES,
    by_term,
    check_device_equals_numpy,
    check_draw_equals_repeated_firms,
    firm_values,
    fit,
)


def public(name, model=None, drop=(), **options):
    def make(firms, seed):
        economy = simulate(name, firms=firms, industries=1, seed=seed, entry_exit=True, **options)
        (suited,) = economy.job["models"].values()
        suited = {key: value for key, value in suited.items() if key not in drop}
        frame = economy.frame.rename(columns={"true_elasticity": "elasticity"})
        return frame, economy.job["panel"], suited | (model or {})

    return make


def private(economy, model, **options):
    def make(firms, seed):
        frame = economy(firms, seed, **options)
        frame = frame if "elasticity" in frame else frame.assign(elasticity=0.6)
        return frame, own.PANEL, own.MODEL | {"proxy": "price"} | model

    return make


KG = {"method": "klette-griliches", "industry_output": "q", "instruments": "price"}
CASES = {
    "acf": public("baseline"),
    "acf two flexible": public("baseline", labour="flexible"),
    "acf translog": public("baseline", curvature=0.05, labour="absent"),
    "acf quadratic law": public("baseline", bend=0.2),
    "acf cubic law": public("baseline", {"markov_degree": 3, "overidentify": True}, bend=0.2),
    "acf year effects": public("baseline", {"year_effects": True, "time_shifts": True}),
    "acf equation 5": public("baseline", {"second_stage": "output", "overidentify": True}),
    "acf lagged only": public("baseline", {"lagged_only": True}),
    "acf known returns": public("baseline", {"returns_to_scale": 0.9}, returns_to_scale=0.9),
    "fgt": public("monopolists"),
    "fgt translog": public("baseline", {"method": "fgt"}, curvature=0.05, labour="absent"),
    "fgt partially linear": private(
        own.varying_returns, {"method": "fgt", "form": "partially-linear"}
    ),
    "fgt varying translog": private(
        own.varying_returns,
        {"method": "fgt", "form": "translog", "variable_returns": True},
        cross=0.04,
    ),
    "kmt": public("revenue-only"),
    "kmt firm effects": public("revenue-only", firm_effect_range=0.2, shock_sd=0.02),
    "kmt dynamic panel": public(
        "revenue-only", {"variant": "dynamic-panel"}, drop=("controls", "year_effects")
    ),
    "dynamic-panel": public("baseline", {"method": "dynamic-panel"}, drop=("proxy",)),
    "klette-griliches": private(own.ces_demand, KG),
    "klette-griliches known returns": private(own.ces_demand, KG | {"returns_to_scale": 1.0}),
}


def elasticity_error(case, firms, seed):
    """The root mean square error of the firms' flexible elasticity."""
    estimator, point = fit(*CASES[case](firms, seed))
    found = firm_values(estimator, point.fit)[0, 0]
    return np.sqrt(np.mean((found - estimator.cell.frame["elasticity"].to_numpy()) ** 2))


@pytest.mark.parametrize("case", CASES)
def test_the_truth_is_recovered_and_the_error_shrinks(case):
    small = np.mean([elasticity_error(case, 120, seed) for seed in range(6)])
    large = np.mean([elasticity_error(case, 3000, seed) for seed in range(3)])
    assert large < 0.02
    assert large < 0.6 * small


@pytest.mark.parametrize("case", CASES)
def test_a_weighted_draw_equals_repeated_firms(case):
    frame, panel, model = CASES[case](600, 0)
    frame["survey"] = np.random.default_rng(0).uniform(1, 3, len(frame))
    check_draw_equals_repeated_firms(frame, panel | {"weight": "survey"}, model)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("case", CASES)
def test_draws_stay_on_the_device(case, device):
    check_device_equals_numpy(*CASES[case](400, 0), device)


@pytest.mark.parametrize(
    "case", ["acf", "acf translog", "acf quadratic law", "acf equation 5", "kmt", "dynamic-panel"]
)
def test_analytic_errors_match_the_spread_over_samples(case):
    fits = [fit(*CASES[case](300, seed)) for seed in range(60)]
    terms = list(fits[0][1].analytic_se)
    estimates = pd.DataFrame([by_term(*one) for one in fits])[terms]
    errors = pd.DataFrame([point.analytic_se for _, point in fits])
    # The spread of 60 samples is itself known to 9%.
    np.testing.assert_allclose(errors.median(), estimates.std(), rtol=0.33)


def test_analytic_errors_need_the_first_stage_correction_and_match_the_bootstrap():
    estimator, point = fit(*public("baseline", shock_sd=0.5)(1500, 0))
    draws = estimator.refit(point, firm_counts(estimator.cell.keys, 0, range(1, 601)))
    np.testing.assert_allclose(
        list(point.analytic_se.values()), draws.estimates[:, :-1].std(axis=0), rtol=0.15
    )


@pytest.mark.parametrize(("firms", "year_effects"), [(300, False), (1500, True)])
def test_the_over_identification_test_has_its_size(firms, year_effects):
    """Year terms double the first stage, whose overfitting takes more firms to vanish."""
    make = public("baseline", {"overidentify": True, "year_effects": year_effects}, shock_sd=0.2)
    p_values = np.array([fit(*make(firms, seed))[1].diagnostics["j_pvalue"] for seed in range(100)])
    assert 0.38 < p_values.mean() < 0.62
    assert (p_values < 0.05).mean() < 0.13


def test_the_demand_shifter_test_finds_unobserved_demand_and_only_that():
    economy = simulate("demand-shocks", firms=2000, industries=1)
    (model,) = economy.job["models"].values()
    model |= {"method": "acf", "proxy": "materials_price", "instruments": []}
    _, point = fit(economy.frame, economy.job["panel"], model | {"demand_shifter": "dynamism"})
    assert point.diagnostics["shifter_pvalue"] < 1e-4
    assert any("demand shifter" in warning for warning in point.warnings)

    frame, panel, model = CASES["acf"](2000, 0)
    frame["noise"] = np.random.default_rng(1).normal(size=len(frame))
    _, point = fit(frame, panel, model | {"demand_shifter": "noise"})
    assert point.diagnostics["shifter_pvalue"] > 1e-3


def test_translog_terms_are_those_of_the_inputs_as_given():
    frame = own.varying_returns(6000, 0, cross=0.04)
    model = own.MODEL | {"method": "fgt", "form": "translog", "variable_returns": True}
    model |= {"proxy": "price", "instruments": "price"}
    # With k + 2 in place of k, 0.6 v + 0.4 k - 0.05 k^2 - 0.04 (v - k)^2 has these coefficients.
    truth = {"v": 0.44, "k": 0.76, "v*v": -0.04, "v*k": 0.08, "k*k": -0.09}
    estimator, point = fit(frame.assign(k=frame.k + 2), own.PANEL, model)
    found = by_term(estimator, point)
    assert {term: found[term] for term in truth} == pytest.approx(truth, abs=0.03)
    v, k = estimator.cell.logs(["v", "k"])
    explained = sum(found[t] * x for t, x in zip(truth, (v, k, v * v, v * k, k * k), strict=True))
    planned = estimator.cell.logs(["y"])[0] - estimator.first_stage_residual(point.fit)
    np.testing.assert_allclose(estimator.productivity(point.fit), planned - explained, atol=1e-10)


def test_klette_griliches_recovers_the_elasticity_of_demand():
    found = by_term(*fit(*CASES["klette-griliches"](2000, 0)))
    assert found["inverse_sigma"] == pytest.approx(0.25, abs=0.01)
    assert found["elasticity[k]"] == pytest.approx(0.4, abs=0.02)


def test_klette_griliches_takes_the_total_of_output_where_no_column_is_named():
    frame, panel, model = CASES["klette-griliches"](300, 0)
    frame["q"] = np.log(np.exp(frame.y).groupby(frame.year).transform("sum"))
    named = by_term(*fit(frame, panel, model))
    del model["industry_output"]
    assert by_term(*fit(frame, panel, model)) == pytest.approx(named, abs=1e-9)


@pytest.mark.parametrize("form", ["cobb-douglas", "translog"])
def test_the_papers_own_moments_are_exactly_identified(form):
    frame, panel, model = CASES["fgt translog"](2000, 0)
    model |= {"form": form, "overidentify": False, "instruments": []}
    estimator, point = fit(frame, panel, model)
    assert point.diagnostics["j_freedom"] == 0
    found = by_term(estimator, point)
    assert found["elasticity[materials]"] + found["elasticity[capital]"] == pytest.approx(1)


def test_without_a_root_the_nearest_miss_is_returned_and_flagged():
    make = public("monopolists", {"overidentify": False})
    points = [fit(*make(200, seed))[1] for seed in range(20)]
    missed = [point for point in points if point.status == "no_root"]
    assert missed
    for point in missed:
        (chosen,) = (row for row in point.candidates if row["chosen"])
        assert chosen["criterion"] > 0
        assert any("no credible root" in warning for warning in point.warnings)


def test_the_spurious_solution_is_listed_and_can_be_asked_for():
    for seed in range(8):
        frame, panel, model = CASES["kmt"](1000, seed)
        model |= {"year_slopes": False}  # Their noise can smooth the spurious minimum away.
        estimator, point = fit(frame, panel, model)
        assert by_term(estimator, point)["materials"] == pytest.approx(0.7, abs=0.05)
        (spurious,) = (row for row in point.candidates if abs(row["materials"] - 1) < 0.1)
        assert point.status == "ok"
        asked = by_term(*fit(frame, panel, model | {"near": {"materials": 1.0}}))
        assert asked["materials"] == pytest.approx(spurious["materials"])


def test_draws_stay_on_the_chosen_branch():
    frame, panel, model = CASES["kmt"](500, 0)
    for near in (0.7, 1.0):
        estimator, point = fit(frame, panel, model | {"near": {"materials": near}})
        draws = estimator.refit(point, firm_counts(estimator.cell.keys, 0, range(1, 201)))
        assert np.abs(draws.estimates[:, 0] - near).max() < 0.12


def test_a_singular_draw_is_masked_and_spares_its_batch():
    estimator, point = fit(*CASES["acf"](200, 0))
    counts = firm_counts(estimator.cell.keys, 0, range(1, 4))
    expected = estimator.refit(point, counts)
    counts[1] = 0
    with np.errstate(all="ignore"):
        found = estimator.refit(point, counts)
    assert found.ok.tolist() == [True, False, True]
    np.testing.assert_allclose(found.estimates[::2], expected.estimates[::2], atol=1e-10)


def test_a_dummy_that_a_draw_leaves_out_does_no_harm():
    frame, panel, model = CASES["acf"](300, 0)
    frame["region"] = "r" + (frame.firm % 3).astype(str)
    frame.loc[frame.firm < 12, "region"] = "own " + frame.firm.astype(str)
    check_draw_equals_repeated_firms(frame, panel, model | {"controls": "region"})


def test_units_and_repeated_controls_change_no_elasticity():
    frame, panel, model = CASES["acf translog"](400, 0)
    expected = by_term(*fit(frame, panel, model))
    scaled = frame.assign(output=frame.output * 1e9, materials=frame.materials * 1e-6, one=7.1)
    scaled["twin"] = 1e6 * np.log(frame.capital)
    found = by_term(*fit(scaled, panel, model | {"controls": ["one", "twin"]}))
    for term in ("elasticity[materials]", "elasticity[capital]", "rho"):
        assert found[term] == pytest.approx(expected[term], abs=1e-8)


@pytest.mark.parametrize("fault", ["collinear", "constant"])
def test_an_input_without_variation_of_its_own_gives_no_estimate(fault):
    frame, panel, model = CASES["acf"](200, 0)
    frame["labour"] = 3 * frame.capital if fault == "collinear" else 5.0
    for instruments in ([], ["materials_price", "lag(materials_price)"]):
        with pytest.raises(NoEstimate, match="collinear"):
            fit(frame, panel, model | {"instruments": instruments})


def test_a_panel_without_consecutive_years_is_too_small():
    frame, panel, model = CASES["acf"](200, 0)
    with pytest.raises(TooSmall, match="0 rows with the lags"):
        fit(frame[frame.year % 2 == 0], panel, model)


def test_unsafe_specifications_are_named():
    frame, panel, model = CASES["fgt"](500, 0)
    _, point = fit(frame, panel, model | {"method": "acf", "output": "revenue"})
    assert any("not identified" in warning for warning in point.warnings)
    assert any("Output is revenue" in warning for warning in point.warnings)
    assert fit(*CASES["acf"](500, 0))[1].warnings == []


def test_strength_tells_an_identified_cell_from_one_that_is_not():
    def strength(price_sd):
        make = public("baseline", labour="absent", input_price_sd=price_sd)
        return np.median([fit(*make(500, seed))[1].diagnostics["strength"] for seed in range(5)])

    assert strength(0.002) < 10 < 100 < strength(0.25)


@pytest.mark.parametrize("method", ["k-means", "tree"])
def test_groups_find_two_technologies(method):
    groups = {"method": method, "on": "trait", "count": 2}
    frame, panel, model = private(own.two_technologies, {"method": "fgt", "groups": groups})(
        3000, 0
    )
    estimator, point = fit(frame, panel, model)
    truth = estimator.cell.frame["elasticity"].to_numpy()
    np.testing.assert_allclose(firm_values(estimator, point.fit)[0, 0], truth, atol=0.02)
    np.testing.assert_array_equal(
        estimator.extras(point.fit)["technology_group"], 1 + (truth > 0.6)
    )
    assert by_term(estimator, point)["elasticity[v]"] == pytest.approx(0.65, abs=0.02)


@pytest.mark.parametrize("device", DEVICES)
def test_groups_in_draws(device):
    model = {"method": "fgt", "groups": {"on": "trait", "count": 2}}
    case = private(own.two_technologies, model)(600, 0)
    check_draw_equals_repeated_firms(*case)
    check_device_equals_numpy(*case, device)

"""The draws of each of the peers' methods, on panels with gaps and survey weights."""

from functools import partial

import numpy as np
import pytest

import distmark
from distmark.fitting.estimator import TooSmall
from distmark.kernels.weights import firm_counts
from distmark.simulate import simulate
from tests.support import cells
from tests.support import classic_economies as economies
from tests.support.classic_economies import GROSS, PANEL, VALUE_ADDED, with_gaps

WEIGHTED = PANEL | {"weight": "weight"}
PROXIED = partial(economies.proxied, selection=True), VALUE_ADDED
DYNAMIC = economies.dynamic, VALUE_ADDED | {"method": "blundell-bond"}
COMPETITIVE = economies.competitive, GROSS
CASES = {
    "ols": (*PROXIED, {"method": "ols", "form": "translog", "year_effects": True}),
    "within": (*PROXIED, {"method": "ols", "firm_effects": True, "returns_to_scale": 1}),
    "cost-share": (economies.cost_minimising, GROSS, {"method": "cost-share"}),
    "op": (*PROXIED, {"method": "op", "proxy": "inv", "exit": True, "degree": 2}),
    "lp": (*PROXIED, {"method": "lp", "proxy": "m", "form": "translog", "markov_degree": 3}),
    "lp-returns": (*PROXIED, {"method": "lp", "proxy": "m", "returns_to_scale": 1}),
    "lp-moments": (*PROXIED, {"method": "lp", "proxy": "m", "overidentify": True}),
    "wooldridge": (*PROXIED, {"method": "wooldridge", "proxy": "m", "overidentify": True}),
    "gnr": (*COMPETITIVE, {"method": "gnr", "degree": 2, "markov_degree": 3, "year_effects": True}),
    "system": (*DYNAMIC, {"instruments": "wage"}),
    "difference": (*DYNAMIC, {"variant": "difference", "steps": 2, "common_factor": True}),
}


@pytest.fixture(params=CASES)
def case(request):
    economy, roles, settings = CASES[request.param]
    return with_gaps(economy(300)), WEIGHTED, roles | settings


def test_a_draw_equals_repeated_firms(case):
    cells.check_draw_equals_repeated_firms(*case)


@pytest.mark.parametrize("device", cells.DEVICES)
def test_devices_agree(case, device):
    cells.check_device_equals_numpy(*case, device)


def test_a_draw_depends_on_no_other_even_if_that_one_is_empty(case):
    estimator, point = cells.fit(*case)
    counts = firm_counts(estimator.cell.keys, 0, range(1, 25))
    counts[1] = 0
    with np.errstate(all="ignore"):
        together = estimator.refit(point, counts)
    assert together.ok.tolist() == [draw != 1 for draw in range(24)]
    alone = estimator.refit(point, counts[5:6])
    np.testing.assert_allclose(alone.estimates[0], together.estimates[5], atol=1e-9, rtol=0)


def test_a_survey_weight_counts_as_so_many_firms_in_any_order(case):
    frame, panel, model = case
    copies = frame.loc[frame.index.repeat(frame["weight"])]
    copies = copies.assign(firm=3 * copies["firm"] + copies.groupby(level=0).cumcount().to_numpy())
    expected = economies.estimates(copies.reset_index(drop=True), model)
    assert economies.estimates(frame, model, panel) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("name", ["op", "lp", "wooldridge", "gnr", "system", "difference"])
def test_alternate_years_have_no_lags_and_are_too_small(name):
    economy, roles, settings = CASES[name]
    with pytest.raises(TooSmall):
        cells.fit(economy(100).query("year % 2 == 0"), PANEL, roles | settings)


@pytest.mark.parametrize("name", ["ols", "within", "cost-share", "lp", "wooldridge", "difference"])
def test_analytic_errors_agree_with_the_bootstrap(name):
    economy, roles, settings = CASES[name]
    settings = settings | ({"markov_degree": 1} if name == "lp" else {})
    settings = settings | ({"collapse": True} if name == "difference" else {})
    estimator, point = cells.fit(with_gaps(economy(800)), WEIGHTED, roles | settings)
    draws = estimator.refit(point, firm_counts(estimator.cell.keys, 0, range(1, 161)))
    spread = dict(zip(estimator.terms, draws.estimates[draws.ok].std(axis=0), strict=True))
    assert point.analytic_se
    assert point.analytic_se == pytest.approx({t: spread[t] for t in point.analytic_se}, rel=0.25)


def test_all_methods_give_markups_with_intervals_in_one_job():
    economy = simulate("baseline", firms=400, years=5, industries=1, labour="absent")
    prices = {"proxy": ["materials", "materials_price"], "instruments": ["materials_price"]}
    models = {method: {"method": method} for method in ("ols", "cost-share", "gnr")}
    models |= {method: {"method": method, **prices} for method in ("op", "lp", "wooldridge")}
    models["gmm"] = {"method": "blundell-bond", "instruments": ["materials_price"]}
    roles = {"output": "output", "flexible": "materials", "fixed": "capital"}
    roles |= {"spending": {"materials": "materials_cost"}}
    results = distmark.estimate(
        economy.frame, **economy.job["panel"], **roles, models=models, draws=8
    )
    assert "strength" in results.cells
    assert results.estimates["term"].str.startswith("elasticity[").sum() == 2 * len(models)
    harmonic = results.aggregates.query("statistic == 'harmonic'")
    assert set(harmonic["model"]) == set(models) and harmonic["se"].notna().all()
    assert harmonic.query("model == 'gnr'")["value"].tolist() == pytest.approx([1.0] * 10)

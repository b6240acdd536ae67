"""Demirer's estimator against economies whose elasticities and productivities are known."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr
from scipy.stats import rankdata

from distmark.errors import JobError
from distmark.estimators.demirer import diagnostics
from distmark.fitting.estimator import TooSmall
from distmark.kernels.conditional_cdf import conditional_log_odds, logistic
from distmark.kernels.ranks import midranks, quantiles
from distmark.kernels.weights import firm_counts
from distmark.simulate import simulate
from tests.support.cells import (
    DEVICES,
    by_term,
    check_device_equals_numpy,
    check_draw_equals_repeated_firms,
    firm_values,
    fit,
    make_cell,
)
from tests.support.data import public_panel

FORMS = ["homothetic", "homogeneous", "ces", "nested-ces"]
PANEL = {"firm": "firm", "year": "year", "revenue": "revenue"}
FREE = {
    "method": "demirer",
    "output": "output",
    "flexible": ["labour", "materials"],
    "fixed": ["capital"],
    "spending": {"labour": "labour_cost", "materials": "materials_cost"},
}
KNOWN = FREE | {"returns_to_scale": 1.0}
PRICES = {"input_price_sd": 0.4}
LOGIT = {"control_variable": "logit", "grid": 6, "degree": 2}


@cache
def economy(firms, seed=0, years=4, **options):
    return simulate("labour-augmenting", firms=firms, years=years, seed=seed, **options).frame


def error(frame, model):
    """Root mean square error of the firms' flexible elasticities."""
    estimator, point = fit(frame, PANEL, model)
    assert point.status in ("ok", "ambiguous")
    truth = estimator.cell.frame["true_elasticity"].to_numpy()
    return np.sqrt(np.mean((firm_values(estimator, point.fit)[0, 0] - truth) ** 2))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (FREE, PRICES),
        (FREE | {"form": "homogeneous"}, PRICES | {"returns_to_scale": 0.9}),
        (KNOWN | {"form": "homogeneous"}, {"substitution": 1.6}),
        (KNOWN | {"form": "ces"}, {}),
        (KNOWN | {"form": "nested-ces"}, {"capital_substitution": 1.5}),
    ],
    ids=["homothetic", "homogeneous-free", "homogeneous", "ces", "nested-ces"],
)
def test_the_error_shrinks_as_the_panel_grows(model, options):
    small = np.mean([error(economy(300, seed, **options), model) for seed in range(3)])
    large = error(economy(10_000, **options), model)
    assert large < min(0.04, 0.7 * small)


def test_every_firm_level_value_is_recovered():
    frame = economy(5000, substitution=1.6, relative_wage_sd=0.2, **PRICES)
    estimator, point = fit(frame, PANEL, FREE | {"form": "ces"})
    rows, found, terms = estimator.cell.frame, point.fit, by_term(estimator, point)
    assert terms["substitution"] == pytest.approx(1.6, abs=0.2)
    assert terms["returns_to_scale"] == pytest.approx(1.0, abs=0.03)
    truths = {"labour": rows.true_labour_elasticity, "capital": rows.true_capital_elasticity}
    truths["materials"] = rows.true_elasticity - rows.true_labour_elasticity
    for name, truth in truths.items():
        values = estimator.elasticity(found, [name], slice(None))[0]
        assert np.abs(values - truth).mean() < 0.03
        assert terms[f"elasticity[{name}]"] == pytest.approx(values.mean())
    for values, truth in [
        (estimator.extras(found)["labour_productivity"], rows.true_labour_productivity),
        (estimator.productivity(found), rows.true_productivity),
        (estimator.shock(found, slice(None))[0], rows.true_shock),
    ]:
        assert np.std(values - truth) < 0.3 * truth.std()


def test_the_logit_grid_recovers_the_truth():
    frame = economy(2500, substitution=1.6)
    assert error(frame, KNOWN | LOGIT | {"form": "ces", "grid": 12}) < 0.04


def test_year_effects_absorb_common_shifts_in_productivity_and_prices():
    frame, model = economy(500, substitution=1.6), KNOWN | {"year_effects": True}
    boom = np.exp(np.sin(frame.year))
    costs = {name: frame[name] * boom**2 for name in ("labour_cost", "materials_cost")}
    shifted = frame.assign(output=frame.output * boom, **costs)
    before, after = (fit(rows, PANEL, model)[1].fit.estimates for rows in (frame, shifted))
    np.testing.assert_allclose(after, before, atol=1e-7)


def test_a_named_price_identifies_the_unrestricted_form():
    model = FREE | {"form": "ces", "proxy": ["materials_price"], "exogenous_prices": True}
    assert error(economy(3000, **PRICES), model) < 0.04


def test_a_cobb_douglas_bundle_gives_elasticities_but_no_labour_productivity():
    frame = simulate("baseline", firms=2000, years=5, industries=1, labour="flexible").frame
    estimator, point = fit(frame, PANEL, FREE | {"form": "homogeneous"})
    mean = firm_values(estimator, point.fit)[0].mean()
    assert mean == pytest.approx(frame.true_elasticity.mean(), abs=0.04)
    assert diagnostics.UNIT_SUBSTITUTION in point.warnings
    assert np.isnan(estimator.extras(point.fit)["labour_productivity"]).all()


@pytest.mark.parametrize("wage_sd", [0.0, 0.3])
def test_without_a_materials_price_identification_is_weak(wage_sd):
    weak = fit(economy(3000, relative_wage_sd=wage_sd), PANEL, FREE)[1]
    assert weak.diagnostics["strength"] < 3
    assert diagnostics.NOT_IDENTIFIED in weak.warnings
    assert any("weak" in text for text in weak.warnings)
    assert not any("overidentify" in text for text in weak.warnings)


def test_with_a_materials_price_identification_is_strong():
    strong = fit(economy(3000, **PRICES), PANEL, FREE | {"form": "ces"})[1]
    assert strong.diagnostics["strength"] > 10
    assert strong.warnings == [diagnostics.PRICES_ASSUMED]


def test_solutions_are_listed_and_another_can_be_chosen():
    frame, model = economy(2000, substitution=1.6), KNOWN | {"form": "ces"}
    point = fit(frame, PANEL, model)[1]
    best, other = point.candidates
    assert point.status == "ok" and best["chosen"]
    assert other["substitution"] < 1 < best["substitution"] and other["p_value"] < 0.001
    near = {"capital": other["elasticity[capital]"]}
    terms = by_term(*fit(frame, PANEL, model | {"near": near}))
    assert terms["substitution"] == pytest.approx(other["substitution"])


def survey():
    """Entry, exit, gaps, prices, weights and a text control."""
    frame = economy(400, years=5, substitution=1.6, entry_exit=True, **PRICES)
    frame = frame.sample(frac=0.95, random_state=0)
    return frame.assign(weight=1 + frame.firm % 3 / 2, region=(frame.firm % 4).astype(str))


DRAWN = [FREE | {"form": form} for form in FORMS]
DRAWN += [KNOWN | {"controls": ["region"], "year_effects": True}, KNOWN | LOGIT | {"form": "ces"}]
NAMES = [*FORMS, "controls", "logit"]
WEIGHTED = PANEL | {"weight": "weight"}


@pytest.mark.parametrize("model", DRAWN, ids=NAMES)
def test_a_draw_equals_repeated_firms(model):
    check_draw_equals_repeated_firms(survey(), WEIGHTED, model)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("model", [DRAWN[0], DRAWN[3], DRAWN[5]], ids=lambda model: model["form"])
def test_a_device_equals_numpy(model, device):
    check_device_equals_numpy(survey(), WEIGHTED, model, device)


def test_a_survey_weight_counts_like_copies():
    frame, model = survey().assign(weight=lambda rows: 1 + rows.firm % 2), FREE | {"form": "ces"}
    copies = frame[frame.weight == 2].assign(firm=lambda rows: -rows.firm)
    np.testing.assert_allclose(
        fit(frame, WEIGHTED, model)[1].fit.estimates,
        fit(pd.concat([frame, copies], ignore_index=True), PANEL, model)[1].fit.estimates,
        atol=1e-8,
    )


@pytest.mark.parametrize("model", [DRAWN[0], DRAWN[3], DRAWN[5]], ids=lambda model: model["form"])
def test_a_draw_ignores_its_batch_and_a_singular_neighbour(model):
    estimator, point = fit(survey(), WEIGHTED, model)
    counts = firm_counts(estimator.cell.keys, 0, range(1, 7))
    counts[2] = 0
    with np.errstate(all="ignore"):
        together = estimator.refit(point, counts)
    assert together.ok.tolist() == [True, True, False, True, True, True]
    for draw in (0, 5):
        alone = estimator.refit(point, counts[[draw]]).estimates[0]
        np.testing.assert_allclose(together.estimates[draw], alone, atol=1e-9, rtol=0)


def test_units_and_row_order_do_not_matter():
    frame = survey()
    other = frame.assign(firm=-frame.firm, capital=frame.capital * 1e6, labour=frame.labour / 50)
    first, second = (fit(rows, WEIGHTED, FREE)[1].fit.estimates for rows in (frame, other))
    np.testing.assert_allclose(first, second, atol=1e-9, rtol=0)


def test_real_small_cells_get_a_status():
    frame = pd.read_stata(public_panel("ghana.dta"))
    panel = PANEL | {"revenue": "output"}
    model = KNOWN | {"output": "routput", "flexible": ["worker", "rmata"], "fixed": ["rcapn"]}
    model |= {"spending": {"worker": "wages", "rmata": "mata"}}
    estimator, point = fit(frame, panel, model)
    assert point.status in ("ok", "ambiguous")
    assert estimator.refit(point, firm_counts(estimator.cell.keys, 0, range(1, 11))).ok.sum() >= 9
    with pytest.raises(TooSmall, match="rows with a lag"):
        fit(frame[frame.secname == "Bakery"], panel, model)
    with pytest.raises(TooSmall, match="0 rows with a lag"):
        fit(frame[frame.year == frame.year.min()], panel, model)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fixed": []}, "one fixed input"),
        ({"spending": {}}, "spending has no column"),
        ({"grid": 500}, "logit"),
        ({"form": "ces", "technology_degree": 2}, "no technology_degree"),
        ({"exogenous_prices": True, "unit_values": False}, "needs prices"),
    ],
)
def test_settings_without_meaning_are_refused(change, message):
    with pytest.raises(JobError, match=message):
        make_cell(economy(300), PANEL, FREE | change)


def test_weighted_ranks_and_quantiles_are_those_of_repeated_rows():
    rng = np.random.default_rng(0)
    values, counts = rng.integers(0, 12, (3, 60)) * 1.0, rng.poisson(1, (3, 60))
    ranks, cuts = midranks(values, counts * 1.0), quantiles(values, counts * 1.0, 4)
    for draw in range(3):
        repeated = np.repeat(values[draw], counts[draw])
        expected = (rankdata(repeated) - 0.5) / len(repeated)
        np.testing.assert_allclose(np.repeat(ranks[draw], counts[draw]), expected)
        quartiles = np.quantile(repeated, [0.25, 0.5, 0.75], method="inverted_cdf")
        np.testing.assert_array_equal(cuts[draw], quartiles)


def test_the_logit_grid_finds_a_known_conditional_distribution():
    x, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    basis, weights = np.stack([x**0, x, x**2, x**3]), np.full((1, len(x)), 1 / len(x))
    odds = conditional_log_odds(x + np.exp(0.3 * x) * noise, basis, weights, 30)
    assert np.abs(logistic(odds[0]) - ndtr(noise)).mean() < 0.02

"""Year terms, the fitted shock, the checks on output and the screening of roots."""

import numpy as np
import pandas as pd
import pytest

from distmark.fitting.estimator import TooSmall
from distmark.simulate import simulate
from tests.support import markov_economies as own
from tests.support.cells import by_term, check_draw_equals_repeated_firms, fit, harmonic, markups
from tests.support.data import public_panel

EARLIER = {"year_effects": False, "correct_shock": True}
TRENDS = {"demand_growth": 0.02, "markup_growth": 0.011}
TRENDS |= {"productivity_growth": 0.02, "inflation": 0.02}


def case(name="trends", model=None, **options):
    economy = simulate(name, **{"firms": 400, "years": 8, "industries": 1} | options)
    (suited,) = economy.job["models"].values()
    return economy.frame, economy.job["panel"], suited | (model or {})


def says(point, words):
    return any(words in warning for warning in point.warnings)


def test_the_markups_trend_is_found_among_other_trends():
    errors = []
    for seed in range(6):
        rows = markups(*fit(*case(firms=1000, seed=seed, **TRENDS)))
        errors.append(harmonic(rows) - harmonic(rows, "true_markup"))
    assert np.abs(np.mean(errors, axis=0)).max() < 0.02
    rows = markups(*fit(*case(model=EARLIER, firms=1000, **TRENDS)))
    assert np.ptp(harmonic(rows) - harmonic(rows, "true_markup")) > 0.05


def test_year_blocks_equal_dense_least_squares():
    frame, panel, model = case("baseline", firms=120, entry_exit=True, quantity_error=0.1)
    rng = np.random.default_rng(0)
    frame["survey"] = rng.uniform(1, 3, len(frame))
    frame.loc[rng.random(len(frame)) < 0.2, "revenue"] = np.nan
    panel, model = panel | {"weight": "survey"}, model | {"degree": 1}
    estimator, point = fit(frame, panel, model)
    rows = estimator.cell.frame
    logs = np.log(rows[["materials", "labour", "capital"]]).assign(one=1.0).to_numpy()
    slopes = [logs * (rows[["year"]].to_numpy() == year) for year in rows["year"].unique()]
    root, y = np.sqrt(rows["survey"].to_numpy()), np.log(rows["output"].to_numpy())
    x = np.column_stack([*slopes, np.log(rows["materials_price"])])
    shock = y - x @ np.linalg.lstsq(x * root[:, None], y * root)[0]
    ratio = np.log(rows["revenue"] / rows["materials_cost"]).to_numpy()
    seen = np.isfinite(ratio)
    share = np.polyfit(shock[seen], ratio[seen], 1, w=root[seen])[0]
    assert by_term(estimator, point)["shock_share"] == pytest.approx(share, abs=1e-10)
    np.testing.assert_allclose(
        estimator.shock(point.fit, slice(None))[0], share * shock, atol=1e-10
    )
    check_draw_equals_repeated_firms(frame, panel, model)


def test_year_blocks_give_the_errors_of_the_same_terms_as_controls():
    frame, panel, model = case(firms=150, years=4, **TRENDS)
    terms = np.log(frame[["materials", "capital"]]).assign(one=1.0)
    dense = {f"{a}{y}": terms[a] * (frame.year == y) for a in terms for y in frame.year.unique()}
    settings = {"year_effects": False, "time_shifts": True, "controls": list(dense)}
    blocks, columns = (
        fit(frame, panel, model)[1],
        fit(frame.assign(**dense), panel, model | settings)[1],
    )
    np.testing.assert_allclose(blocks.fit.estimates, columns.fit.estimates, atol=1e-9)
    assert blocks.analytic_se == pytest.approx(columns.analytic_se)
    assert blocks.diagnostics["j_statistic"] == pytest.approx(columns.diagnostics["j_statistic"])


def test_colombia():
    frame = pd.read_csv(public_panel("colombia.csv")).eval("paid = share + RGO")
    panel = {
        "firm": "id",
        "year": "year",
        "revenue": "RGO",
        "logs": ["RGO", "RI", "L", "K", "paid"],
    }
    model = {"method": "fgt", "output": "RGO", "flexible": "RI", "fixed": ["L", "K"]}
    solved = fit(frame, panel, model | {"spending": {"RI": "paid"}, "correct_shock": True})
    assert solved[1].fit.estimates[0, :3] == pytest.approx([0.884165, 0.098273, 0.017563], abs=1e-6)
    series = harmonic(markups(*solved))
    assert series.iloc[-1] - series.iloc[0] == pytest.approx(0.001, abs=0.0006)


@pytest.mark.parametrize(
    ("trend", "fires"),
    [({}, False), ({"demand_growth": 0.02}, True), ({"markup_growth": 0.02}, True)],
)
def test_the_guard_fires_where_year_terms_are_needed(trend, fires):
    for seed in range(4):
        point = fit(*case(model=EARLIER, firms=800, seed=seed, **trend))[1]
        assert says(point, "Set year_effects = true") == fires


@pytest.mark.parametrize("method", ["fgt", "dynamic-panel"])
def test_common_growth_asks_for_time_shifts(method):
    for growth in (0.0, 0.03):
        for seed in range(3):
            model = {"year_effects": False, "method": method, "returns_to_scale": 1.0}
            frame, panel, suited = case(firms=2000, seed=seed, productivity_growth=growth)
            suited = {key: suited[key] for key in ("output", "flexible", "fixed", "spending")}
            point = fit(frame, panel, suited | model)[1]
            assert says(point, "Set time_shifts = true") == bool(growth)
            assert not says(point, "year_effects")


def test_the_guard_names_the_slopes_where_only_they_are_off():
    point = fit(*case(model={"year_slopes": False}, firms=1500, markup_growth=0.03))[1]
    assert says(point, "Set year_slopes = true")


@pytest.mark.parametrize(
    ("firms", "years", "expected"),
    [(12, 10, (True, True, 3)), (10, 6, (True, False, 3)), (10, 3, (True, False, 2))],
)
def test_a_small_cell_gives_up_slopes_and_then_degrees(firms, years, expected):
    estimator, point = fit(*case(firms=firms, years=years))
    spec = estimator.spec
    assert (spec.year_effects, spec.year_slopes, spec.degree) == expected
    assert says(point, "simplified") != spec.year_slopes


def test_only_a_default_is_given_up_and_year_intercepts_go_last():
    small = {"firms": 10, "years": 3}
    assert not fit(*case(model={"degree": 3}, **small))[0].spec.year_effects
    with pytest.raises(TooSmall):
        fit(*case(model={"year_slopes": True, "degree": 3}, **small))
    with pytest.raises(TooSmall):  # As it is without year terms.
        fit(*case(firms=10, years=2))


def test_time_shifts_are_given_up_where_few_rows_have_lags():
    frame, panel, model = case(firms=60, years=8)
    first = frame.firm.unique()[:3]
    frame["firm"] = frame.firm.where(frame.firm.isin(first), 1000 + frame.index)
    spec = fit(frame, panel, model)[0].spec
    assert spec.year_slopes
    assert not spec.time_shifts


def test_a_default_does_not_absorb_what_varies_only_by_year():
    frame = own.ces_demand(300, 0)
    model = own.MODEL | {"method": "klette-griliches", "industry_output": "q", "proxy": "price"}
    estimator, point = fit(
        frame, own.PANEL, model | {"spending": {"v": "v"}, "instruments": "price"}
    )
    assert by_term(estimator, point)["inverse_sigma"] == pytest.approx(0.25, abs=0.03)
    assert estimator.spec.year_slopes

    frame, panel, model = case()
    frame["oil"] = np.sin(frame.year)
    estimator, point = fit(frame, panel, model | {"instruments": "lag(oil)"})
    assert not estimator.spec.time_shifts
    assert says(point, "varies only by year")
    estimator, point = fit(frame, panel, model | {"instruments": "oil", "time_shifts": True})
    assert says(point, "Set time_shifts = false")
    np.testing.assert_allclose(point.fit.estimates, fit(frame, panel, model)[1].fit.estimates)


def test_error_in_quantity_stays_out_of_the_markup():
    solved = fit(*case(firms=3000, quantity_error=0.3, shock_sd=0.0))
    rows = markups(*solved)
    assert by_term(*solved)["shock_share"] == pytest.approx(0, abs=0.01)
    assert harmonic(rows).mean() == pytest.approx(1.3, rel=0.03)
    assert np.log(rows["markup"]).std() < 0.01
    assert by_term(*fit(*case()))["shock_share"] == pytest.approx(1, abs=0.02)


def test_kmts_constant_is_the_mean_of_the_exponentiated_shock():
    frame, panel, model = case("revenue-only", firms=300, shock_sd=0.3)
    plain, scaled = (
        markups(*fit(frame, panel, model | {"shock_constant": on})) for on in (False, True)
    )
    np.testing.assert_allclose(scaled["markup"] / plain["markup"], np.exp(0.3**2 / 2), rtol=0.01)
    check_draw_equals_repeated_firms(frame, panel, model | {"shock_constant": True})


@pytest.mark.parametrize("spread", [0.0, 0.004, 0.03])
def test_deflated_sales_are_noticed_unless_the_job_says_otherwise(spread):
    frame, panel, model = case(firms=200, years=4)
    assert not says(fit(frame, panel, model)[1], "revenue elasticities")
    assert says(fit(frame, panel, model | {"output_is": "revenue"})[1], "revenue elasticities")
    frame["output"] = frame.revenue * np.random.default_rng(0).lognormal(0, spread, len(frame))
    assert says(fit(frame, panel, model)[1], "revenue elasticities")
    assert not says(fit(frame, panel, model | {"output_is": "quantity"})[1], "revenue elasticities")


def test_spare_lags_mend_the_choice_of_root_and_move_no_root():
    model, wrong = own.MODEL | {"method": "acf", "proxy": "price"}, np.zeros(2)
    for seed in range(20):
        frame = own.little_capital(500, seed)
        points = [fit(frame, own.PANEL, model | {"screen_roots": on})[1] for on in (False, True)]
        wrong += [point.fit.estimates[0, 0] > 1 for point in points]
        before, after = ({row["v"] for row in p.candidates if row["solves"]} for p in points)
        assert before == after
    assert wrong[1] <= min(2, wrong[0] / 2)


def test_the_spurious_root_is_no_rival():
    points = [fit(*case("baseline", firms=300, seed=seed))[1] for seed in range(10)]
    assert any(sum(row["admissible"] for row in point.candidates) > 1 for point in points)
    assert {point.status for point in points} == {"ok"}


def test_no_warning_advises_what_the_model_has():
    for seed in range(8):
        point = fit(*case(firms=10, years=4, seed=seed))[1]
        assert says(point, "weak") or point.diagnostics["strength"] > 10
        assert not says(point, "overidentify")
        assert not says(point, "returns_to_scale")

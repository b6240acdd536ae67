"""Each trend moves what it should, and the census is as ragged as it claims."""

import numpy as np
import pandas as pd
import pytest

from distmark.simulate import ECONOMIES, configure, simulate

SMALL = {"firms": 60, "years": 5, "industries": 2}
every_economy = pytest.mark.parametrize("name", ECONOMIES)


def change(name, **options):
    """The change in each log column that the options bring, and each row's years since 2001."""
    plain, moved = simulate(name, **SMALL).frame, simulate(name, **SMALL, **options).frame
    positive = [c for c in plain.select_dtypes(float) if (plain[c] > 0).all()]
    return np.log(moved[positive] / plain[positive]), plain["year"] - 2001


@every_economy
def test_inflation_moves_nominal_values_alone(name):
    moved, elapsed = change(name, inflation=0.02)
    for column in ("revenue", "materials_cost", "materials_price"):
        np.testing.assert_allclose(moved[column], 0.02 * elapsed, atol=1e-12)
    assert (moved[["materials", "capital", "true_markup"]] == 0).all(axis=None)


@every_economy
@pytest.mark.parametrize("option", ["demand_growth", "productivity_growth"])
def test_firms_answer_growth_by_buying_more(name, option):
    moved, elapsed = change(name, **{option: 0.02})
    by_year = moved["materials"].groupby(elapsed).mean()
    assert (by_year.diff().dropna() > 0).all()


def test_an_error_in_quantity_is_not_in_revenue():
    moved, _ = change("trends", quantity_error=0.3)
    assert moved["output"].std() == pytest.approx(0.3, rel=0.1)
    np.testing.assert_allclose(moved["price"], -moved["output"], atol=1e-12)
    assert (moved[["revenue", "materials", "true_markup"]] == 0).all(axis=None)


def test_the_trending_economy_follows_its_technology_and_its_demand():
    economy = simulate("trends", firms=50, demand_growth=0.02, markup_growth=0.011, shock_sd=0)
    frame = economy.frame
    logs = np.log(frame[["revenue", "output", "materials", "capital"]])
    made = 0.7 * logs["materials"] + 0.3 * logs["capital"] + frame["true_productivity"]
    np.testing.assert_allclose(logs["output"], made, atol=1e-12)
    demand = logs["revenue"] - logs["output"] / frame["true_markup"]
    np.testing.assert_allclose(demand - demand[0], 0.02 * (frame["year"] - 2001), atol=1e-12)
    np.testing.assert_allclose(economy.harmonic(), 1.3 * np.exp(0.011 * np.arange(12)))


def test_the_census_is_ragged_and_some_small_industries_are_large_in_sales():
    industries = simulate("census", years=2).frame.groupby("industry")
    firms, sales = industries["firm"].nunique(), industries["revenue"].sum()
    assert (len(firms), firms.min(), firms.max()) == (40, 5, 1500)
    assert (firms.groupby(firms.index.str[:2]).size() == 5).all()
    assert sales[firms < 20].sum() / sales.sum() > 0.2


def test_the_census_elasticities_vary_within_and_between_groups_as_asked():
    design = configure("census", industries=900, group_size=10)
    values = pd.Series({design.code(n): design.elasticities(n)["materials"] for n in range(900)})
    groups = values.groupby(values.index.str[:2])
    assert groups.var().mean() ** 0.5 == pytest.approx(0.03, rel=0.1)
    assert groups.mean().std() == pytest.approx(0.06, rel=0.2)


def test_monopolists_draw_their_elasticities_for_each_seed_unless_told_not_to():
    def drawn(**options):
        designs = (
            configure("monopolists", elasticity_range=0.1, seed=n, **options) for n in range(400)
        )
        return pd.DataFrame([design.parameters(3) for design in designs])

    theta, gamma, eta = (values for _, values in drawn().items())
    assert (theta + gamma).mean() == pytest.approx(1, abs=0.01)
    assert (theta.min(), theta.max()) == pytest.approx((0.7785, 0.9515), abs=0.005)
    assert eta.nunique() == 1
    assert len(drawn(fixed_elasticities=True).drop_duplicates()) == 1

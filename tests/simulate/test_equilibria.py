"""Each economy against its primitives, written out again here in levels.

The simulators solve first-order conditions in logs. These tests instead take technology and
demand as the docs state them, and ask whether any firm would gain by buying more or less.
"""

import numpy as np
import pytest

from distmark.simulate import configure, simulate

STEP = 1e-5


def elasticity_of(function, at):
    return np.log(function(at * np.exp(STEP)) / function(at * np.exp(-STEP))) / (2 * STEP)


def planned(frame, column):
    return frame[column] * np.exp(-frame["true_shock"])


def assert_best_choice(frame, name, produce, revenue):
    """`produce(input)` gives the panel's output, and the input maximises `revenue(output)` - cost.

    Returns the input's elasticity. The markup is checked as price over marginal cost.
    """
    chosen, cost = frame[name], frame[f"{name}_cost"]
    np.testing.assert_allclose(produce(chosen), planned(frame, "output"))
    np.testing.assert_allclose(revenue(produce(chosen)), planned(frame, "revenue"))

    def profit(scale):
        return revenue(produce(scale * chosen)) - scale * cost

    for scale in (0.5, 0.999, 1.001, 2):
        assert (profit(scale) < profit(1)).all()
    elasticity = elasticity_of(produce, chosen)
    marginal_cost = cost / (elasticity * produce(chosen))
    np.testing.assert_allclose(frame["true_markup"], frame["price"] / marginal_cost, rtol=1e-6)
    return elasticity


def captive_revenue(frame):
    """Revenue as a function of output. All firms must share one curve of marginal revenue."""
    level = frame["price"] / frame["true_markup"] * planned(frame, "output") ** (1 / 6)
    np.testing.assert_allclose(level, level.iloc[0])
    captive = planned(frame, "revenue") - 1.2 * level * planned(frame, "output") ** (5 / 6)
    assert (captive > 0).all()
    return lambda output: captive + 1.2 * level * output ** (5 / 6)


@pytest.mark.parametrize("labour", ["fixed", "flexible", "absent"])
@pytest.mark.parametrize("curvature", [0, 0.03])
def test_baseline_firms_maximise_profit(labour, curvature):
    design = configure(
        "baseline", firms=60, labour=labour, curvature=curvature, returns_to_scale=0.9
    )
    frame, beta = design.frame(1), design.technology(1)
    assert beta.materials + beta.labour + beta.capital == pytest.approx(0.9)
    staff, capital = frame.get("labour", 1.0), frame["capital"]

    def produce(materials=frame["materials"], staff=staff):
        plain = materials**beta.materials * staff**beta.labour * capital**beta.capital
        bend = curvature / 2 * np.log(materials / capital) ** 2
        return plain * np.exp(frame["true_productivity"] - bend)

    revenue = captive_revenue(frame)
    elasticity = assert_best_choice(frame, "materials", produce, revenue)
    if labour == "flexible":
        elasticity += assert_best_choice(frame, "labour", lambda x: produce(staff=x), revenue)
    np.testing.assert_allclose(frame["true_elasticity"], elasticity, rtol=1e-6)


def test_baseline_productivity_bends_and_fixed_inputs_do_not_foresee_it():
    frame = simulate("baseline", firms=8000, industries=1, bend=0.2, entry_exit=True).frame
    frame["last"] = frame.groupby("firm")["true_productivity"].shift()
    frame = frame.dropna()
    known = np.log(frame[["capital", "labour", "materials_price"]])
    terms = np.column_stack([frame["last"] ** 2, frame["last"], known, np.ones(len(frame))])
    fit = np.linalg.lstsq(terms, frame["true_productivity"])[0]
    assert fit[0] == pytest.approx(0.2, abs=0.05)
    np.testing.assert_allclose(fit[1:], [0.7, 0, 0, 0, 0], atol=0.01)


def test_baseline_markups_drift():
    means = simulate("baseline", drift=0.05).frame.groupby("year")["true_markup"].mean()
    assert means.iloc[-1] > means.iloc[0] + 0.05


def test_monopolists_maximise_profit():
    design = configure("monopolists", input_price_range=0.5, elasticity_range=0.1)
    frame, (theta, gamma, eta) = design.frame(3), design.parameters(3)
    given = np.exp(frame["true_productivity"]) * frame["capital"] ** gamma
    assert_best_choice(frame, "materials", lambda v: given * v**theta, lambda q: q ** (1 + eta))
    assert frame["materials_price"].between(0.5, 1.5).all()
    assert (frame.groupby("firm")["materials_price"].nunique() == 1).all()


def test_monopolists_invest_until_capital_is_expected_to_earn_its_user_cost():
    design = configure("monopolists", firms=20_000, input_price_range=0.5)
    frame, (_, gamma, eta) = design.frame(0), design.parameters(0)
    product = (1 + eta) * gamma * planned(frame, "revenue") / frame["capital"]
    for _, rows in product.groupby(frame["capital"] > frame["capital"].median()):
        assert 0.96 * (rows.mean() + 0.9) == pytest.approx(1, abs=0.001)


@pytest.mark.parametrize(("inner", "outer"), [(0.5, None), (0.5, 1.5), (2, 0.7), (1, 1)])
def test_labour_augmenting_firms_maximise_profit(inner, outer):
    design = configure(
        "labour-augmenting",
        firms=60,
        substitution=inner,
        capital_substitution=outer,
        returns_to_scale=0.9,
        input_price_sd=0.2,
        relative_wage_sd=0.2,
    )
    frame, (labour_weight, bundle_weight) = design.frame(0), design.weights(0)

    def mean(x, y, weight, substitution):
        if substitution == 1:
            return x**weight * y ** (1 - weight)
        power = 1 - 1 / substitution
        return (weight * x**power + (1 - weight) * y**power) ** (1 / power)

    def produce(materials=frame["materials"], labour=frame["labour"], capital=frame["capital"]):
        effective = labour * np.exp(frame["true_labour_productivity"])
        bundle = mean(effective, materials, labour_weight, inner)
        core = mean(bundle, capital, bundle_weight, outer or inner)
        return core**0.9 * np.exp(frame["true_productivity"])

    revenue = captive_revenue(frame)
    materials = assert_best_choice(frame, "materials", produce, revenue)
    labour = assert_best_choice(frame, "labour", lambda x: produce(labour=x), revenue)
    capital = elasticity_of(lambda x: produce(capital=x), frame["capital"])
    np.testing.assert_allclose(frame["true_elasticity"], materials + labour, rtol=1e-6)
    np.testing.assert_allclose(frame["true_labour_elasticity"], labour, rtol=1e-6)
    np.testing.assert_allclose(frame["true_capital_elasticity"], capital, atol=1e-8)


@pytest.mark.parametrize("firms", [5, 43])
@pytest.mark.parametrize(
    ("alpha", "gamma", "sigma", "epsilon"), [(0.4, 0.8, 1.1, 10), (0.7, 1.1, 1.7, 7)]
)
def test_no_oligopolist_gains_by_changing_output_alone(firms, alpha, gamma, sigma, epsilon):
    frame = simulate(
        "oligopoly",
        firms=firms,
        materials_weight=alpha,
        returns_to_scale=gamma,
        across_markets=sigma,
        within_markets=epsilon,
    ).frame
    markets = [frame["year"], frame["market"]]
    own, power = planned(frame, "output"), (epsilon - 1) / epsilon
    rivals = (own**power).groupby(markets).transform("sum") - own**power

    # Equations 10 to 12 of the paper: every market of a year must imply the same demand.
    index = (frame["price"] ** (1 - epsilon)).groupby(markets).transform("sum")
    demand = (rivals + own**power) ** (1 / power) * index ** (sigma / (1 - epsilon))
    np.testing.assert_allclose(demand, demand.groupby(frame["year"]).transform("first"))

    def revenue(output):
        market = (rivals + output**power) ** (1 / power)
        return output * (demand / market) ** (1 / sigma) * (output / market) ** (-1 / epsilon)

    def produce(materials):
        v, k = np.log(materials), np.log(frame["capital"])
        bend = alpha * (1 - alpha) / 2 * (0.1 / 1.1) * (v - k) ** 2
        return np.exp(frame["true_productivity"] + gamma * (alpha * v + (1 - alpha) * k + bend))

    elasticity = assert_best_choice(frame, "materials", produce, revenue)
    np.testing.assert_allclose(frame["true_elasticity"], elasticity, rtol=1e-6)
    sales = planned(frame, "revenue")
    np.testing.assert_allclose(
        frame["market_share"], sales / sales.groupby(markets).transform("sum")
    )


def test_oligopoly_markups_have_the_distribution_of_the_papers_table_5():
    frame = simulate("oligopoly").frame
    markup = np.log(frame["true_markup"])
    assert markup.median() == pytest.approx(0.213, abs=0.002)
    assert markup.std() == pytest.approx(0.065, abs=0.003)
    assert np.average(markup, weights=frame["revenue"]) == pytest.approx(0.258, abs=0.005)


def test_firms_with_demand_shocks_maximise_profit():
    frame = simulate("demand-shocks", firms=100).frame
    steepness = frame["true_markup"] / (frame["true_markup"] - 1)
    given = np.exp(frame["true_productivity"]) * frame["capital"] ** 0.3

    def revenue(output):
        return output * 1.3 / 0.7 * (output / np.exp(frame["true_demand"])) ** (-1 / steepness)

    assert_best_choice(frame, "materials", lambda m: given * m**0.7, revenue)


def test_dynamism_signals_demand_and_markups():
    frame = simulate("demand-shocks", response=0.5).frame
    states = frame.groupby("dynamism")
    np.testing.assert_allclose(states.size() / len(frame), 1 / 3, atol=0.02)
    assert (states[["true_demand", "true_markup"]].mean().diff().dropna() > 0).all(axis=None)


def test_revenue_only_firms_meet_both_of_the_papers_assumptions():
    frame = simulate("revenue-only", firms=100, firm_effect_range=0.2, drift=0.01).frame
    assert not {"output", "price"} & set(frame)
    inputs = frame["materials"] ** 0.7 * frame["capital"] ** 0.3
    np.testing.assert_allclose(
        planned(frame, "revenue"), inputs * np.exp(frame["true_productivity"])
    )
    rest = np.log(frame["true_markup"]) - 0.6 * frame["market_share"] - 0.01 * frame["year"]
    firms = rest.groupby(frame["firm"])
    assert firms.std().max() < 1e-9
    assert np.ptp(firms.mean()) == pytest.approx(0.2, abs=0.02)

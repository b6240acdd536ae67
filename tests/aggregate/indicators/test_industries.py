import numpy as np
import pandas as pd
import pytest
from pytest import approx

import distmark
from tests.support.aggregate import MODEL, finished, markups, panel


def values(result, year, industry=None, model=None):
    rows = result.pick("indicators", industry, model=model, year=year)
    return dict(zip(rows["statistic"], rows["value"], strict=True))


def firms(**columns):
    defaults = {"industry": "x", "a": 0.5, "weight": 1.0}
    frame = pd.DataFrame(defaults | columns).astype({"revenue": float})
    return frame if "spent" in frame else frame.assign(spent=frame["revenue"] / 3)


@pytest.mark.parametrize("partitions", [1, 3])
def test_concentration_is_that_of_all_firms_with_revenue_repeated_by_their_weights(partitions):
    frame = panel(firms=90, years=3)
    frame["weight"] = frame["weight"].round()
    frame["q"] = np.where(frame.index % 3, 1.0, np.nan)  # The model cannot use these rows.
    frame.loc[::11, "revenue"] = np.nan
    result = finished(frame, partitions=partitions, status={("i1", 2001): "failed"})

    rows = frame.dropna(subset="revenue")
    rows = rows.loc[rows.index.repeat(rows["weight"])]
    by = rows.groupby(["year", "industry"])["revenue"]
    expected = pd.DataFrame(
        {
            "hhi": by.apply(lambda sales: ((sales / sales.sum()) ** 2).sum()),
            "cr4": by.apply(lambda sales: sales.nlargest(4).sum() / sales.sum()),
            "cr20": by.apply(lambda sales: sales.nlargest(20).sum() / sales.sum()),
        }
    )
    for (year, industry), row in expected.iterrows():
        found = values(result, year, industry)
        assert {name: found[name] for name in row.index} == approx(row.to_dict(), abs=1e-12)
    economy = expected.mul(by.sum(), axis=0).loc[2001].sum() / by.sum()[2001].sum()
    found = values(result, 2001)
    assert {name: found[name] for name in economy.index} == approx(economy.to_dict(), abs=1e-12)


def test_entry_and_exit_leave_out_gaps_switchers_and_the_panels_ends():
    frame = firms(
        firm=[*"AAA", *"BB", *"CC", *"DD", *"EEE"],
        year=[1, 2, 3, 1, 2, 2, 3, 1, 3, 1, 2, 3],
        revenue=[9, 50, 9, 9, 10, 20, 9, 9, 9, 9, 10, 9],
        weight=[1, 1, 1, 2, 2, 1, 1, 1, 1, 1, 1, 1],
        industry=[*"xxxxxxxxx", *"yxx"],
    )
    result = finished(frame)
    moves = {"entry_rate": 1 / 5, "entry_share": 0.2, "exit_rate": 2 / 5, "exit_share": 0.2}
    assert {name: values(result, 2)[name] for name in moves} == approx(moves)
    assert values(result, 1)["exit_rate"] == values(result, 3)["entry_rate"] == 0
    assert "entry_rate" not in values(result, 1) and "exit_rate" not in values(result, 3)


def test_persistence_follows_the_top_decile():
    frame = firms(firm=np.tile(range(20), 6), year=np.repeat(range(6), 20), revenue=1)
    frame["revenue"] += frame["firm"]
    frame.loc[(frame["firm"] == 0) & (frame["year"] > 0), "revenue"] = 99  # It displaces firm 18.
    frame["spent"] = frame["revenue"] / (30 - frame["firm"])  # Firms 0 and 1 have the top markups.
    result = finished(frame[(frame["firm"] != 19) | (frame["year"] < 5)])
    assert [values(result, year)["sales_persistence_1"] for year in (1, 2, 5)] == [0.5, 1, 0.5]
    assert values(result, 5)["sales_persistence_5"] == 0
    assert values(result, 4, model="a")["markup_persistence_1"] == 1
    assert "sales_persistence_5" not in values(result, 4)


TWO_INPUTS = MODEL | {"flexible": ["v", "l"], "fixed": "k", "spending": {"v": "spent", "l": "paid"}}


def test_profit_rates_and_markdowns_of_three_firms():
    frame = firms(firm=[1, 2, 3], year=1, revenue=[100, 100, 200], spent=[50.0, 25, 50], a=0.75)
    frame = frame.assign(paid=[6.25, 12.5, 25], rent=[3.75, 2.5, 25], l=1.0, k=1.0)
    frame = frame.assign(**{"a[v]": 0.5, "a[l]": 0.25, "a[k]": 0.15})
    costs = {"costs": ["spent", "paid", "rent"]}
    result = finished(frame, models={"a": TWO_INPUTS}, aggregates=costs)
    assert values(result, 1)["accounting_profit_rate"] == approx(1 - 200 / 400)
    # Markups are 4/3, 2 and 2 from both inputs; 1, 2 and 2 from v; 4, 2 and 2 from l.
    assert values(result, 1, model="a") == approx(
        {
            "profit_rate": 1 - 0.9 * (75 + 50 + 100) / 400,
            "markdown[l/v]": (6.25 * 4 + 12.5 + 25) / 43.75,
            "markdown[v/l]": (50 / 4 + 25 + 50) / 125,
            "raval_correlation[l/v]": -1,
        }
    )


def test_a_run_without_costs_has_no_accounting_rate_and_one_without_indicators_none():
    frame = panel(years=2)
    found = values(finished(frame), 2000, model="a")["profit_rate"]
    rows = frame[frame["year"] == 2000]
    sales = rows["weight"] * rows["revenue"]
    assert found == approx(1 - np.average(rows["a"] / markups(rows), weights=sales))
    assert "accounting_profit_rate" not in set(finished(frame)["indicators"]["statistic"])
    assert finished(frame, aggregates={"indicators": False})["indicators"].empty


ROLES = {"firm": "firm", "year": "year", "industry": "industry", "revenue": "revenue"}
SHARES = ROLES | {"method": "cost-share", "output": "q", "flexible": ["v", "l"], "fixed": "k"}
SHARES |= {"spending": {"v": "spent", "l": "paid", "k": "rent"}, "engine": "inline"}
SHARES |= {"prepare": {"min_firms": 2}}


def priced_panel():
    frame = panel(firms=40, years=4, industries=2).drop(columns="weight")
    random = np.random.default_rng(1).uniform(0.1, 0.3, (6, len(frame))) * frame["revenue"].values
    return frame.assign(**dict(zip(("paid", "rent", "q", "v", "l", "k"), random, strict=True)))


def test_a_draw_is_a_panel_of_repeated_firms():
    frame = priced_panel()
    counts = finished(frame.assign(q=1.0), draws=2).counts
    found, repeated = distmark.estimate(frame, **SHARES, draws=2).indicators, []
    keys = ["model", "industry", "year", "statistic"]
    found = found[found["industry"].notna() | ~found["statistic"].str.startswith("raval")]
    drawn = found.dropna(subset="se")
    for draw in (1, 2):
        rows = frame.loc[frame.index.repeat(counts.loc[frame["firm"], draw].astype(int))]
        rows = rows.assign(firm=rows["firm"] * 100 + rows.groupby(["firm", "year"]).cumcount())
        again = distmark.estimate(rows, **SHARES).indicators
        repeated.append(drawn[keys].merge(again, "left", on=keys)["value"])
    np.testing.assert_allclose(drawn["lower"], np.minimum(*repeated), atol=1e-10)
    np.testing.assert_allclose(drawn["upper"], np.maximum(*repeated), atol=1e-10)
    assert set(drawn["statistic"]) == {
        *("entry_rate", "entry_share", "exit_rate", "exit_share", "accounting_profit_rate"),
        *("profit_rate", "markdown[v/l]", "markdown[l/v]", "raval_correlation[l/v]"),
    }


def test_productivity_and_the_dispersion_of_marginal_products_of_two_firms():
    """Cost shares are a half each, so log productivity is 0 and 2, and then 1 and 2."""
    frame = firms(firm=[1, 2, 1, 2], year=[1, 1, 2, 2], revenue=[10, 30, 20, 20], spent=5.0)
    frame = frame.assign(rent=5.0, v=[10.0, 30, 20, 20], k=[10, 30 / np.e**2, 20, 20])
    frame["q"] = np.sqrt(frame["v"] * frame["k"]) * np.exp([0, 2, 1, 2])
    model = SHARES | {"flexible": "v", "spending": {"v": "spent", "k": "rent"}}
    table = distmark.estimate(frame, **model).indicators.query("industry.isna()")
    found = table.pivot(index="statistic", columns="year", values="value").T.to_dict("list")
    assert found["productivity"] == approx([1.5, 1.5])
    assert found["productivity_mean"] == approx([1, 1.5])
    assert found["productivity_covariance"] == approx([0.5, 0])
    assert found["productivity_growth"][1] == approx(0)
    assert found["mrp_sd[v]"] == approx([0, 0]) and found["mrp_sd[k]"] == approx([1, 0])


def test_neither_a_new_window_nor_a_shift_between_industries_is_productivity_growth():
    """Inputs stand still and output grows by 2%, while cost shares and industries' sales drift."""
    frame = panel(firms=24, years=6, industries=2, churn=False)
    age, second = frame["year"] - 2000, frame["industry"] == "i1"
    frame["q"] = np.exp(0.02 * age + 9 * second) * (1 + frame["firm"] % 7)
    frame.loc[age == 3, "q"] = np.nan
    frame["revenue"] = (100 + frame["firm"]) * 1.5 ** (age * second)
    frame = frame.assign(spent=frame["revenue"] * (0.3 + 0.05 * age), paid=20.0, rent=10.0)
    results = distmark.estimate(frame.assign(v=1e6, l=10.0, k=3.0), **SHARES, width=3)
    assert results.markups.groupby("year")["productivity"].mean().diff().min() < -0.1
    table = results.indicators.query("statistic == 'productivity'")
    for _, series in table.groupby("industry", dropna=False):
        assert np.diff(series["value"]) == approx([0.02, 0.02, 0.04, 0.02])

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from tests.support.aggregate import finished, markups, panel


@pytest.fixture(scope="module")
def frame():
    frame = panel(firms=150, years=2, churn=False)
    frame["weight"] = frame["weight"].round()
    frame["sales"] = np.where(frame["firm"] % 7, frame["firm"] % 2, np.nan)
    return frame


@pytest.fixture(scope="module")
def result(frame):
    return finished(frame, aggregates={"by": ["region", "sales"], "percentiles": [2.5, 50, 90]})


@pytest.fixture(params=[None, "i2"])
def industry(request):
    return request.param


@pytest.fixture
def rows(frame, industry):
    """One year's firms, each repeated as often as its survey weight says."""
    rows = frame[(frame["year"] == 2001) & (frame["industry"].eq(industry) | (industry is None))]
    return rows.assign(markup=markups).loc[rows.index.repeat(rows["weight"].astype(int))]


def test_percentiles_and_moments(result, rows, industry):
    table = result.pick("distribution", industry, year=2001).set_index(["weighting", "statistic"])
    markup = rows["markup"].to_numpy()
    for weighting, weights in (("firms", None), ("sales", rows["revenue"])):
        percents = [2.5, 10, 25, 50, 75, 90]
        p = np.percentile(markup, percents, weights=weights, method="inverted_cdf")
        expected = {"p2.5": p[0], "p50": p[3], "iqr": p[4] - p[2], "p90_p10": p[5] / p[1]}
        expected["sd"] = np.sqrt(np.cov(markup, aweights=weights, ddof=0))
        assert table.loc[weighting, "value"][list(expected)].to_dict() == approx(expected)
    assert table.loc[("firms", "skewness"), "value"] == approx(stats.skew(markup))
    assert table.loc[("firms", "log_skewness"), "value"] == approx(stats.skew(np.log(markup)))


def test_size_deciles(result, rows, industry):
    table = result.pick("size_deciles", industry, year=2001)
    found = table.pivot(index="decile", columns="statistic", values="value")
    below = rows["revenue"].rank(method="min").to_numpy() - 1
    deciles = rows.assign(cost=rows["revenue"] / rows["markup"]).groupby(10 * below // len(rows))
    revenue = deciles["revenue"].sum()
    assert list(found["mean"]) == approx(list(deciles["markup"].mean()))
    assert list(found["elasticity[v]"]) == approx(list(deciles["a"].mean()))
    assert list(found["harmonic"]) == approx(list(revenue / deciles["cost"].sum()))
    assert list(found["sales_share"]) == approx(list(revenue / revenue.sum()))


def test_a_column_called_like_a_result_is_the_panels_own(frame):
    result = finished(frame.assign(status=frame["region"]), draws=5, aggregates={"by": "status"})
    assert set(result["groups"]["group"]) == {"north", "south"}
    assert result["groups"]["se"].notna().all()


def test_groups(result, rows, industry):
    table = result.pick("groups", industry, year=2001, by="sales", statistic="cost_weighted")
    assert list(table["group"]) == ["0", "1", "(missing)"]
    groups = [group for _, group in rows.groupby("sales", dropna=False)]
    assert list(table["value"]) == approx([np.average(g.markup, weights=g.spent) for g in groups])
    assert list(table["firms"]) == [group["firm"].nunique() for group in groups]
    assert table["coverage"].sum() == approx(1)

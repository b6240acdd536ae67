import pytest
from pytest import approx

from tests.support.aggregate import finished, markups, panel


def harmonic(rows):
    sales = rows["revenue"] * rows["weight"]
    return sales.sum() / (sales / markups(rows)).sum()


@pytest.fixture
def frame():
    frame = panel(firms=240, years=3, industries=8, churn=False)
    return frame.assign(spent=frame["spent"] / frame["revenue"], revenue=1.0)


def said(result):
    return [warning for warning in result.warnings if "sets the harmonic" in warning]


def test_one_firm_with_a_markup_near_zero_is_named_with_the_figure_without_it(frame):
    odd = (frame["firm"] == 11) & (frame["year"] == 2001)
    frame.loc[odd, "a"] = 1e-3
    result, year = finished(frame), frame["year"] == 2001
    row = result["influence"].query("year == 2001 and unit == 'firm'").iloc[0]
    assert row["value"] == approx(harmonic(frame[year]))
    assert row["without"] == approx(harmonic(frame[year & ~odd]))
    (warning,) = said(result)
    assert "in 2001 one firm of industry i3" in warning
    assert f"{row['without']:.3f} without that firm" in warning


def test_one_industry_is_named_although_none_of_its_firms_stands_out(frame):
    frame.loc[(frame["industry"] == "i5") & (frame["year"] > 2000), "a"] /= 4
    (warning,) = said(finished(frame))
    year = int(warning.split()[3])
    without = harmonic(frame[(frame["year"] == year) & (frame["industry"] != "i5")])
    assert "industry i5" in warning
    assert f"{without:.3f} without that industry" in warning
    assert f"holds in {2001 + 2002 - year}" in warning


def test_half_of_the_economy_may_move_the_figure(frame):
    frame["industry"] = (frame["firm"] % 2).astype(str)
    frame.loc[frame["industry"] == "1", "a"] *= 1.4
    assert not said(finished(frame))

"""Which rows are published, on panels built to leak."""

import numpy as np
import pandas as pd
import pytest

from distmark.errors import DataError
from tests.support.aggregate import MODEL, markups
from tests.support.export import panel, places, published, run


def reasons(tables, part="all"):
    decisions = tables["decisions"]
    withheld = decisions[(decisions["part"] == part) & (decisions["decision"] != "published")]
    return places(withheld, "industry", "decision", "reason")


def shown_anywhere(tables):
    return set().union(*(places(t, "industry") for n, t in tables.items() if n != "decisions"))


@pytest.fixture(scope="module")
def thin(tmp_path_factory):
    return run(panel(large=60, middle=30, small=15, thin=4), tmp_path_factory.mktemp("thin"))


def test_a_thin_cell_is_withheld_and_so_is_the_smallest_that_would_reveal_it(thin):
    tables = published(thin)
    assert shown_anywhere(tables) == {"economy", "large", "middle"}
    assert reasons(tables) == {
        ("thin", "primary", "min_firms"),
        ("small", "secondary", "reveals a withheld cell"),
    }
    # Either would be a further equation in the two withheld industries.
    economy = tables["decompositions"][tables["decompositions"]["industry"].isna()]
    assert set(economy["method"]) == {"dleu", "melitz_polanec", "olley_pakes"}


def test_another_policy_needs_no_new_run(thin):
    assert shown_anywhere(published(thin, min_firms=25)) == {"economy", "large"}
    assert shown_anywhere(published(thin, min_firms=500)) == set()
    lax = published(thin, min_firms=3, digits=10, count_base=1)
    for name in ("aggregates", "changes", "decompositions", "estimates"):
        pd.testing.assert_frame_equal(lax[name], thin.table(name)[lax[name].columns], rtol=1e-9)


@pytest.mark.parametrize("column", ["revenue", "spent", "weight"])
def test_a_dominated_year_is_withheld_with_all_that_spans_it(tmp_path, column):
    frame = panel(years=4, giant=20, other=20, large=150).assign(weight=1.0)
    frame.loc[(frame["firm"] == 0) & (frame["year"] == 2001), column] *= 175
    tables = published(run(frame, tmp_path))
    assert reasons(tables) == {
        ("giant", "primary", "dominance_k"),
        ("other", "secondary", "reveals a withheld cell"),
    }
    for industry in ("giant", "other"):
        own = {name: table[table["industry"] == industry] for name, table in tables.items()}
        assert set(own["aggregates"]["year"]) == {2000, 2002, 2003}
        assert places(own["changes"], "base_year", "year") == {
            *((2000, 2002), (2000, 2003), (2002, 2003))
        }
        dleu = own["decompositions"][own["decompositions"]["method"] == "dleu"]
        assert places(dleu, "base_year", "year") == {(2002, 2003)}
        assert "2001-2001" not in set(own["estimates"]["window"])
        assert own["cells"]["rows"].isna().all()


def test_enterprises_are_counted_instead_of_firms(tmp_path):
    frame = panel(years=1, chain=30, small=12, large=40)
    owner = np.where(
        frame["industry"] == "chain", "holding " + (frame["firm"] % 3).astype(str), None
    )
    results = run(frame.assign(owner=owner), tmp_path, disclosure={"enterprise": "owner"})
    assert shown_anywhere(published(results)) == {"economy", "large"}


def test_groups_reveal_no_thin_group_industry_or_overlap(tmp_path):
    frame = panel(years=1, thin=4, a=20, b=40, c=30)
    frame["sector"] = frame["industry"].map({"thin": "goods", "a": "goods", "b": "x", "c": "x"})
    frame["region"] = np.where(frame["firm"] == 50, "island", np.where(frame["firm"] % 2, "n", "s"))
    frame["nearly"] = np.where(frame["firm"] == 50, "goods", frame["sector"])
    results = run(frame, tmp_path, aggregates={"by": ["sector", "region", "nearly", "firm"]})
    tables = published(results)

    def firms(industry, by=None, group=None):
        inside = (frame["industry"] == industry) | (industry == "economy")
        return (inside & (frame[by].astype(str) == group) if by else inside).to_numpy(float)

    def cells(aggregates, groups):
        wholes = {(industry,) for industry in places(aggregates, "industry")}
        return wholes | places(groups, "industry", "by", "group")

    shown = cells(tables["aggregates"], tables["groups"])
    hidden = cells(results.aggregates, results.groups) - shown
    assert {("economy", "sector", "goods"), ("b",)} <= shown
    assert {("thin",), ("a",), ("economy", "nearly", "goods")} <= hidden
    assert not {"island"} & set(tables["groups"]["group"]) and "firm" not in set(
        tables["groups"]["by"]
    )
    basis, wanted = (np.array([firms(*cell) for cell in own]).T for own in (shown, hidden))
    missed = wanted - basis @ np.linalg.lstsq(basis, wanted)[0]
    assert np.abs(missed).max(axis=0).min() > 1e-6


def test_models_that_differ_by_one_firm_are_not_both_published(tmp_path):
    frame = panel(years=1, x=40, y=30)
    frame.loc[0, "b"] = -1.0
    results = run(frame, tmp_path, models={"a": MODEL, "b": MODEL})
    tables = published(results)
    assert places(tables["aggregates"], "model", "industry") == {
        *(("a", "economy"), ("a", "x"), ("a", "y"), ("b", "y"))
    }
    for name in ("differences", "model_gaps", "correlations"):
        assert places(tables[name], "industry") == {"y"}
    apart = published(results, across_models=False)
    assert places(apart["differences"], "industry") == {"economy", "x", "y"}


def test_decompositions_hide_few_entrants_and_exiters(tmp_path):
    """2001: twelve of each. 2002: twelve enter, one of them after a gap. 2003: one leaves."""
    frame = panel(years=5, all=90)
    firm, year = frame["firm"], frame["year"]
    absent = (
        (firm.between(0, 11) & (year < 2001))
        | (firm.between(12, 23) & (year > 2000))
        | (firm.between(24, 34) & (year < 2002))
        | (firm.between(35, 46) & (year == 2001))
        | ((firm == 47) & (year > 2003))
    )
    absent |= firm.between(48, 59) & (year > 2002)
    frame.loc[(firm == 60) & (year == 2003), "a"] = -1.0  # No markup: a gap that no link shows.
    results = run(frame[~absent], tmp_path)
    table = published(results, digits=10)["decompositions"]
    dleu = table[table["industry"].isna() & (table["kind"] == "dleu_harmonic_change")]
    parts = {y: rows.set_index("component")["value"] for y, rows in dleu.groupby("year")}
    assert set(parts) == {2001, 2002, 2003}
    assert {"net_entry", "gaps"} <= set(parts[2001].index) & set(parts[2002].index)
    assert set(parts[2003].index) == {"within", "reallocation", "cross", "non_survivors", "total"}
    assert parts[2003].drop("total").sum() == pytest.approx(parts[2003]["total"])
    so_far = table[table["kind"] == "melitz_polanec_harmonic_cumulative"]
    assert set(so_far["year"]) == {2001, 2002, 2003}
    assert set(so_far.loc[so_far["component"] == "entry", "year"]) == {2001, 2002}


def test_a_percentile_is_shared_by_many_and_is_no_extreme(tmp_path):
    frame = panel(years=1, all=400).assign(shock=0.0)
    values = markups(frame)
    giant = (values - values.median()).abs().idxmin()
    frame.loc[giant, ["revenue", "spent"]] *= 1500
    table = published(run(frame, tmp_path))["distribution"].dropna(subset="digits")
    shown = table.groupby("weighting")["statistic"].agg(set)
    assert shown["firms"] == {"p5", "p10", "p25", "p50", "p75", "p90", "p95"}
    assert not shown["sales"] & {"p25", "p50", "p75"}
    for value, digits in table[["value", "digits"]].values:
        assert (values.round(int(digits) - 1) == value).sum() >= 10


def test_a_coefficient_that_few_firms_identify_is_withheld(tmp_path):
    frame = panel(all=60)
    frame["exports"] = 1.0 * (
        (frame["firm"] < 30) | ((frame["firm"] == 40) & (frame["year"] > 2000))
    )
    frame["rare"] = 1.0 * (frame["firm"] < 3)
    regressions = {
        "size": {"on": "log(revenue)"},
        "exporters": {"on": "exports", "firm_effects": False},
        "starters": {"on": "exports"},
        "rare": {"on": "rare", "firm_effects": False},
    }
    results = run(frame, tmp_path, aggregates={"regressions": regressions})
    assert set(results.regressions["regression"]) == set(regressions)
    assert places(published(results)["regressions"], "regression", "industry") == {
        *(("size", "economy"), ("exporters", "economy"))
    }


def test_tables_that_do_not_match_the_firms_are_refused(tmp_path):
    results = run(panel(years=1, all=20), tmp_path)
    results.aggregates.assign(firms=3).to_parquet(tmp_path / "aggregates.parquet")
    with pytest.raises(DataError, match="do not match"):
        published(results)
    next((tmp_path / "markups.parquet").iterdir()).unlink()
    with pytest.raises(DataError, match="missing or damaged"):
        published(results)

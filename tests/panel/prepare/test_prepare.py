"""The `[prepare]` steps, against values worked out by hand or with plain pandas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from distmark.errors import DataError, JobError
from tests.support.panels import clean_panel, losses, rows_of, shard

NAN = np.nan


def panel(**columns):
    """One firm in consecutive years, unless told otherwise."""
    years = 2001 + np.arange(len(next(iter(columns.values()))))
    return pd.DataFrame(
        {"firm": 1, "year": years, "sector": 10, "sales": 8.0, "cost": 4.0, "capital": 2.0}
        | columns
    )


def column(folder, frame, name, prepare, **settings):
    """A column's values by firm and year; as an instrument it drops no row."""
    made = shard(folder, frame, prepare=prepare, model={"instruments": name}, **settings)
    return rows_of(made)[name].tolist()


def saved(folder, text):
    (folder / "side.csv").write_text(text)
    return str(folder / "side.csv")


def test_ledger_counts_rows_firms_and_sales(tmp_path):
    frame = panel(
        firm=[1, 1, 2, 3, 3, 4, NAN],
        sales=[10, 20, 30, 5, 5, 10, 10],
        weight=[2, 1, 1, 1, 1, 0, 1],
        staff=[5, 5, 0, NAN, 5, 5, 5],
        capital=[1, 0, 1, 1, 1, 1, 1],
        bill=[1, 1, 1, 1, NAN, 1, 1],
    )
    made = shard(
        tmp_path,
        frame,
        panel={"weight": "weight"},
        model={"spending": {"cost": "bill"}},
        prepare={"filter": "staff > 0"},
    )
    keys = ("step", "model", "rows", "firms", "sales_share", "rows_left", "firms_left")
    assert [tuple(line[key] for key in keys) for line in made.ledger] == [
        ("read", None, 0, 0, 0.0, 7, 4),
        ("identify", None, 1, 0, 0.1, 6, 4),
        ("filter", None, 1, 1, 0.3, 5, 3),
        ("filter", None, 1, 0, 0.05, 4, 3),
        ("weight", None, 1, 1, 0.1, 3, 2),
        ("sample", "m", 1, 0, 0.2, 2, 2),
        ("markup", "m", 1, 1, 0.05, 1, 1),
    ]
    (industry,) = made.industries
    assert industry.usable == {"m": {2001: 1, 2005: 1}}
    assert industry.revenue == {2001: 20, 2002: 20, 2005: 5}


def test_a_panel_without_usable_rows_is_refused(tmp_path):
    with pytest.raises(DataError, match=r"No row is left for model m \(120 rows: fails sales < 0"):
        shard(tmp_path, clean_panel(), prepare={"filter": "sales < 0", "trim": {"cost": [0, 0.9]}})


TWINS = panel(year=[2001, 2001, 2001, 2002], sales=[3.0, 5.0, 5.0, 7.0], kind=["a", "b", "b", "a"])


@pytest.mark.parametrize(
    ("prepare", "sales"),
    [
        ({"duplicates": "largest"}, [5, 7]),
        ({"duplicates": "sum"}, [13, 7]),
        ({"duplicates": "drop"}, [7]),
        ({"duplicates": "identical", "filter": "sales > 4"}, [5, 7]),
        ({"filter": 'kind == "a"'}, [3, 7]),
    ],
)
def test_rules_for_duplicates(prepare, sales, tmp_path):
    made = shard(tmp_path, TWINS, prepare=prepare)
    assert rows_of(made)["sales"].tolist() == sales
    assert sum(losses(made).values()) == 4 - len(sales)
    assert shard(tmp_path, TWINS[::-1], prepare=prepare).fingerprint == made.fingerprint


def test_logs_are_summed_as_levels(tmp_path):
    frame = TWINS.assign(sales=np.log(TWINS["sales"]))
    made = shard(tmp_path, frame, panel={"logs": "sales"}, prepare={"duplicates": "sum"})
    assert_allclose(rows_of(made)["_revenue"], [13, 7])


@pytest.mark.parametrize("rule", ["refuse", "identical"])
def test_duplicates_are_refused_by_name(rule, tmp_path):
    with pytest.raises(DataError, match=r"firm 1 in 2001.*set duplicates under \[prepare\]"):
        shard(tmp_path, TWINS, prepare={"duplicates": rule})


def test_only_single_years_are_interpolated(tmp_path):
    frame = panel(
        firm=[1, 1, 1, 1, 1, 1, 1, 1, 2, 2],
        year=[1, 2, 3, 5, 6, 7, 8, 11, 12, 13],
        sales=[2, NAN, 4, 8, NAN, NAN, 9, 9, NAN, 5],
    )
    made = shard(tmp_path, frame, prepare={"interpolate": ["sales", "cost"]})
    rows = rows_of(made)
    assert_allclose(rows["sales"], [2, 3, 4, 6, 8, NAN, NAN, 9, 9, NAN, 5])
    assert_allclose(rows.loc[(1, 4), ["cost", "capital"]].astype(float), [4, NAN])
    assert losses(made)["rows added for an absent year"] == -1
    assert "sales filled in (2 changed)" in losses(made)


def test_a_new_column_can_replace_its_source(tmp_path):
    derive = {"margin": "sales - cost", "cost": "cost * 1000"}
    assert column(tmp_path, panel(sales=[5000.0]), "margin", {"derive": derive}) == [1000]


def test_only_the_files_columns_are_interpolated(tmp_path):
    with pytest.raises(JobError, match="interpolate names the new column 'a'"):
        shard(tmp_path, panel(cost=[1]), prepare={"derive": {"a": "cost"}, "interpolate": "a"})


def test_circles_are_refused(tmp_path):
    with pytest.raises(JobError, match="sales from b from sales"):
        shard(tmp_path, panel(cost=[1]), prepare={"derive": {"sales": "b > 1", "b": "sales"}})


def test_deflators_by_industry_and_year(tmp_path):
    path = saved(tmp_path, "yr;nace;ppi\n2001;10;50\n2002;10;100\n2001;11;80,5\n2002;11;161\n")
    deflator = {"path": path, "year": "yr", "industry": "nace", "index": "ppi", "base_year": 2002}
    prepare = {"deflators": [deflator | {"columns": {"real": "sales"}}]}
    frame = panel(firm=[1, 1, 2, 2], year=[2001, 2002, 2001, 2003], sector=[10, 10, 11, 11])
    made = shard(tmp_path, frame, prepare=prepare, model={"output": "real"})
    assert_allclose(rows_of(made)["real"], [16, 8, 16, NAN])
    assert "no deflator for 'real' in 1 row(s), such as year 2003, industry 11" in made.warnings[0]


def test_deflators_by_year_respect_logs(tmp_path):
    deflator = {"path": saved(tmp_path, "year,p\n2001,2\n"), "index": "p"}
    prepare = {"deflators": deflator | {"columns": {"real": "cost"}}}
    frame = panel(cost=[np.log(6)])
    assert_allclose(column(tmp_path, frame, "real", prepare, panel={"logs": "cost"}), [3])
    logs = {"logs": ["cost", "real"]}
    assert_allclose(column(tmp_path, frame, "real", prepare, panel=logs), [np.log(3)])


@pytest.mark.parametrize(
    ("text", "message"),
    [("2001,2\n2001,3", "several different rows for year 2001"), ("2002,2", "no value in 2001")],
)
def test_bad_deflators_are_refused(text, message, tmp_path):
    deflator = {"path": saved(tmp_path, f"year,p\n{text}"), "index": "p", "base_year": 2001}
    with pytest.raises(DataError, match=message):
        column(tmp_path, panel(cost=[1]), "a", {"deflators": deflator | {"columns": {"a": "cost"}}})


@pytest.mark.parametrize(
    ("timing", "stock"),
    [("lagged", [NAN, 100, 100, 110, 70, 80]), ("current", [NAN, 100, 110, 60, 67, 80])],
)
def test_perpetual_inventory(timing, stock, tmp_path):
    frame = panel(
        year=[1, 2, 3, 4, 5, 7], book=[NAN, 100, 50, 60, 70, 80], spent=[5, 10, 20, NAN, 13, 1]
    )
    recipe = {"initial": "book", "investment": "spent", "depreciation": 0.1, "timing": timing}
    assert_allclose(column(tmp_path, frame, "k", {"capital": {"k": recipe}}), stock)


def industries(folder, codes, recipe):
    prepare = {"codes": {"group": {"column": "sector"} | recipe}}
    made = shard(folder, panel(sector=codes), prepare=prepare, panel={"industry": "group"})
    return rows_of(made)["industry"].tolist(), " ".join(made.warnings)


def test_industry_from_leading_digits(tmp_path):
    assert industries(tmp_path, ["01.11", "10.2", "1085"], {"digits": 2})[0] == ["01", "10", "10"]
    assert industries(tmp_path, [111, 1085], {"digits": 2, "width": 4})[0] == ["01", "10"]
    assert "fewer than 3 digits" in industries(tmp_path, [11, 1085], {"digits": 3})[1]


def test_industry_from_a_concordance(tmp_path):
    table = {
        "path": saved(tmp_path, "a,z,name\n01,09,Farms\n10,12,Food\n"),
        "code": "a",
        "to": "name",
    }
    names, warnings = industries(tmp_path, ["01", "10", "11"], {"concordance": table})
    assert names == ["Farms", "Food"]
    assert "in 1 row(s), such as code 11" in warnings
    ranges = {"concordance": table | {"last_code": "z", "otherwise": "Rest"}}
    assert industries(tmp_path, ["09", "11", "13", "x"], ranges)[0] == [
        "Farms",
        "Food",
        "Rest",
        "Rest",
    ]
    saved(tmp_path, "a,z,name\n01,10,Farms\n01,12,Food\n")
    with pytest.raises(DataError, match="two ranges that both cover 1"):
        industries(tmp_path, ["01"], ranges)
    with pytest.raises(DataError, match="several different rows for code 01"):
        industries(tmp_path, ["01"], {"concordance": table})


def test_market_shares_count_rows_that_are_dropped_later(tmp_path):
    frame = clean_panel().assign(weight=lambda f: 1 + f["firm"] % 3)
    frame.loc[::7, "capital"] = NAN
    totals = (frame["sales"] * frame["weight"]).groupby([frame["sector"], frame["year"]])
    expected = (frame["sales"] / totals.transform("sum"))[frame["firm"] > 10]
    prepare = {"market_shares": {"share": {}}, "filter": "firm > 10"}
    assert_allclose(column(tmp_path, frame, "share", prepare, panel={"weight": "weight"}), expected)


def test_price_index(tmp_path):
    """Bread in kg sells at 2 (value 10) and 4 (value 30), so its mean price is 3.5."""
    path = saved(
        tmp_path,
        "id,year,good,unit,v,q\n1,2001,bread,kg,4,1\n1,2001,bread,kg,6,4\n1,2001,bread,box,30,1\n"
        "1,2001,cake,kg,99,\n2,2002,bread,kg,30,7.5\n",
    )
    recipe = {
        "path": path,
        "firm": "id",
        "product": ["good", "unit"],
        "value": "v",
        "quantity": "q",
    }
    frame = panel(firm=[1, 2, 3])
    prices = column(tmp_path, frame, "p", {"price_index": {"p": recipe}})
    assert_allclose(prices, [0.25 * 2 / 3.5 + 0.75, 4 / 3.5, NAN])
    yearly = column(tmp_path, frame, "p", {"price_index": {"p": recipe | {"by_year": True}}})
    assert_allclose(yearly, [1, 1, NAN])


@pytest.mark.parametrize(
    ("rule", "expected"),
    [("keep", "abbcd"), ("first", "aaaaad"), ("last", "cccccd"), ("mode", "bbbbbd"), ("drop", "d")],
)
def test_rules_for_switchers(rule, expected, tmp_path):
    frame = panel(firm=[1, 1, 1, 1, 1, 2], sector=["a", "b", "b", None, "c", "d"])
    rows = rows_of(shard(tmp_path, frame, prepare={"switchers": rule}))
    assert "".join(rows["industry"]) == expected
    assert rows.index[rows["_switch_in"]].tolist() == ([(1, 2002)] if rule == "keep" else [])
    assert rows.index[rows["_switch_out"]].tolist() == ([(1, 2001)] if rule == "keep" else [])


def test_first_and_last_years_come_before_any_loss(tmp_path):
    rows = rows_of(shard(tmp_path, panel(cost=[1, 2, 3]), prepare={"filter": "year == 2002"}))
    assert rows[["_first_year", "_last_year"]].to_numpy().tolist() == [[2001, 2003]]


@pytest.mark.parametrize("by", [["industry", "year"], ["year"], ["industry"], []])
def test_tails(by, tmp_path):
    frame = clean_panel().assign(industry=lambda f: f["sector"], share=lambda f: f.cost / f.sales)
    frame.loc[3, "capital"] = 0

    def bounds(values):
        groups = values.groupby([frame[key] for key in by] or frame.index * 0)
        return groups.transform("quantile", 0.1), groups.transform("quantile", 0.8)

    capital = frame["capital"].where(frame["capital"] > 0)
    prepare = {
        "derive": {"share": "cost / sales"},
        "trim": {"share": [0.1, 0.8], "markup": [0.01, 0.99]},
        "winsorize": {"capital": [0.1, 0.8], "sales": [0.1, 0.8]},
        "trim_by": by,
    }
    rows = rows_of(shard(tmp_path, frame, prepare=prepare))
    kept = frame["share"].between(*bounds(frame["share"]))
    assert_allclose(rows["capital"], capital.clip(*bounds(capital)).fillna(0)[kept])
    assert_allclose(rows["_revenue"], frame["sales"].clip(*bounds(frame["sales"]))[kept])


def test_steps_without_effect_are_pointed_out(tmp_path):
    prepare = {"derive": {"a": "cost", "b": "cost"}, "winsorize": {"b": [0.1, 0.9]}}
    unused, idle = shard(tmp_path, clean_panel(), prepare=prepare).warnings
    assert "makes the column 'a', but nothing" in unused
    assert "Winsorising 'b' has no effect" in idle

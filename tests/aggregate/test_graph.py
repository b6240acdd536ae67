import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from pytest import approx

from distmark.aggregate.rows import years
from distmark.errors import DistmarkError
from distmark.results.schemas import TABLES
from tests.support.aggregate import MODEL, finished, markups, panel

MODELS = {"a": MODEL, "b": MODEL}
EVERYTHING = {
    "models": MODELS,
    "draws": 12,
    "status": {("i1", 2002): "too_small", ("i2", 2001): "ambiguous"},
    "failed": {("i0", 2003): [2, 5]},
    "prepare": {"trim": {"markup": (0.05, 0.95)}},
    "aggregates": {
        "by": "region",
        "regressions": {"size": {"on": "log(revenue)"}},
        "returns_to_scale": {"output": "revenue", "spending": {"spent": "spent"}},
    },
}


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    return finished(panel(), tmp_path_factory.mktemp("full"), partitions=1, **EVERYTHING)


def statistics(result, industry, year):
    return result.pick("aggregates", industry, model="a", year=year).set_index("statistic")


@pytest.mark.parametrize("industry", [None, "i1"])
def test_statistics_follow_their_definitions(industry):
    frame = panel()
    found = statistics(finished(frame), industry, 2001)
    rows = frame[(frame["year"] == 2001) & (frame["industry"].eq(industry) | (industry is None))]
    markup, weight = markups(rows), rows["weight"]
    sales, log = weight * rows["revenue"], np.log(markups(rows))
    tail = 1 / np.average(log, weights=weight)
    expected = {
        "harmonic": sales.sum() / (sales / markup).sum(),
        "sales_weighted": np.average(markup, weights=sales),
        "cost_weighted": np.average(markup, weights=weight * rows["spent"]),
        "geometric": np.exp(np.average(log, weights=sales)),
        "mean": np.average(markup, weights=weight),
        "log_sd": np.sqrt(np.cov(log, aweights=weight, ddof=0)),
        "sales_weighted_log_sd": np.sqrt(np.cov(log, aweights=sales, ddof=0)),
        "dispersion_loss": 1 - np.exp(-1 / tail) / np.average(1 / markup, weights=weight),
        "pareto_tail": tail,
        "pareto_loss": 1 - np.exp(-1 / tail) * (1 + tail) / tail,
        "pareto_labour_share": tail / (1 + tail),
    }
    assert found["value"].to_dict() == approx(expected)
    assert (found["firms"] == len(rows)).all()
    assert found[["se", "lower", "upper"]].isna().all().all()


def test_both_costs_agree_when_markups_are_pareto():
    firms, tail = 20_000, 4.0
    markup = ((np.arange(firms) + 0.5) / firms) ** (-1 / tail)
    frame = pd.DataFrame({"firm": range(firms), "spent": 1 / markup})
    found = statistics(finished(frame.assign(year=1, industry="x", revenue=1.0, a=1.0)), None, 1)
    assert found.loc["pareto_tail", "value"] == approx(tail, rel=1e-3)
    assert found.loc["pareto_labour_share", "value"] == approx(np.mean(1 / markup), rel=1e-3)
    assert found.loc["pareto_loss", "value"] == approx(0.0265, abs=1e-4)
    assert found.loc["dispersion_loss", "value"] == approx(0.0265, abs=1e-4)


def test_markups_of_one_have_no_pareto_tail():
    """Rounding leaves them a hair above 1, which would give a tail of about 1e15."""
    frame = pd.DataFrame({"firm": range(20), "spent": 1 - 1e-15})
    found = statistics(finished(frame.assign(year=1, industry="x", revenue=1.0, a=1.0)), None, 1)
    assert found.loc["harmonic", "value"] == approx(1)
    assert found["value"].filter(like="pareto").dropna().empty


def test_a_draw_is_a_panel_of_repeated_firms():
    """With two draws, each interval runs from one draw's value to the other's."""
    frame = panel(firms=120)
    frame.loc[::17, "a"] *= -1
    options = {"models": MODELS, "aggregates": {"by": "region"}, "status": {("i1", 2002): "failed"}}
    result, repeated = finished(frame, draws=2, **options), []
    for draw in (1, 2):
        rows = frame.loc[frame.index.repeat(result.counts.loc[frame["firm"], draw].astype(int))]
        copy = rows.groupby(["firm", "year"]).cumcount()
        repeated.append(finished(rows.assign(firm=rows["firm"] * 100 + copy), **options))
    for name in ("aggregates", "changes", "decompositions", "groups", "differences", "model_gaps"):
        keys = list(result[name].columns[: result[name].columns.get_loc("value")])
        values = [result[name][keys].merge(r[name], "left", on=keys)["value"] for r in repeated]
        assert result[name]["lower"].notna().mean() > 0.98
        np.testing.assert_allclose(result[name]["lower"], np.minimum(*values), atol=1e-10)
        np.testing.assert_allclose(result[name]["upper"], np.maximum(*values), atol=1e-10)


@pytest.mark.parametrize("partitions", [2, 5])
def test_results_do_not_depend_on_partitions_or_row_order(full, partitions, tmp_path):
    shuffled = panel().sample(frac=1, random_state=partitions)
    other = finished(shuffled, tmp_path, partitions=partitions, **EVERYTHING)
    for name in TABLES:
        assert len(full[name])
        assert_frame_equal(other[name], full[name], rtol=1e-9, atol=1e-12)
    spreads = (pd.read_parquet(r.out / "firm_spread.parquet") for r in (full, other))
    assert_frame_equal(*spreads)


def test_cell_tables(full):
    cell = {"model": "a", "window": "2003-2003"}
    row = full.pick("cells", "i0", **cell).iloc[0]
    assert list(row[["draws_ok", "draws_failed", "first_year", "strength"]]) == [10, 2, 2003, 4]
    assert row["warnings"] == "One.\nTwo."
    draws = full.pick("draws", "i0", **cell)
    assert list(draws["draw"]) == [0, 1, 3, 4, *range(6, 13)]
    estimate = full.pick("estimates", "i0", **cell).iloc[0]
    assert estimate["se"] == approx(draws["estimate"].iloc[1:].std())
    assert estimate["analytic_se"] == 0.5
    assert list(full.pick("candidates", "i0", **cell)["chosen"]) == [True]
    assert list(full.pick("cells", "i1", window="2002-2002")["status"]) == ["too_small"] * 2


def test_a_failed_draw_leaves_its_industry_and_is_filled_in_the_economy(full):
    counts = ["draws_ok", "draws_filled"]
    assert list(statistics(full, "i0", 2003).loc["harmonic", counts]) == [10, 0]
    assert list(statistics(full, None, 2003).loc["harmonic", counts]) == [12, 2]
    assert list(statistics(full, None, 2002).loc["harmonic", counts]) == [12, 0]
    assert any("draws failed" in warning for warning in full.warnings)


def test_filling_in_makes_up_no_change_within_firms():
    frame = panel(churn=False).assign(shock=0.0, a=1.0)
    frame["spent"] = frame["revenue"] / (1 + frame["firm"] / 50)
    result = finished(frame, draws=4, failed={("i0", 2002): [1, 2]})
    within = result.pick("decompositions", method="dleu", component="within")
    assert within[["lower", "upper"]].abs().max(skipna=False).max() < 1e-12


def test_a_draw_that_failed_everywhere_is_not_filled_in():
    result = finished(panel(industries=1), draws=9, failed={("i0", 2001): [4]})
    assert_frame_equal(
        *(statistics(result, industry, 2001).drop(columns="industry") for industry in (None, "i0"))
    )


@pytest.mark.parametrize("rule", ["trim", "winsorize"])
def test_every_row_is_accounted_for(rule):
    frame = panel(churn=False)
    frame.loc[[0, 15], "a"] = -0.1
    frame.loc[30, "spent"] = np.nan
    frame.loc[45, "q"] = -1.0
    frame["q"] = frame["q"].fillna(1.0)
    status = {("i1", 2000): "inadmissible", ("i2", 2000): "no_root"}
    result = finished(frame, status=status, prepare={rule: {"markup": (0.0, 0.97)}})
    row = result.pick("coverage", year=2000).iloc[0]
    counts = row["rows":"winsorized"].to_dict()
    assert list(counts.values()) == (
        [59, 34, 20, 1, 2, 2, 0] if rule == "trim" else [59, 36, 20, 1, 2, 0, 2]
    )

    rows = frame[frame["year"] == 2000].assign(markup=markups, sales=lambda f: f.revenue * f.weight)
    kept = rows[(rows["markup"] > 0) & (rows["q"] > 0) & (rows["industry"] != "i1")]
    limit = kept.groupby("industry")["markup"].transform("quantile", 0.97)
    if rule == "trim":
        kept = kept[kept["markup"] <= limit]
    else:
        kept = kept.assign(markup=kept["markup"].clip(upper=limit))
    found = statistics(result, None, 2000).loc["sales_weighted"]
    assert found["value"] == approx(np.average(kept["markup"], weights=kept["sales"]))
    flagged = kept.loc[kept["industry"] == "i2", "sales"].sum() / kept["sales"].sum()
    for source in (row, found):
        assert source["coverage"] == approx(kept["sales"].sum() / rows["sales"].sum())
        assert source["flagged_share"] == approx(flagged)
    for words in ("zero or less", "cover less than 90%", "graded weak"):
        assert any(words in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"models": {"a": MODEL | {"spending": {}}}}, "give it `spending`"),
        ({"panel": {"firm": "firm", "year": "year", "industry": "industry"}}, "name revenue"),
        ({"status": {("i0", 2000): "failed", ("i0", 2001): "too_small"}}, "no firm has a markup"),
    ],
)
def test_a_run_without_markups_says_so_and_keeps_its_columns(full, options, words):
    frame = panel(years=2, industries=1)
    result = finished(frame, draws=3, aggregates=EVERYTHING["aggregates"], **options)
    assert any(words in warning for warning in result.warnings)
    assert result["aggregates"].empty
    assert len(result["cells"]) == 2
    for name, schema in TABLES.items():
        assert result[name].dtypes[schema.names].equals(full[name].dtypes[schema.names]), name


def test_a_column_with_many_groups_gets_values_but_no_intervals():
    frame = panel(firms=200, years=2, industries=2, churn=False)
    frame["town"] = np.where(frame["industry"] == "i0", frame["firm"], 0)
    result = finished(frame, draws=20, aggregates={"by": ["town", "region"]})
    assert result.pick("groups", by="town", statistic="harmonic")["group"].nunique() == 100
    for industry, column, drawn in (
        (None, "town", False),
        ("i0", "town", False),
        ("i1", "town", True),
        (None, "region", True),
    ):
        assert set(result.pick("groups", industry, by=column)["se"].notna()) == {drawn}
    assert ["'town'" in warning for warning in result.warnings if "no intervals" in warning] == [
        True
    ]


def test_rows_lost_on_the_way_stop_the_run(monkeypatch):
    scan = years.scan_years
    monkeypatch.setattr("distmark.aggregate.graph.scan_years", lambda s, y: scan(s, y[:-1]))
    with pytest.raises(DistmarkError, match="disagree on how many firms"):
        finished(panel())

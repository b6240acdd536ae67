from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pytest import approx

from tests.support.aggregate import finished, markups, panel


def economy(*rows):
    """From (firm, year, industry, revenue, markup), with an elasticity of 1."""
    frame = pd.DataFrame(rows, columns=["firm", "year", "industry", "revenue", "markup"])
    return frame.assign(a=1.0, spent=frame["revenue"] / frame.pop("markup"))


@pytest.fixture(scope="module")
def example():
    """The example in docs/aggregates.md. The aggregate rises from 1.3 to 1.8."""
    return finished(
        economy(
            ("A", 1, "x", 50, 1.0),
            ("B", 1, "x", 30, 2.0),
            ("C", 1, "x", 20, 1.0),
            ("A", 2, "x", 40, 1.5),
            ("B", 2, "x", 120, 2.0),
            ("D", 2, "x", 40, 1.5),
        )
    )


def test_dleu_by_hand(example):
    expected = {
        "within": 0.5 * 0.5,
        "reallocation": (1 - 1.3) * (0.2 - 0.5) + (2 - 1.3) * (0.6 - 0.3),
        "cross": 0.5 * (0.2 - 0.5),
        "net_entry": 0.2 * (1.5 - 1.3) - 0.2 * (1 - 1.3),
        "total": 0.5,
    } | dict.fromkeys(["gaps", "switchers", "unestimated"], 0)
    assert example.parts("dleu_sales_weighted_change", 2) == approx(expected, abs=1e-12)


def test_melitz_polanec_by_hand(example):
    # The survivors' aggregate goes from 110/80 to 300/160, their plain mean from 1.5 to 1.75.
    expected = {
        "survivors_mean": 0.25,
        "survivors_covariance": 1.875 - 1.375 - 0.25,
        "entry": 0.2 * (1.5 - 1.875),
        "exit": 0.2 * (1.375 - 1),
        "total": 0.5,
    } | dict.fromkeys(["gaps", "switchers", "unestimated"], 0)
    assert example.parts("melitz_polanec_sales_weighted_change", 2) == approx(expected, abs=1e-12)


def test_harmonic_parts_by_hand(example):
    before, after = 1 / 0.85, 1 / (0.4 / 1.5 + 0.3)
    parts = example.parts("dleu_harmonic_change", 2)
    assert parts["total"] == approx(after - before)
    assert parts["within"] == approx(-before * after * 0.5 * (1 / 1.5 - 1))


def test_olley_pakes_by_hand(example):
    expected = {"mean": 4 / 3, "covariance": 1.3 - 4 / 3, "total": 1.3}
    assert example.parts("olley_pakes_sales_weighted_level", 1) == approx(expected)
    expected = {"mean": 3 / 2.5, "covariance": 1 / 0.85 - 3 / 2.5, "total": 1 / 0.85}
    assert example.parts("olley_pakes_harmonic_level", 1) == approx(expected)


def test_elasticity_against_share_by_hand():
    # Shares of 1/4 and 3/4, elasticities of 1 and 1/2, revenue shares of 1/2 and 1/8.
    frame = economy(("A", 1, "x", 1, 2.0), ("B", 1, "x", 3, 8.0)).assign(a=[1, 0.5])
    parts = finished(frame).parts("elasticity_share_sales_weighted_level", 1)
    in_powers_of_two = {name: value / np.log(2) for name, value in parts.items()}
    assert in_powers_of_two == approx(
        {
            "elasticity_mean": -1 / 2,
            "elasticity_covariance": -1 / 4,
            "share_mean": 2,
            "share_covariance": 1 / 2,
            "dispersion": np.log2(3.5) - 1.75,
            "total": np.log2(3.5),
        }
    )


def test_industries_by_hand():
    frame = economy(
        ("A", 1, "x", 60, 1.0),
        ("B", 1, "y", 40, 2.0),
        ("A", 2, "x", 20, 1.5),
        ("B", 2, "y", 60, 2.0),
        ("C", 2, "z", 20, 3.0),
    )
    expected = {
        "within": 0.6 * 0.5,
        "between": (1 - 1.4) * (0.2 - 0.6) + (2 - 1.4) * (0.6 - 0.4),
        "cross": 0.5 * (0.2 - 0.6),
        "net_entry": 0.2 * (3 - 1.4),
        "unestimated": 0,
        "total": 2.1 - 1.4,
    }
    assert finished(frame).parts("industries_sales_weighted_change", 2) == approx(expected)


def test_reallocation_alone_shows_nothing_within_firms():
    frame = panel(churn=False).assign(shock=0.0, a=1.0, weight=1.0)
    frame["spent"] = frame["revenue"] / (1 + frame["firm"] / 50)
    table = finished(frame, draws=20)["decompositions"]
    table = table[table["method"].isin(["dleu", "melitz_polanec"])]
    moving = table["component"].isin(["reallocation", "survivors_covariance", "total"])
    assert table.loc[~moving, ["value", "lower", "upper"]].abs().max().max() < 1e-12
    assert table.loc[moving, "value"].abs().min() > 1e-5


def test_gaps_switches_and_unestimated_cells_are_not_exit():
    rows = [("stays", year, "x", 10, 1.0) for year in (1, 2, 3)]
    rows += [("pauses", year, "x", 10, 2.0) for year in (1, 3)]
    rows += [("moves", year, industry, 10, 3.0) for year, industry in enumerate("zxx", 1)]
    rows += [("unseen", year, "y", 10, 4.0) for year in (1, 2, 3)]
    result = finished(economy(*rows), status={("y", 2): "too_small"})
    parts = result.parts("dleu_sales_weighted_change", 2)
    assert parts["net_entry"] == 0
    assert parts["gaps"] == approx(-(2 - 2.5) / 4)
    assert parts["switchers"] == approx((3 - 2.5) * (1 / 2 - 1 / 4))
    assert parts["unestimated"] == approx(-(4 - 2.5) / 4)
    table = result["decompositions"]
    assert (table.loc[table["component"].isin(["entry", "exit"]), "value"] == 0).all()
    assert (
        list(result.pick("decompositions", "y", kind="dleu_harmonic_change")["base_year"])
        == [1] * 8
    )


def plain_dleu(frame, kept, base, year, estimated):
    """De Loecker, Eeckhout and Unger's terms for column x, firm by firm."""
    span = frame.groupby("firm")["year"].agg(["min", "max"])
    where = frame.set_index(["firm", "year"])["industry"]
    old, new = (kept[kept["year"] == t].set_index("firm") for t in (base, year))
    old, new = (rows.assign(s=rows["sales"] / rows["sales"].sum()) for rows in (old, new))
    start = old["s"] @ old["x"]
    parts = dict.fromkeys(
        ["within", "reallocation", "cross", "net_entry", "gaps", "switchers", "unestimated"], 0
    )
    for rows, others, t, step, edge in ((old, new, base, 1, "max"), (new, old, year, -1, "min")):
        for firm, row in rows.iterrows():
            there = where.get((firm, t + step))
            if there == row["industry"] and year - base == 1 and firm in others.index:
                if step == 1:
                    ds, dx = others.loc[firm, ["s", "x"]] - row[["s", "x"]]
                    parts["within"] += row["s"] * dx
                    parts["reallocation"] += (row["x"] - start) * ds
                    parts["cross"] += dx * ds
                continue
            if there == row["industry"]:
                name = "gaps" if (there, t + step) in estimated else "unestimated"
            elif there is not None:
                name = "switchers"
            else:
                name = "net_entry" if span.loc[firm, edge] == t else "gaps"
            parts[name] -= step * row["s"] * (row["x"] - start)
    return parts, start, new["s"] @ new["x"]


@settings(max_examples=25, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    seed=st.integers(0, 10**6),
    firms=st.integers(3, 25),
    negative=st.sampled_from([0, 0.2]),
    trim=st.sampled_from([None, (0.1, 0.9)]),
    lost=st.sets(st.tuples(st.sampled_from(["i0", "i1"]), st.integers(2000, 2003)), max_size=3),
)
def test_parts_add_up_and_match_the_firm_level_rows(seed, firms, negative, trim, lost):
    frame = panel(seed, firms, years=4, industries=2)
    frame.loc[np.random.default_rng(seed).random(len(frame)) < negative, "a"] *= -1
    prepare = {"trim": {"markup": trim}} if trim else {}
    result = finished(frame, status=dict.fromkeys(lost, "failed"), prepare=prepare)

    table = result["decompositions"].fillna({"industry": ""})
    signed = table["value"] * np.where(table["component"] == "total", -1, 1)
    groups = [table["industry"], table["year"], table["kind"]]
    assert (signed.groupby(groups).sum().abs() < 1e-10).all()
    assert (table["component"].eq("total").groupby(groups).sum() == 1).all()

    kept = frame.assign(markup=markups(frame), sales=frame["revenue"] * frame["weight"])
    places = pd.MultiIndex.from_frame(kept[["industry", "year"]])
    kept = kept[(kept["markup"] > 0) & ~places.isin(lost)]
    if trim:
        cells = kept.groupby(["industry", "year"])["markup"]
        kept = kept[kept["markup"].between(*(cells.transform("quantile", q) for q in trim))]
    estimated = set(zip(kept["industry"], kept["year"], strict=True))
    for industry in (None, "i0"):
        own = kept if industry is None else kept[kept["industry"] == industry]
        years = sorted(set(own["year"]))
        for statistic, power in (("sales_weighted", 1), ("harmonic", -1)):
            cumulated, rows = 0, own.assign(x=own["markup"] ** power)
            for base, year in pairwise(years):
                parts, start, end = plain_dleu(frame, rows, base, year, estimated)
                scale = 1 if power == 1 else -1 / (start * end)
                expected = scale * pd.Series(parts | {"total": end - start})
                cumulated += expected
                for span, values in (("change", expected), ("cumulative", cumulated)):
                    found = result.parts(f"dleu_{statistic}_{span}", year, industry)
                    assert found == approx(values.to_dict(), abs=1e-10)
                totals = result.pick(
                    "decompositions", industry, year=year, statistic=statistic, span="change"
                ).query("component == 'total' and method != 'elasticity_share'")
                assert list(totals["value"]) == approx([end**power - start**power] * len(totals))

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from distmark.report.findings import Findings
from tests.support.aggregate import finished, panel
from tests.support.report import Given

JOB = {"prepare": {}, "models": {"m": {"flexible": ["v"]}}, "bootstrap": {"level": 0.95}}
PLACE = {"model": "m", "industry": "i", "window": "2000-2004"}
SOUND = {"status": "ok", "strength": 30.0, "draws_ok": 100, "draws_failed": 0, "warnings": ""}


def graded(cell=(), terms=(), job=JOB):
    """The grade of a sound cell with these changes. `terms` has (estimate, width, analytic_se)."""
    terms = {"elasticity[v]": (0.7, 0.1, 0.02), "elasticity[k]": (0.3, 0.1, 0.02)} | dict(terms)
    estimates = [
        PLACE | {"term": term, "estimate": mid, "lower": 0, "upper": width, "analytic_se": se}
        for term, (mid, width, se) in terms.items()
    ]
    cells = [PLACE | {"first_year": 2000, "last_year": 2004} | SOUND | dict(cell)]
    found = Findings(Given({"cells": cells, "estimates": estimates}, {"job": job})).rows("cells")
    return tuple(found.loc[0, ["grade", "grade_reason"]])


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ({}, ("sound", "")),
        ({"strength": np.nan}, ("sound", "")),
        ({"strength": 9.0}, ("weak", "weak_instruments")),
        ({"status": "ambiguous", "strength": 2.0}, ("weak", "weak_instruments rival_solutions")),
        ({"status": "no_root"}, ("weak", "no_root")),
        ({"draws_failed": 20}, ("weak", "failed_draws")),
        ({"warnings": "Its elasticity is then not identified."}, ("weak", "not_identified")),
        ({"status": "too_small"}, ("none", "too_small")),
        ({"status": "too_small", "own_weight": 0.0}, ("borrowed", "too_small")),
        ({"own_weight": 0.49}, ("borrowed", "")),
        ({"own_weight": 0.5}, ("sound", "")),
        ({"status": "inadmissible", "own_weight": 0.9}, ("weak", "inadmissible")),
    ],
)
def test_the_rule(cell, expected):
    assert graded(cell) == expected


@pytest.mark.parametrize(
    ("terms", "grade"),
    [
        ({"elasticity[v]": (0.7, 0.27, 0)}, "sound"),
        ({"elasticity[v]": (0.7, 0.29, 0)}, "weak"),
        ({"elasticity[v]": (0.2, 0.1, 0)}, "weak"),
        ({"elasticity[k]": (0.02, 0.39, 0)}, "sound"),
        ({"elasticity[k]": (0.3, 0.41, 0)}, "weak"),
        ({"rho": (0.5, 0.9, 0)}, "sound"),
        ({"markup": (1.3, 0.3, 0), "elasticity[k]": (0.3, 0.5, 0)}, "sound"),
        ({"markup": (1.3, 0.5, 0)}, "weak"),
    ],
)
def test_precision_is_judged_where_it_matters_for_the_markup(terms, grade):
    assert graded(terms=terms)[0] == grade


def test_precision_needs_no_draws_and_does_not_depend_on_the_level():
    assert graded({"draws_ok": 0}, {"elasticity[v]": (0.7, np.nan, 0.08)})[0] == "weak"
    assert graded({"draws_ok": 0}, {"elasticity[v]": (0.7, np.nan, 0.06)})[0] == "sound"
    half = JOB | {"bootstrap": {"level": 0.5}}
    assert graded(terms={"elasticity[v]": (0.7, 0.11, 0)}, job=half)[0] == "weak"


def test_shares_by_grade_are_those_of_the_included_firms_sales():
    frame = panel(years=2)
    result = finished(frame, status={("i2", 2001): "failed"}, aggregates={"by": "region"})
    tables = {name: result[name] for name in ("coverage", "aggregates", "groups", "estimates")}
    cells = result["cells"].drop(columns="grade")
    tables["cells"] = cells.assign(
        strength=np.where(cells["industry"] == "i0", 1.0, 50.0),
        own_weight=np.where(cells["industry"] == "i1", 0.1, np.nan),
    )
    found = Findings(Given(tables, {"job": JOB}))
    kept = frame[(frame["industry"] != "i2") | (frame["year"] == 2000)]
    kept = kept.assign(sales=kept["revenue"] * kept["weight"])
    for table, keys in (("coverage", []), ("aggregates", []), ("groups", ["region"])):
        sales = kept.pivot_table("sales", ["year", *keys], "industry", "sum", fill_value=0)
        shares = sales.div(sales.sum(axis=1), axis=0)
        rows = found.rows(table, industry=None).rename(columns={"group": "region"})
        rows = rows.join(shares, on=["year", *keys])
        assert list(rows["weak_share"]) == approx(list(rows["i0"]))
        assert list(rows["borrowed_share"]) == approx(list(rows["i1"]))
        assert set(found.rows(table, industry="i0")["weak_share"]) == {1}


@pytest.mark.parametrize("width", [2, 3, 4, 9])
def test_a_year_has_the_grade_of_the_window_that_serves_it(width):
    from distmark.pipeline.plan import windows

    planned = list(windows(2000, 2006, width))
    cells = [
        PLACE | SOUND | {"window": str(first), "first_year": first, "last_year": last}
        for first, last, _ in planned
    ]
    coverage = pd.DataFrame({"model": "m", "industry": "i", "year": range(2000, 2008)})
    found = Findings(Given({"cells": cells, "coverage": coverage}, {"job": JOB})).rows("coverage")
    expected = [str(first) for first, _, served in planned for _ in served]
    assert list(found["window"].fillna("")) == [*expected, ""]

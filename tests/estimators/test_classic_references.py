"""The peers' methods against other software on public panels, through the whole pipeline."""

import pandas as pd
import pytest

import distmark
from distmark.fitting.estimator import NoEstimate
from distmark.kernels.weights import firm_counts
from distmark.results.batch import STATUSES
from tests.support.cells import by_term, fit
from tests.support.classic_economies import public
from tests.support.data import public_panel

CHILE = {"output": "Y", "flexible": ["fX1", "fX2"], "fixed": ["sX"], "degree": 2}
US = {"method": "blundell-bond", "output": "y", "flexible": ["n"], "fixed": ["k"]}
SLOPES = ("rho", "n", "lag(n)", "k", "lag(k)")


def estimates(frame, panel, model):
    return distmark.estimate(frame, **panel, **model).estimates.set_index("term")["estimate"]


@pytest.mark.parametrize(
    ("model", "expected", "capital_tolerance"),
    [  # R prodest 1.0.1, whose search for capital stops early.
        (
            {"method": "op", "proxy": ["inv"], "markov_degree": 3},
            (0.314346, 0.255582, 0.16754),
            1e-5,
        ),
        (
            {"method": "lp", "proxy": ["pX"], "markov_degree": 3},
            (0.198524, 0.169371, 0.11654),
            1e-5,
        ),
        ({"method": "wooldridge", "proxy": ["pX"]}, (0.254801, 0.218014, 0.160103), 5e-7),
    ],
)
def test_chile_matches_prodest(model, expected, capital_tolerance):
    found = estimates(*public("chile.csv", "idvar", "timevar"), CHILE | model)
    assert found[["fX1", "fX2"]].tolist() == pytest.approx(expected[:2], abs=5e-7)
    assert found["sX"] == pytest.approx(expected[2], abs=capital_tolerance)


def test_colombia_matches_the_equations_of_gnrprod_solved_tightly():
    frame, panel = public("colombia.csv", "id", "year")
    model = {"output": "RGO", "flexible": ["RI"], "fixed": ["L", "K"], "spending": {"RI": "share"}}
    model |= {"method": "gnr", "markov_degree": 3}
    found = estimates(frame.assign(one=1.0), panel | {"revenue": "one"}, model)
    means = [found[f"elasticity[{name}]"] for name in ("L", "K", "RI")]
    assert means == pytest.approx([0.226104, 0.110729, 0.679259], abs=5e-7)


@pytest.mark.parametrize(
    ("settings", "slopes", "errors", "tests"),
    [  # One step: R plm and pydynpd. Two steps, with Windmeijer's errors: pydynpd 0.2.2.
        (
            {"variant": "difference"},
            (0.326421, 0.512870, 0.072606, 0.131829, -0.206630),
            (0.052161, 0.089243, 0.092727, 0.117903, 0.094959),
            None,
        ),
        ({}, (0.703552, 0.448500, -0.238936, 0.533329, -0.443997), None, None),
        (
            {"variant": "difference", "steps": 2},
            (0.2478284, 0.4521716, 0.0955385, 0.1553173, -0.1866012),
            (0.0661697, 0.0799107, 0.0796725, 0.1174354, 0.0933758),
            (69, 98.391, 58, -4.21, -1.69),
        ),
        (
            {"steps": 2},
            (0.7043077, 0.4038227, -0.1867432, 0.6033474, -0.5213258),
            (0.0568912, 0.1057495, 0.0979815, 0.1050813, 0.0941949),
            (88, 135.966, 76, -8.45, -1.04),
        ),
        (
            {"steps": 2, "collapse": True},
            (0.5304888, 0.8092873, -0.2818183, -0.0536605, -0.0435296),
            (0.0568085, 0.2001213, 0.1858671, 0.2031415, 0.1649732),
            (28, 46.619, 16, -7.01, 0.43),
        ),
    ],
)
def test_us_firms_match_plm_and_pydynpd(settings, slopes, errors, tests):
    estimator, point = fit(*public("us_rd_firms.csv", "id", "year"), US | settings)
    assert [by_term(estimator, point)[term] for term in SLOPES] == pytest.approx(slopes, abs=5e-7)
    if errors:
        assert [point.analytic_se[term] for term in SLOPES] == pytest.approx(errors, abs=5e-7)
    if tests:
        names = ("instruments", "j_statistic", "j_freedom", "ar1_statistic", "ar2_statistic")
        assert [point.diagnostics[name] for name in names] == pytest.approx(tests, abs=5e-3)


BY_LABOUR = {"flexible": "worker", "fixed": "rcapn", "spending": {"worker": "wages"}}


@pytest.mark.parametrize(
    "model",
    [
        {"method": "ols", "form": "translog", "firm_effects": True},
        {"method": "cost-share"},
        {"method": "gnr"},
        {"method": "lp"},
        {"method": "op", "proxy": "rmata", "exit": True, "degree": 2, **BY_LABOUR},
        {"method": "wooldridge", "proxy": "rmata", **BY_LABOUR},
        {"method": "blundell-bond", "collapse": True, "last_lag": 4, "common_factor": True},
    ],
    ids=lambda model: model["method"],
)
def test_small_and_dirty_sectors_get_a_status(model):
    ghana = pd.read_stata(public_panel("ghana.dta"))
    gross = {"output": "routput", "flexible": "rmata", "fixed": ["worker", "rcapn"]}
    model = gross | {"spending": {"rmata": "mata"}} | model
    statuses = []
    for _, sector in ghana.groupby("secname", observed=True):
        try:
            estimator, point = fit(
                sector, {"firm": "firm", "year": "year", "revenue": "output"}, model
            )
        except NoEstimate as error:
            statuses.append(error.status)
            continue
        statuses.append(point.status)
        if point.status == "ok":
            assert estimator.refit(point, firm_counts(estimator.cell.keys, 0, range(1, 5))).ok.any()
    assert "too_small" in statuses
    assert {"too_small"} < set(statuses) <= set(STATUSES) - {"failed"}

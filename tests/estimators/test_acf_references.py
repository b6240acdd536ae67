"""`acf` against the peers' equations, solved tightly by separate code, on public panels."""

import pandas as pd
import pytest

import distmark
from tests.support.data import public_panel


def estimates(results):
    return results.estimates.set_index("term")["estimate"].to_dict()


def test_chile_with_a_cubic_law_of_motion():
    results = distmark.estimate(
        pd.read_csv(public_panel("chile.csv")),
        firm="idvar",
        year="timevar",
        logs=["Y", "fX1", "fX2", "sX", "pX"],
        output="Y",
        flexible=["fX1", "fX2"],
        fixed=["sX"],
        proxy=["pX"],
        degree=2,
        markov_degree=3,
    )
    found = [estimates(results)[term] for term in ("fX1", "fX2", "sX")]
    assert found == pytest.approx([0.645674, 0.644030, 0.250808], abs=1e-6)


def test_colombia():
    results = distmark.estimate(
        pd.read_csv(public_panel("colombia.csv")),
        firm="id",
        year="year",
        logs=["RGO", "RI", "K"],
        output="RGO",
        flexible=["RI"],
        fixed=["K"],
    )
    found = [estimates(results)[term] for term in ("RI", "K", "rho")]
    assert found == pytest.approx([0.874406, 0.084877, 0.856228], abs=1e-6)


def test_the_simulation_lists_its_three_roots_and_takes_the_true_one():
    results = distmark.estimate(
        pd.read_stata(public_panel("acf_simulation.dta")),
        firm="firm",
        year="period",
        logs=["lny", "lnl", "lnk", "lnm1"],
        output="lny",
        flexible=["lnl"],
        fixed=["lnk"],
        proxy=["lnm1"],
    )
    roots = results.candidates.sort_values("lnl")
    assert roots["chosen"].tolist() == [True, False, False]
    found = roots[["lnl", "lnk"]].to_numpy()
    assert found[:2].ravel() == pytest.approx([0.592079, 0.402741, 1.006455, -0.009620], abs=1e-6)
    assert found[2] == pytest.approx([8.844, -8.428], abs=1e-3)


def test_every_sector_of_ghana_gets_a_status(tmp_path):
    panel = {"path": str(public_panel("ghana.dta")), "firm": "firm", "year": "year"}
    model = {"output": "routput", "flexible": ["rmata"], "fixed": ["worker", "rcapn"]}
    model["spending"] = {"rmata": "mata"}
    job = {
        "panel": panel | {"industry": "secname", "revenue": "output"},
        "models": {method: model | {"method": method} for method in ("acf", "fgt", "kmt")},
        "bootstrap": {"draws": 20},
    }
    cells = distmark.run(job, tmp_path / "out", engine="inline").cells
    assert len(cells) == 3 * 11
    assert (cells.status[cells.firms < 10] == "too_small").all()
    assert {"ok", "too_small"} <= set(cells.status)
    assert "failed" not in set(cells.status)
    assert (cells.draws_ok + cells.draws_failed)[cells.status == "ok"].eq(20).all()

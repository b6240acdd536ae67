"""The verdict on public panels, from the estimators' own warnings to the lines that it proposes."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import distmark
from distmark.report.findings import Findings
from distmark.report.verdict.answers import verdict
from tests.support.data import public_panel

ROLES = {"output": "RGO", "flexible": ["RI"], "fixed": ["L", "K"], "spending": {"RI": "WI"}}


@pytest.fixture(scope="module")
def chile(tmp_path_factory):
    """The summary of the plain job, and the results once its first step is taken."""
    panel = {"path": str(public_panel("chile_industries.csv")), "firm": "id", "year": "year"}
    panel |= {"industry": "ciiu_3d", "revenue": "GO", "missing": [-1000]}
    job = {"panel": panel, "models": {"m": ROLES | {"method": "fgt"}}, "bootstrap": {"draws": 250}}
    out = tmp_path_factory.mktemp("chile")
    plain = distmark.run(job, out, engine="inline")
    summary, step = plain.summary(width=80), verdict(Findings(plain)).steps[0]
    return summary, distmark.run(job | tomllib.loads("\n".join(step.lines)), out, engine="inline")


def test_without_pooling_the_summary_is_short_and_proposes_it(chile):
    summary = chile[0]
    assert len(summary.splitlines()) <= 45
    assert re.search(r"\[pooling\]\s+levels = \[2\]", summary)
    assert "Can I trust it? Not yet" in summary
    for unfit in ("min_firms", "overidentify", "returns_to_scale"):
        assert unfit not in summary


def test_pooling_covers_the_census_with_usable_intervals(chile):
    results = chile[1]
    series, cells = results.series(), results.cells.set_index("industry")
    assert series["coverage"].min() > 0.92
    assert (series["upper"] - series["lower"]).max() < 0.3
    rows = results.estimates.join(cells["grade"], on="industry")
    assert rows.query("term == 'elasticity[RI]'")["lower"].min() > 0
    sound = rows[(rows["grade"] == "sound") & rows["term"].str.startswith("elasticity")]
    assert (sound["upper"] - sound["lower"]).max() <= 0.4
    assert set(cells.query("status == 'too_small'")["grade"]) == {"borrowed"}
    assert "[pooling]" not in results.summary()


def test_pooled_aggregates_follow_the_firms_and_decompositions_add_up(chile):
    results = chile[1]
    firms = results.markups.merge(results.cells[["industry", "grade"]]).query("markup > 0")
    sales = firms["revenue"].groupby(firms["year"]).sum()
    parts = {"cost": firms["revenue"] / firms["markup"]}
    parts |= {grade: firms["revenue"] * (firms["grade"] == grade) for grade in ("weak", "borrowed")}
    shares = pd.DataFrame(parts).groupby(firms["year"]).sum().div(sales, axis=0)
    series = results.series()
    np.testing.assert_allclose(1 / series["value"], shares["cost"])
    np.testing.assert_allclose(
        series[["weak_share", "borrowed_share"]], shares[["weak", "borrowed"]]
    )
    rows = results.decompositions
    signed = rows["value"].where(rows["component"] != "total", -rows["value"])
    sums = signed.groupby([rows["industry"], rows["year"], rows["kind"]], dropna=False).sum()
    np.testing.assert_allclose(sums, 0, atol=1e-10)


def test_colombias_odd_year_is_named_and_trimming_mends_it():
    frame = pd.read_csv(public_panel("colombia.csv"))
    frame = frame.assign(WI=frame["share"] + frame["RGO"], year=frame["year"] + 1900)
    panel = {"firm": "id", "year": "year", "revenue": "RGO", "logs": ["RGO", "L", "K", "RI", "WI"]}
    model = ROLES | {"method": "kmt", "form": "translog", "firm_effects": True}
    model |= {"year_slopes": False, "time_shifts": False, "correct_shock": True}
    job = {"panel": panel, "models": {"m": model}}
    found = verdict(Findings(distmark.estimate(frame, job, draws=20, engine="inline")))
    assert re.search(r"In 1986 one firm.* 0\.1\d+, and 0\.5\d+ without", " ".join(found.doubts))
    (step,) = (step for step in found.steps if step.table[0] == "prepare")
    mended = distmark.estimate(frame, job | tomllib.loads("\n".join(step.lines)), engine="inline")
    assert mended.series()["value"].min() > 0.5

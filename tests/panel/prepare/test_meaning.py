"""Each warning fires on its fault, and not on the sound panel beside it."""

import numpy as np
import pandas as pd
import pytest

from distmark.panel.doubts import doubts
from distmark.panel.prepare.meaning import lag_warnings
from distmark.spec.job import parse_job
from tests.support.panels import clean_panel, force_streaming, shard

REAL = clean_panel(firms=100, years=6)
PRICE = 1.05 ** (REAL["year"] - 2001)
PANEL = REAL.assign(turnover=REAL["sales"] * PRICE, bill=REAL["cost"] * PRICE)
PRICES = "revenue and spending seem not to be in the same prices"


@pytest.mark.parametrize(
    ("revenue", "output", "flexible", "spending", "blamed"),
    [
        ("turnover", "sales", "cost", "cost", "The spending 'cost' looks deflated"),
        ("sales", "sales", "cost", "bill", "The revenue 'sales' looks deflated"),
        ("turnover", "sales", "cost", "bill", None),
        ("turnover", "sales", "bill", "bill", None),
        ("turnover", "turnover", "cost", "bill", None),
        ("sales", "sales", "cost", "cost", None),
    ],
)
def test_one_side_of_the_share_is_deflated(revenue, output, flexible, spending, blamed, tmp_path):
    model = {"output": output, "flexible": flexible, "spending": {flexible: spending}}
    warnings = shard(tmp_path, PANEL, panel={"revenue": revenue}, model=model).warnings
    assert [warning[: len(blamed)] for warning in warnings] == [blamed] * bool(blamed)
    assert doubts(warnings) == [PRICES] * bool(blamed)


def test_markups_that_rise_through_firms_own_prices_are_no_inflation(tmp_path):
    own = np.random.default_rng(0).lognormal(0, 0.05, len(REAL))
    frame = REAL.assign(turnover=REAL["sales"] * own * PRICE)
    assert shard(tmp_path, frame, panel={"revenue": "turnover"}).warnings == []


def test_spending_that_the_job_deflates(tmp_path):
    pd.DataFrame({"year": range(2001, 2007), "p": 1.0}).to_csv(tmp_path / "p.csv")
    deflator = {"path": str(tmp_path / "p.csv"), "index": "p", "columns": {"real": "cost"}}
    prepare = {"deflators": deflator, "derive": {"cost2": "real * 1"}}
    (warning,) = shard(
        tmp_path, REAL, prepare=prepare, model={"spending": {"cost": "cost2"}}
    ).warnings
    assert "'cost2' is deflated, but revenue 'sales' is not" in warning


def test_ids_that_lost_their_zeros(tmp_path, monkeypatch):
    force_streaming(monkeypatch, rows=100)
    padded = REAL["firm"].map("{:03d}".format)
    frame = REAL.assign(firm=padded.where(REAL["year"] < 2004, REAL["firm"].astype(str)))
    (warning,) = shard(tmp_path, frame).warnings
    assert "99 id(s)" in warning and "leading zeros" in warning and doubts([warning])
    mended, whole = (
        shard(tmp_path, frame, panel={"firm_width": 3}),
        shard(tmp_path, REAL.assign(firm=padded)),
    )
    assert (mended.fingerprint, mended.warnings) == (whole.fingerprint, [])


@pytest.mark.parametrize(
    ("names", "alike"),
    [
        (["Food", "food"], 1),
        (["Misc.", "Misc"], 1),
        (["10.11", "1011"], 1),
        (["01", "1"], 1),
        (["1.11", "11.1"], 0),
    ],
)
def test_industries_that_are_spelt_in_two_ways(names, alike, tmp_path):
    warnings = shard(tmp_path, REAL.assign(sector=np.take(names, REAL["firm"] % 2))).warnings
    assert len(warnings) == len(doubts(warnings)) == alike


def test_few_lags_matter_to_methods_that_use_them(tmp_path):
    frame = REAL[(REAL["year"] % 2 == 1) | (REAL["firm"] < 3)]
    (warning,) = shard(tmp_path, frame).warnings
    assert "only 10 of 306 rows" in warning and doubts([warning])
    assert shard(tmp_path, frame, model={"method": "ols"}).warnings == []


@pytest.mark.parametrize(("method", "warned"), [("ols", False), ("acf", True)])
def test_a_cross_section_lacks_lags_only_for_a_method_that_needs_them(method, warned):
    model = {"method": method, "output": "y", "flexible": ["m"], "fixed": ["k"]}
    job = parse_job({"panel": {"firm": "id", "year": "year"}, "models": {"m": model}})
    assert bool([*lag_warnings(np.array([[0, 50], [0, 50]]), [2000], job)]) == warned

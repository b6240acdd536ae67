"""What holds for every economy: the panel's layout, the truth's definition, and the options."""

import numpy as np
import pandas as pd
import pytest

from distmark.errors import JobError
from distmark.simulate import ECONOMIES, configure, simulate
from distmark.simulate.population import EXIT_RATE
from distmark.spec.job import parse_job

SMALL = {"firms": 50, "years": 6, "industries": 3}
TRENDS = {"demand_growth": 0.02, "productivity_growth": 0.01, "inflation": 0.03}
every_economy = pytest.mark.parametrize("name", ECONOMIES)


@every_economy
@pytest.mark.parametrize("entry_exit", [False, True])
def test_each_firm_has_one_unbroken_spell_in_one_industry(name, entry_exit):
    frame = simulate(name, **SMALL, entry_exit=entry_exit).frame
    firms = frame.groupby("firm")
    sizes = configure(name, **SMALL).sizes()
    assert sizes == [50] * 3 or name == "census"
    assert (frame.groupby(["year", "industry"]).size().unstack() == sizes).all(axis=None)
    assert len(frame) == sum(sizes) * 6
    assert (firms["year"].diff().dropna() == 1).all()
    assert (firms["industry"].nunique() == 1).all()
    assert (firms.ngroups > sum(sizes)) == entry_exit


@every_economy
def test_the_job_fits_the_panel_and_the_truth_follows_the_markup_formula(name):
    economy = simulate(name, **SMALL, entry_exit=True, **TRENDS)
    frame = economy.frame
    (model,) = parse_job(economy.job).models.values()
    assert (frame[list(model.log_columns)] > 0).all(axis=None)
    assert {*model.plain_columns, *model.optional_columns} <= set(frame)
    spending = frame[list(model.spending_columns)].sum(axis=1)
    planned = frame["revenue"] * np.exp(-frame["true_shock"])
    np.testing.assert_allclose(frame["true_markup"], frame["true_elasticity"] * planned / spending)
    assert (frame["true_markup"] > 1).all()


@every_economy
def test_the_seed_alone_decides_the_panel(name):
    first = simulate(name, **SMALL, seed=1).frame
    pd.testing.assert_frame_equal(first, simulate(name, **SMALL, seed=1).frame)
    assert (first["revenue"] != simulate(name, **SMALL, seed=2).frame["revenue"]).all()


def test_an_industry_drawn_alone_equals_its_part_of_the_whole():
    options = {**SMALL, "entry_exit": True, "inequality": 1}
    whole = simulate("baseline", **options).frame
    part = whole[whole["industry"] == "S03"].reset_index(drop=True)
    pd.testing.assert_frame_equal(configure("baseline", **options).frame(2), part)


def test_unequal_industries_keep_the_total_and_follow_their_rank():
    sizes = configure("baseline", firms=10_000, industries=100, inequality=1).sizes()
    assert sum(sizes) == 1_000_000
    assert sizes[0] / sizes[99] == pytest.approx(100, rel=0.01)
    assert min(configure("baseline", firms=3, industries=100, inequality=3).sizes()) == 2


def test_exit_follows_productivity_but_not_its_innovation():
    frame = simulate("baseline", firms=5000, industries=1, entry_exit=True).frame
    following = frame.groupby("firm")["true_productivity"].shift(-1)
    early = frame[frame["year"] < frame["year"].max()]
    leaves = following[early.index].isna()
    assert leaves.mean() == pytest.approx(EXIT_RATE, abs=0.01)
    assert early["true_productivity"][leaves].mean() < -0.03
    innovation = (following - 0.7 * frame["true_productivity"]).dropna()
    assert innovation.mean() == pytest.approx(0, abs=0.002)
    assert innovation.std() == pytest.approx(0.1, rel=0.02)


def test_options_may_be_text_as_on_a_command_line():
    assert configure("baseline", firms="20", curvature="0.01").curvature == 0.01


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("basline", {}, "Did you mean 'baseline'"),
        ("baseline", {"shock": 1}, "Did you mean 'shock_sd'"),
        ("baseline", {"firms": 0}, "firms: should be greater than or equal to 2"),
        ("baseline", {"seed": -1}, "seed: should be"),
        ("baseline", {"shock_sd": float("nan")}, "shock_sd: should be a finite number"),
        ("baseline", {"shock_sd": 1e4}, "'revenue' is not finite"),
        (
            "baseline",
            {"labour": "flexible", "curvature": 0.05, "input_price_sd": 3},
            "no best choice",
        ),
        ("oligopoly", {"across_markets": 20}, "within_markets is below"),
        ("revenue-only", {"quantity_error": 0.1}, "records no quantity"),
        ("trends", {"markup_growth": -0.05}, "would fall to 1"),
        ("census", {"smallest": 2000}, "smallest is above largest"),
    ],
)
def test_wrong_options_name_their_cause(name, options, words):
    with pytest.raises(JobError, match=words):
        simulate(name, **options)

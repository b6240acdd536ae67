import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

import distmark
from distmark.report.findings import Findings
from distmark.report.verdict.answers import verdict
from distmark.report.verdict.doubts import publishable
from tests.support.report import Given, series, shown

FIRM = {"coverage": 0.97, "weak_share": 0.05, "borrowed_share": 0.0, "lower": 1.0, "upper": 1.4}


def judged(tables, **manifest):
    return verdict(Findings(Given(tables, {"doubts": {}} | manifest)))


def answers(**tables):
    return judged(tables).answers


@pytest.mark.parametrize(
    ("lower", "upper", "short"),
    [
        (0.1, 0.3, "Yes, a rise"),
        (-0.3, -0.1, "No, a fall"),
        (-0.1, 0.3, "No clear change"),
        (1e-16, 2e-16, "No clear change"),
        (None, None, "Unknown without an interval"),
    ],
)
def test_the_change_is_judged_by_its_interval(lower, upper, short):
    changes = series({2001: 9.0, 2002: 0.2}, base_year=2000, lower=lower, upper=upper)
    changes = pd.concat([changes, series({2002: 9.0}, base_year=2001)])
    levels = series({2000: 1.0, 2002: 1.2}, coverage=[0.9, 0.4])
    level, change, _ = answers(changes=changes, aggregates=levels)
    assert (level.short, change.short) == ("1.200", short)
    assert "In 2002 prices were 20% above" in level.detail
    assert change.detail.startswith("From 2000 to 2002: +0.200")
    assert "from 90% to 40%" in change.detail


@pytest.mark.parametrize(
    ("columns", "tone"),
    [
        ({}, "good"),
        ({"coverage": [0.97, 0.85]}, "fair"),
        ({"borrowed_share": 0.6}, "fair"),
        ({"lower": None, "upper": None}, "fair"),
        ({"lower": 0.5}, "fair"),
        ({"weak_share": None}, "fair"),
        ({"coverage": 0.6}, "poor"),
        ({"weak_share": 0.6}, "poor"),
        ({"upper": 0.9}, "poor"),
    ],
)
def test_trust_needs_coverage_sound_cells_and_intervals(columns, tone):
    assert answers(aggregates=series({2000: 1.1, 2001: 1.2}, **FIRM | columns))[2].tone == tone


def test_a_year_that_one_firm_sets_is_named_and_forfeits_trust():
    influence = {"model": "m", "year": [2001], "unit": "firm", "industry": "all"}
    influence |= {"value": 0.11, "without": 0.53, "sales_share": 0.002}
    levels = series({2000: 1.1, 2001: 1.2}, **FIRM)
    found = judged({"aggregates": levels, "influence": influence})
    assert found.answers[2].short == "Not yet"
    private = Findings(Given({"aggregates": levels, "influence": influence}))
    copy = judged({"aggregates": levels}, doubts=json.loads(json.dumps(publishable(private))))
    assert copy.answers[2].short == "Not yet"
    assert not re.search(r"\d|firm", " ".join(copy.doubts))
    assert judged({"aggregates": levels}, doubts=None).answers[2].short == "With care"
    assert found.doubts == [
        "In 2001 one firm, with 0.2% of covered sales, sets the harmonic markup: "
        "it is 0.110, and 0.530 without that firm."
    ]


def test_models_that_disagree_on_the_trend_forfeit_full_trust():
    levels = pd.concat(series({2000: 1.1, 2001: 1.2}, model, **FIRM) for model in "ab")
    rise = series({2001: 0.1}, "a", base_year=2000, lower=0.05, upper=0.15)
    fall = series({2001: -0.1}, "b", base_year=2000, lower=-0.15, upper=-0.05)
    assert answers(aggregates=levels, changes=rise)[2].tone == "good"
    assert answers(aggregates=levels, changes=pd.concat([rise, fall]))[2].tone == "fair"


def test_a_markup_of_whole_industries_has_no_trend_without_windows():
    estimates = {"model": ["m"], "industry": "i", "window": "w", "term": "markup", "estimate": 1.2}
    rise = series({2001: 0.1}, base_year=2000, lower=0.05, upper=0.15)
    found = answers(aggregates=series({2000: 1.1, 2001: 1.2}), changes=rise, estimates=estimates)
    assert found[1].short == "Not estimated"


def test_a_sign_of_a_misread_file_is_in_the_verdict():
    tables = {"aggregates": series({2000: 1.1, 2001: 1.2}, **FIRM)}
    for warning, tone in (
        ("No GPU was found.", "good"),
        ("Codes differ only by letter case.", "fair"),
    ):
        found = judged(tables, warnings=[warning])
        assert found.answers[2].tone == tone
    assert "spelt in several ways" in found.doubts[0]


def test_quarters_are_shown_by_name():
    levels = series({"2000q4": 1.1, "2001q1": 1.2})
    level, change, _ = answers(
        aggregates=levels, changes=series({"2001q1": 0.1}, base_year="2000q4")
    )
    assert "In 2001q1 " in level.detail
    assert "From 2000q4 to 2001q1" in change.detail


def test_terminal_and_notebook_open_with_the_verdict(awkward):
    results = awkward[1]
    level = shown(results.series().query("model == 'main'").iloc[-1])
    assert level in results.summary(width=100).splitlines()[3]
    view = results._repr_html_()
    assert view.index("How high?") < view.index("Can I trust it?") < view.index("<table")


def test_a_folder_of_the_release_is_graded_when_it_is_read(tmp_path):
    fixture = Path(__file__).parents[2] / "fixtures/format-1/results"
    results = distmark.load(shutil.copytree(fixture, tmp_path / "results"))
    assert "grade" not in results.cells
    assert Findings(results).rows("aggregates")["weak_share"].notna().all()
    assert "By grade" in " ".join(results.summary().split())


def test_an_export_gives_its_bands_as_bounds_and_takes_no_step_between_them_for_a_move():
    def both(true, banded):
        tables = {"changes": series({2001: 0.1}, base_year=2000)}
        levels = series({2000: 1.1, 2001: 1.2}, weak_share=0.25, borrowed_share=0.0)
        private = Findings(Given(tables | {"aggregates": levels.assign(coverage=true)}))
        public = tables | {"aggregates": levels.assign(coverage=banded)}
        return judged(public, notice="", doubts=publishable(private))

    steady, moving = both([0.9, 0.89], [0.9, 0.75]), both([0.9, 0.76], [0.9, 0.75])
    assert "covers at least 82% of sales." in steady.answers[2].detail
    assert "at least 75% sound and up to 25% weak" in steady.answers[2].detail
    assert "Coverage moves" not in str(steady)
    assert "Coverage moves" in str(moving.doubts)


def test_trimming_is_named_where_coverage_is_low():
    coverage = [{"model": "m", "industry": None, "year": 2000, "trimmed": 7}]
    for share, named in ((0.6, True), (0.97, False)):
        trust = answers(aggregates=series({2000: 1.2}, coverage=share), coverage=coverage)[2]
        assert ("trimming leaves out 7 markups" in trust.detail) == named

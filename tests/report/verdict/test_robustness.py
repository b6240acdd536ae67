import json
from itertools import product

import pandas as pd
import pytest
from pytest import approx

import distmark
from distmark.report.contents import charts_in, contents
from distmark.report.findings import Findings
from distmark.report.verdict.answers import verdict
from distmark.report.verdict.doubts import publishable
from distmark.report.verdict.robustness import HANGS_ON_SHAKY, Curve
from distmark.simulate import simulate
from distmark.storage import remove
from tests.support.report import Given, series

RETURNS, WIDTH = "models.m.returns_to_scale", "windows.width"


def swept(changes, margin=0.05):
    """The level is 2 x returns to scale, less a hundredth of the width."""
    grid = pd.DataFrame(product([0.9, 1.0], [3, 5]), columns=[RETURNS, WIDTH])
    grid["specification"] = names = list("abcd")
    rows = {"specification": names, "model": "m", "statistic": "harmonic", "year": 2005}
    levels = pd.DataFrame(rows | {"value": 2 * grid[RETURNS] - grid[WIDTH] / 100})
    moved = pd.DataFrame(rows | {"base_year": 2000, "value": pd.array(changes, "float64")})
    tables = {
        "aggregates": series({2000: 1.0, 2005: 1.2}),
        "specifications": grid,
        "sweep": pd.concat([levels.assign(year=2000, value=9.0), levels]),
        "sweep_changes": moved.assign(lower=moved["value"] - margin, upper=moved["value"] + margin),
    }
    return Findings(Given(tables, {"job": {"models": {"m": {}}}}))


@pytest.mark.parametrize(
    ("changes", "short", "words"),
    [
        ([0.1, 0.2, 0.1, 0.3], "Yes", "The rise survives in all 4"),
        ([-0.1, -0.2, -0.1, -0.3], "Yes", "The fall survives in all 4"),
        ([0.01, -0.02, 0.0, 0.03], "Yes", "no clear change"),
        ([0.1, 0.2, 0.1, 0.01], "In sign only", "a rise in 3, no clear change in 1"),
        ([0.1, 0.2, 0.1, -0.1], "No", "a rise in 3, a fall in 1"),
        ([0.1, 0.2, 0.1, None], "Yes", "3 of 4 specifications"),
    ],
)
def test_one_sentence_says_whether_the_finding_survives(changes, short, words):
    found = Curve(swept(changes)).survival()
    assert found[0] == short
    assert words in found[1]


SOUND, WEAK, THIN, MIXED = (0.95, 0.3), (1.0, 0.6), (0.6, 0.0), (0.75, 0.4)


def graded(changes, supports):
    """Each specification has its coverage and weak share in 2005. Only the ends should count."""
    findings = swept(changes)
    findings.job["prepare"] = {}

    def specification(name):
        coverage, weak = supports["abcd".index(name)]
        rows = {"model": "m", "industry": None, "year": [2000, 2002, 2005]}
        rows |= {"coverage": [1, 0.1, coverage], "weak_share": [0, 1, weak]}
        return Findings(Given({"coverage": rows}))

    findings.specification = specification
    return findings


@pytest.mark.parametrize(
    ("last", "supports", "short", "words"),
    [
        (0.3, [SOUND] * 4, "Yes", "to +0.300."),
        (0.3, [SOUND] * 3 + [WEAK], "Yes", "cells (d); the others alone give the same answer."),
        (0.3, [WEAK, THIN, MIXED, WEAK], "Unsure", "rest on few sales or mostly on weak cells."),
        (0.3, [SOUND] + [THIN] * 3, "Unsure", "(b and 2 more), which leaves nothing to compare."),
        (-0.1, [SOUND] * 3 + [THIN], "Unsure", "other 3: the change runs from +0.100 to +0.200."),
        (-0.1, [WEAK] + [SOUND] * 3, "No", "cells (a); the others alone give the same answer."),
    ],
)
def test_shaky_specifications_are_named_and_never_decide(last, supports, short, words):
    changes = [0.1, 0.2, 0.1, last]
    findings = graded(changes, supports)
    found = Curve(findings).survival()
    assert (found[0], found[2]) == (short, short == "Yes")
    assert found[1].endswith(words)

    copy = swept(changes)
    copy.manifest["doubts"] = json.loads(json.dumps(publishable(findings)))
    assert verdict(copy).answers[3].short == short
    assert (HANGS_ON_SHAKY in verdict(copy).doubts) == (short == "Unsure")


def test_a_specifications_support_is_read_from_its_own_folder(tmp_path):
    economy = simulate("trends", firms=400, years=5, markup_growth=0.03)
    job = economy.job | {"sweep": {"prepare.trim.markup": ["none", [0.3, 0.7]]}}
    results = distmark.estimate(economy.frame, job, draws=20, out=tmp_path, engine="inline")
    whole, trimmed = results.specifications["specification"]
    answer = verdict(Findings(results)).answers[3]
    assert (answer.short, answer.tone) == ("Unsure", "fair")
    assert f"1 of them rests on few sales or mostly on weak cells ({trimmed})" in answer.detail

    remove(results.specification(whole).path)
    assert "grades of 1 specification cannot be" in verdict(Findings(results)).answers[3].detail


def test_each_choice_is_judged_with_the_others_held_equal():
    curve = Curve(swept([0.1, 0.3, 0.1, 0.4]))
    assert curve.effects.loc[RETURNS].tolist() == approx([0.2, 0.05])
    assert curve.effects.loc[WIDTH].tolist() == approx([0.02, 0.25])
    assert curve.movers() == (
        "The level in 2005 runs from 1.750 to 1.970. The level moves most with returns_to_scale "
        "(by 0.200), and the change moves most with windows.width (by 0.250)."
    )


def test_the_curve_ranks_the_specifications_above_their_choices():
    chart = charts_in(contents(swept([0.4, 0.3, 0.1, 0.2])))["specification-change"]
    axes, grid = chart.figure().axes
    assert list(axes.lines[0].get_ydata()) == [0.1, 0.2, 0.3, 0.4]
    marks = [list(line.get_xdata()) for line in grid.lines if line.get_marker() == "s"]
    assert [text.get_text() for text in grid.texts][:3] == ["returns_to_scale", "0.9", "1"]
    assert marks == [[2, 3], [0, 1], [0, 3], [1, 2]]

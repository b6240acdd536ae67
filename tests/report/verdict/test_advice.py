import json
import tomllib

import pandas as pd
import pytest

from distmark.report.findings import Findings
from distmark.report.verdict.advice import pooling_levels
from distmark.report.verdict.answers import verdict
from distmark.spec.job import parse_job
from distmark.spec.sweep import specifications
from tests.support.report import Given, series

JOB = """
[panel]
firm = "id"
year = "year"
industry = "code"
revenue = "sales"
[bootstrap]
draws = 100
[models."my model"]
output = "y"
flexible = ["m"]
fixed = ["k"]
spending = { m = "cost" }
"""
FGT, ACF = 'method = "fgt"\n', 'method = "acf"\n'
WEAK, AMBIGUOUS = {"strength": 1.0}, {"status": "ambiguous"}
UNIDENTIFIED = {"warnings": "Its elasticity is then not identified."}
REVENUE = {"warnings": "Output is revenue."}
MISSED = {"warnings": "The first stage misses changes from year to year."}
OUTLIER = {"year": [2000], "unit": "firm", "value": 0.3, "without": 1.2, "sales_share": 0.001}


def steps_for(text, cell, influence=None):
    """Ten years of four industries of equal size, of which three are like `cell`."""
    job = parse_job(tomllib.loads(text)).model_dump(mode="json")
    sound = {"model": "my model", "window": "w", "first_year": 2000, "last_year": 2009}
    sound |= {"status": "ok", "strength": 50.0, "warnings": ""}
    names, years = ["101", "102", "201", "202"], range(2000, 2010)
    cells = [sound | {"industry": name} | (cell if name != "101" else {}) for name in names]
    coverage = pd.DataFrame(
        [{"industry": name, "year": year} for name in [None, *names] for year in years]
    ).assign(model="my model", sales=1.0, coverage=1.0)
    levels = series(dict.fromkeys(years, 1.2), "my model", coverage=1.0, lower=1.1, upper=1.3)
    tables = {"cells": cells, "coverage": coverage, "aggregates": levels}
    if influence:
        tables["influence"] = influence | {"model": "my model", "industry": "101"}
    return verdict(Findings(Given(tables, {"job": job}))).steps


def pasted(text, steps):
    """The job after doing just what the steps say."""
    lines = text.splitlines()
    for step in steps:
        if step.text.endswith("Add to the job:"):
            lines += step.lines
            continue
        start = lines.index(step.text.rpartition("Under ")[2].removesuffix(", set:")) + 1
        keys = [line.split(" = ")[0] for line in step.lines]
        lines[start:] = step.lines + [x for x in lines[start:] if x.split(" = ")[0] not in keys]
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("extra", "cell", "influence", "expected"),
    [
        (FGT, {}, None, []),
        (FGT, WEAK, None, ["levels"]),
        (FGT, AMBIGUOUS, None, ["levels"]),
        (FGT + "[pooling]\nlevels = [2]", WEAK, None, []),
        (FGT + "[pooling]", {"own_weight": 0.1}, None, ["levels"]),
        (FGT + "[windows]\nwidth = 3", WEAK, None, ["levels", "width"]),
        (FGT + 'form = "translog"', WEAK, OUTLIER, ["levels", "form", "markup"]),
        (FGT + "[prepare]\ntrim = { y = [0.1, 0.9] }", {}, OUTLIER, ["trim"]),
        (FGT + "[prepare.winsorize]\nmarkup = [0.1, 0.9]", {}, OUTLIER, []),
        (FGT, {}, OUTLIER | {"value": 1.4, "sales_share": 0.4}, []),
        (FGT + '[sweep]\n"models.my model.method" = ["fgt", "kmt"]', REVENUE, None, []),
        (
            FGT + 'proxy = ["p"]',
            REVENUE,
            None,
            ["method output flexible fixed spending firm_effects"],
        ),
        (FGT + "year_effects = false", MISSED, None, ["year_effects"]),
        (FGT + "year_slopes = false", MISSED, None, ["year_slopes"]),
        (FGT, MISSED, None, []),
        (
            FGT + "time_shifts = true",
            {"warnings": "So time_shifts absorbs it."},
            None,
            ["time_shifts"],
        ),
        ('method = "kmt"\n', UNIDENTIFIED, None, ["firm_effects"]),
        (ACF, WEAK, None, ["levels", "returns_to_scale"]),
        (ACF, AMBIGUOUS, None, ["levels", "overidentify"]),
        (ACF, UNIDENTIFIED, None, ["method"]),
        (ACF + '[sweep]\n"models.*.returns_to_scale" = [0.9, 1]', WEAK, None, ["levels"]),
        (FGT + '[sweep]\n"models.*.proxy" = ["p", "q"]', REVENUE, None, []),
        (
            ACF + '[sweep]\n"models.*.method" = ["acf", "ols"]',
            AMBIGUOUS,
            None,
            ["levels", "returns_to_scale"],
        ),
        (ACF + '[sweep]\n"models.my model.returns_to_scale" = [0.9, 1]', WEAK, None, ["levels"]),
    ],
)
def test_advice_fits_the_job_works_when_pasted_and_is_not_given_twice(
    extra, cell, influence, expected
):
    steps = steps_for(JOB + extra, cell, influence)
    assert [" ".join(step.settings) for step in steps] == expected
    after = pasted(JOB + extra, steps)
    parsed = parse_job(tomllib.loads(after))
    specifications(parsed)  # Refuses a sweep that the steps have made invalid.
    job = parsed.model_dump(mode="json")
    for step in steps:
        table = job
        for name in step.table:
            table = table[name]
        assert {key: table[key] for key in step.settings} == json.loads(json.dumps(step.settings))
    again = steps_for(after, cell, influence)
    assert not [step for step in again if step.lines in [earlier.lines for earlier in steps]]


def test_at_most_three_steps_go_by_the_sales_that_they_concern():
    text = JOB.replace("[bootstrap]\ndraws = 100\n", "") + FGT + 'form = "translog"'
    steps = steps_for(text, WEAK, OUTLIER)
    assert [step.share for step in steps] == pytest.approx([1, 0.75, 0.75])
    assert parse_job(tomllib.loads(pasted(text, steps))).bootstrap.draws == 250


@pytest.mark.parametrize(
    ("codes", "levels"),
    [
        ("311 312 321 322", [2]),
        ("1011 1012 1021 1022 2011 2012", [3, 2]),
        ("10.11 10.12 20.11 20.12", [4]),
        ("C101 C102 C201 C202", [3]),
        ("101 201 301", []),
        ("10 11 20 21", []),
        ("food foot wood wool", []),
    ],
)
def test_pooling_levels_follow_the_codes(codes, levels):
    assert pooling_levels(codes.split()) == levels

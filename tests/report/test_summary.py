import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from rich.cells import cell_len

import distmark
from distmark.api.terminal.render import render
from distmark.api.terminal.truth import beside_truth, true_harmonic
from distmark.errors import NothingEstimated
from distmark.report import text
from distmark.report.caveats import cell_warnings, run_warnings
from distmark.report.findings import Findings
from distmark.report.summary import summary_blocks
from distmark.report.tables import sample
from distmark.report.tables.estimates import bracket_note
from distmark.report.tables.series import headline
from distmark.simulate import simulate
from tests.support.report import MACRO, SCRIPT, Given, series, shown


def test_the_summary_gives_estimates_losses_and_warnings(awkward):
    _, results = awkward
    summary = results.summary(width=200)
    for row in results.series().to_dict("records"):
        assert re.search(rf"^{row['year']} .*{re.escape(shown(row))}", summary, re.MULTILINE)
    elasticities = results.estimates.query("term == 'elasticity[materials]'")
    for row in elasticities.rename(columns={"estimate": "value"}).to_dict("records"):
        assert shown(row) in summary
    assert re.search(r"main, <i>other +output is missing +5 ", summary)
    assert "2 of 6 cells" in summary
    assert "too_small" in summary
    assert str(results.path) in summary


def test_names_are_neither_markup_nor_escapes(awkward):
    summary = awkward[1].summary(width=200)
    assert SCRIPT in summary
    assert MACRO in summary
    assert "\x1b" not in summary
    assert r"\x1b[31mred" in summary


@pytest.mark.parametrize("width", [60, 80, 120])
def test_a_narrow_terminal_loses_no_number(awkward, width):
    blocks = summary_blocks(Findings(awkward[1]))
    narrow, interval = render(blocks, width), r"-?\d\.\d{3} \[.*?\]"
    assert max(map(cell_len, narrow.splitlines())) <= width
    assert set(re.findall(interval, narrow)) == set(re.findall(interval, render(blocks, 300)))


def test_a_job_without_revenue_or_draws_shows_its_elasticities():
    economy = simulate("baseline", firms=80, years=4, industries=1)
    del economy.job["panel"]["revenue"]
    results = distmark.estimate(economy.frame, economy.job, engine="inline")
    summary = " ".join(results.summary().split())
    assert f"{results.estimates['estimate'][0]:.3f}" in summary
    assert "no intervals" in summary
    assert "name revenue under [panel]" in summary
    assert "Aggregate markup" not in summary
    assert list(results.plots()) == ["statuses"]


def test_a_run_that_estimated_nothing_says_why():
    economy = simulate("baseline", firms=5, years=4, industries=1)
    with pytest.raises(NothingEstimated) as caught:
        distmark.estimate(economy.frame, economy.job, draws=5, engine="inline")
    results = caught.value.results
    assert "fewer than" in results.summary(width=200)
    assert "too_small" in results.report().read_text()


def test_many_cells_are_summed_up():
    cells = pd.DataFrame(
        {"model": "m", "industry": np.arange(1600).astype(str), "window": "2000-2004"}
    ).assign(status="ok", draws_ok=9, draws_failed=1, warnings="Weak.")
    estimates = cells.assign(term="elasticity[v]", estimate=np.linspace(0, 1, 1600))
    tables = {
        "cells": cells,
        "estimates": estimates[["model", "industry", "window", "term", "estimate"]],
    }
    summary = render(summary_blocks(Findings(Given(tables, {"job": {"bootstrap": {"draws": 10}}}))))
    assert len(summary.splitlines()) < 20
    assert re.search(r"1,600 +0.100 +0.500 +0.900", summary)
    assert "1,600 of 16,000" in summary
    assert "All 1,600 cells: Weak." in summary


def test_warnings_that_differ_in_numbers_stand_once():
    warnings = ["9 firms, under 10.\nOdd 'x 1'.", "1,200 firms, under 10.\nOdd 'x 2'.", "", None]
    cells = {"model": "m", "industry": list("abcd"), "window": "w", "warnings": warnings}
    assert cell_warnings(Findings(Given({"cells": cells}))) == [
        "2 of 4 cells (a, b): 9 to 1,200 firms, under 10.",
        "1 of 4 cells (a): Odd 'x 1'.",
        "1 of 4 cells (b): Odd 'x 2'.",
    ]


def test_a_warning_for_several_models_stands_once():
    given = ["Model 'a': low.", "No GPU.", "Model 'b': low.", "Model 'b': high.", "No GPU."]
    assert run_warnings(given) == ["Models 'a', 'b': low.", "No GPU.", "Model 'b': high."]


def test_a_year_without_markups_keeps_its_row():
    tables = {
        "aggregates": series({2000: 1.2, 2002: 1.3}),
        "coverage": {"year": [2000, 2001, 2002]},
    }
    rows = headline(Findings(Given(tables))).rows
    assert [row[:2] for row in rows] == [["2000", "1.200"], ["2001", "-"], ["2002", "1.300"]]


def test_an_interval_that_misses_its_estimate_is_pointed_out():
    findings = Findings(Given(manifest={"job": {"bootstrap": {"level": 0.9}}}))
    inside, outside = (series({2000: value}, lower=1.0, upper=2.0) for value in (1.5, 0.9))
    assert bracket_note(findings, inside) == "In brackets: 90% bootstrap intervals."
    assert "bias" in bracket_note(findings, outside)


def test_the_table_of_models_shows_how_they_differ(awkward):
    table = sample.models(Findings(awkward[1]))
    assert table.rows[0] == ["method", "acf", "acf"]
    assert table.rows[-1] == ["returns_to_scale", "-", "1.0"]
    assert "degree" not in [row[0] for row in table.rows]


def test_rounding_hides_no_loss():
    shares = (0, 1e-5, 0.5, 0.99999, 1, None)
    assert list(map(text.percent, shares)) == ["0.0%", "<0.1%", "50.0%", ">99.9%", "100.0%", "-"]
    assert list(map(text.number, (-1e-9, 2e9, np.nan))) == ["0.000", "2.00e+09", "-"]


def test_only_steering_characters_are_spelled_out():
    assert text.printable("Côte\xa0食品") == "Côte\xa0食品"
    assert text.printable("a\nb\x9b\u202e") == r"a\nb\x9b\u202e"


def test_the_truth_is_the_harmonic_mean_by_sales():
    panel = pd.DataFrame({"year": 2000, "revenue": [1.0, 3.0], "true_markup": [1.0, 1.5]})
    assert true_harmonic(panel, ["year"])[2000] == pytest.approx(4 / 3)


def test_the_demo_says_whether_each_interval_holds_the_truth(awkward):
    panel, results = awkward
    rows = results.series().query("model == 'main'").set_index("year")
    right = panel.assign(true_markup=panel["year"].map(rows["value"]))
    assert "in 5 of 5 years" in " ".join(beside_truth(results, right).split())
    wrong = beside_truth(results, panel.assign(true_markup=9.0))
    assert re.search(rf"^2001 +9.000 +{rows['value'][2001]:.3f} .* no$", wrong, re.MULTILINE)
    assert "in 0 of 5 years and in 0 of 10 industry-years" in " ".join(wrong.split())


def test_text_needs_no_matplotlib(awkward):
    code = (
        "import sys, distmark, distmark.api.terminal.preview, distmark.api.terminal.truth;"
        "distmark.load(sys.argv[1]).summary();"
        "sys.exit('matplotlib' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, str(awkward[1].path)], check=True)

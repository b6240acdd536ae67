import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgba

from distmark.report.figures import industries
from distmark.report.figures import series as over_time
from distmark.report.figures.lines import limits
from distmark.report.findings import Findings
from tests.support.report import Given, series


def test_a_withheld_year_breaks_the_line_and_a_lone_year_still_shows():
    values = dict.fromkeys(range(1980, 2010), 1.2) | {1981: None}
    findings = Findings(Given({"aggregates": series(values, lower=1.1, upper=1.3)}))
    (axes,) = over_time.headline(findings).figure().axes
    (line,) = axes.lines
    assert list(line.get_xdata()[np.isnan(line.get_ydata())]) == [1981]
    assert list(line.get_xdata()[line.get_markevery()]) == [1980]
    assert axes.collections[-1].get_segments()[0].tolist() == [[1980, 1.1], [1980, 1.3]]


def test_partial_coverage_is_drawn_under_the_headline():
    rows = series({2000: 1.2, 2001: 1.3}, coverage=[1.0, 0.4])
    _, strip = over_time.headline(Findings(Given({"aggregates": rows}))).figure().axes
    assert [bar.get_height() for bar in strip.patches] == [1.0, 0.4]


def test_a_wild_interval_does_not_set_the_scale():
    rows = pd.DataFrame({"value": [1.0, 1.1, 1.2], "lower": 0.9, "upper": [1.2, 1.3, 500]})
    low, high = limits(rows)
    assert 0.8 < low < 0.9
    assert 1.3 < high < 3


def test_a_decomposition_starts_at_zero_and_ends_at_the_table(awkward):
    results = awkward[1]
    total = results.plot("decomposition-dleu").axes[0].lines
    (total,) = [line for line in total if line.get_color() == "black"]
    levels = results.series().query("model == 'main'")["value"].to_numpy()
    np.testing.assert_allclose(total.get_ydata(), levels - levels[0], atol=1e-10)


def test_the_map_draws_each_cell_over_the_years_it_serves():
    cells = pd.DataFrame({"first_year": [2000, 2001, 2002], "status": ["ok", "failed", "no_root"]})
    cells = cells.assign(model="m", industry="i", window="w", last_year=cells["first_year"] + 4)
    (tiles,) = industries.statuses(Findings(Given({"cells": cells}))).figure().axes[0].collections
    spans = [path.get_extents().intervalx.round().tolist() for path in tiles.get_paths()]
    assert spans == [[2000, 2002], [2003, 2003], [2004, 2006]]
    colours = [to_rgba(industries.STATUS_COLOURS[status]) for status in cells["status"]]
    np.testing.assert_allclose(tiles.get_facecolor(), colours)


@pytest.mark.parametrize(("count", "named"), [(2, 2), (100, 100), (400, 0)])
def test_every_industry_has_a_dot_and_the_figure_fits_a_page(count, named):
    rows = pd.DataFrame({"industry": [f"i{j}" for j in range(count)], "value": np.arange(count)})
    rows = rows.assign(model="m", year=2000, statistic="harmonic")
    figure = industries.markups(Findings(Given({"aggregates": rows}))).figure()
    dots = np.concatenate([axes.lines[0].get_xdata() for axes in figure.axes])
    labels = [text.get_text() for axes in figure.axes for text in axes.texts]
    assert list(dots) == list(range(count))[::-1]
    assert labels == [f"i{dot:.0f}" for dot in dots[:named]]
    assert figure.get_figheight() < 8


def test_rolling_windows_draw_the_median_elasticity():
    cells = pd.DataFrame({"industry": list("abcabc"), "first_year": [2000] * 3 + [2001] * 3})
    cells = cells.assign(model="m", window=cells["first_year"].astype(str), status="ok")
    estimates = cells[["model", "industry", "window"]].assign(
        term="elasticity[v]", estimate=[0.1, 0.2, 0.9, 0.3, 0.4, 0.5]
    )
    tables = {"cells": cells.assign(last_year=cells["first_year"] + 2), "estimates": estimates}
    (line,) = over_time.elasticities(Findings(Given(tables))).figure().axes[0].lines
    assert line.get_xydata().tolist() == [[2001, 0.2], [2002, 0.4]]


def test_figures_ignore_and_keep_the_users_settings():
    chart = over_time.headline(Findings(Given({"aggregates": series({2000: 1.2, 2001: 1.3})})))
    plain = chart.figure().content("svg")
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "red"}):
        assert chart.figure().content("svg") == plain
        assert matplotlib.rcParams["text.usetex"]

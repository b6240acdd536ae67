import numpy as np
import pandas as pd
import pytest

from distmark.errors import JobError
from tests.support.report import ESCAPE, SCRIPT, shown


def test_tidy_has_every_estimate_and_every_cell(awkward):
    results = awkward[1]
    tidy = results.tidy()
    estimated = tidy.dropna(subset="term").reset_index(drop=True)
    pd.testing.assert_frame_equal(estimated[results.estimates.columns], results.estimates)
    empty = tidy[tidy["term"].isna()]
    assert empty[["industry", "status"]].to_numpy().tolist() == [[ESCAPE, "too_small"]] * 2


def test_series_selects_a_statistic_and_an_industry(awkward):
    results = awkward[1]
    rows = results.series("cost_weighted", SCRIPT).query("model == 'main'")
    firms = results.table("markups", model="main", industry=SCRIPT)
    years = firms.assign(total=firms["markup"] * firms["spending"]).groupby("year")
    np.testing.assert_allclose(rows["value"], years["total"].sum() / years["spending"].sum())


def test_a_plot_shows_the_chosen_model(awkward):
    results = awkward[1]
    rows = results.series().query("model == '<i>other'")
    figure = results.plot(model="<i>other")
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_xydata(), rows[["year", "value"]])
    assert "<svg" in figure._repr_svg_()


def test_a_wrong_name_gets_a_suggestion(awkward):
    results = awkward[1]
    with pytest.raises(JobError, match="harmonic"):
        results.series("harmonik")
    with pytest.raises(JobError, match="size-deciles"):
        results.plot("size_deciles")
    with pytest.raises(JobError, match="main"):
        results.report(model="mian")


def test_a_notebook_sees_the_summary_with_names_as_text(awkward):
    results = awkward[1]
    view = results._repr_html_()
    assert "&lt;script&gt;" in view
    assert "<script" not in view
    assert shown(results.series().iloc[0]).replace(" [", " <small>[") in view
    assert "2 models, 3 industries" in repr(results)
    assert repr(results.summary()) == results.summary()


def test_firm_rows_go_to_stata(awkward, tmp_path):
    results = awkward[1]
    saved = pd.read_stata(results.to_stata(tmp_path / "firms.dta"))
    assert len(saved) == len(results.table("markups", model="main"))

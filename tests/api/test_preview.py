import re

import pandas as pd
import pytest
from upath import UPath

from distmark.api.terminal.preview import preview, sample
from distmark.panel.shard.shards import write_shards
from distmark.pipeline.plan import forecast
from distmark.spec.job import parse_job

MODEL = {"method": "acf", "output": "q", "flexible": ["v"]}
JOB = {"panel": {"firm": "firm", "year": "year", "industry": "industry"}, "models": {"a": MODEL}}


@pytest.fixture(scope="module")
def checked(tmp_path_factory):
    """`churn` has six firms a year and eighteen in all, so its rows do not settle its fate."""
    rows = [
        (f"{industry}{firm}{year * (industry == 'churn')}", year, industry)
        for industry, firms in (("big", 30), ("[red]tiny", 4), ("churn", 6))
        for firm in range(firms)
        for year in (2000, 2001, 2002)
    ]
    frame = pd.DataFrame(rows, columns=["firm", "year", "industry"]).assign(q=2.0, v=3.0)
    frame.loc[:1, "v"] = 0.0
    job = parse_job(JOB | {"bootstrap": {"draws": 50}})
    return job, write_shards(job, UPath(tmp_path_factory.mktemp("shards")), frame=frame)


def test_the_sample_shows_what_is_dropped(checked):
    assert re.search(r"v is not positive +2 +0 +- +118 ", sample(checked[1]))


def test_the_preview_names_the_cells_that_are_too_small(checked):
    said = " ".join(preview(*checked, forecast(*checked)).split())
    assert "1 of 3 cells will be too small, with fewer than 10 firms ([red]tiny)" in said
    assert "1 of 3 cells may be too small, with fewer than 10 firms in each year (churn)" in said


def test_the_preview_gives_the_plan_and_its_cost(checked):
    said = " ".join(preview(*checked, forecast(*checked)).split())
    assert "a acf 3 12 18 88" in said
    assert re.search(r"With 50 draws a cell, .* second.* MB of memory", said)
    assert "no markups" in said


def test_the_preview_shows_how_each_column_was_read(checked):
    said = " ".join(preview(*checked, forecast(*checked)).split())
    assert "year int64 period 2000 to 2002 0" in said
    assert "v float64 number 0 to 3 0" in said
    assert "industry text name [red]tiny to churn (3) 0" in said
    assert "52 firms, 3 industries, 3 years from 2000 to 2002, 68 pairs of consecutive" in said

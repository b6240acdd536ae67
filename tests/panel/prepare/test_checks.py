"""Warnings about suspicious data, and the limits."""

import numpy as np
import pytest

from distmark.errors import DataError, JobError
from distmark.panel.shard import limits
from tests.support.panels import clean_panel, shard

CLEAN = clean_panel(firms=100)


@pytest.mark.parametrize(
    ("change", "logs", "message"),
    [
        ({"capital": np.log(CLEAN["capital"])}, [], "'capital' is taken as a level, but looks"),
        ({"capital": np.log(CLEAN["capital"]) - 9}, [], "'capital' is taken as a level, but looks"),
        ({}, ["capital"], "'capital' is listed in logs under [panel], but looks like a level"),
        ({"capital": CLEAN["capital"] / 5e3}, ["capital"], "but looks like a level"),
        ({}, ["Capital"], "lists 'Capital', but the job uses 'capital', as a level"),
        ({"cost": CLEAN["cost"] * 1000}, [], "look to be in different units"),
        ({"cost": CLEAN["cost"] / 1000}, [], "look to be in different units"),
        ({"capital": 7.1}, [], "the input 'capital' is constant in industry 10, 11,"),
        (
            {"capital": CLEAN["capital"].where(CLEAN["sector"] == 10, 3 * CLEAN["cost"] ** 2)},
            [],
            "the inputs 'cost' and 'capital' are collinear in logs in industry 11,",
        ),
        ({"year": CLEAN["year"] * 2 - 2001}, [], "2 apart: set step = 2 under"),
        ({"year": (CLEAN["year"] - 3) % 100}, [], "which are read as 1998 to 2002"),
    ],
)
def test_warnings(change, logs, message, tmp_path):
    (warning,) = shard(tmp_path, CLEAN.assign(**change), panel={"logs": logs}).warnings
    assert message in warning


@pytest.mark.parametrize("unit", [1, 1e3, 1e5])
def test_sound_data_gets_no_warning(unit, tmp_path):
    amounts = CLEAN[["sales", "cost", "capital"]] / unit
    assert shard(tmp_path, CLEAN.assign(**amounts)).warnings == []
    logs = {"logs": list(amounts)}
    assert shard(tmp_path, CLEAN.assign(**np.log(amounts)), panel=logs).warnings == []


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"controls": [f"c{i}" for i in range(600)]}, "606 columns, and the limit is 500"),
        ({"fixed": list("abcdefg"), "degree": 6}, "3,003 terms, and the limit is 1,000"),
        ({"fixed": "_year"}, "'_year' is reserved"),
    ],
)
def test_a_job_past_the_limits_is_refused_before_any_reading(model, message, tmp_path):
    with pytest.raises(JobError, match=message):
        shard(tmp_path, tmp_path / "absent.csv", model=model)


def test_too_many_dummies_or_industries(tmp_path):
    frame = clean_panel(firms=limits.MAX_INDUSTRIES + 1, years=1)
    with pytest.raises(DataError, match="'firm' would make more than 1,000 dummies"):
        shard(tmp_path, frame, model={"controls": "firm"})
    with pytest.raises(DataError, match="'firm' names more than 10,000 industries"):
        shard(tmp_path, frame, panel={"industry": "firm"})

"""Ids, industries, controls and missing values keep their meaning, or are refused."""

import numpy as np
import pytest

from distmark.errors import DataError
from tests.panel.read.forms import CLEAN, assert_same, dated, saved, written
from tests.support.panels import force_streaming, losses, rows_of, shard


def test_ids_and_industries_stay_text(tmp_path, monkeypatch):
    force_streaming(monkeypatch)
    frame = CLEAN.astype({"firm": str, "sector": str})
    frame["firm"] = frame["firm"].replace("24", "007")
    frame["sector"] = frame["sector"].replace({"10": "010", "11": "10.10"})
    made = shard(tmp_path, saved(tmp_path, frame.to_csv(index=False)))
    assert [industry.name for industry in made.industries] == ["010", "10.10"]
    assert {"7", "007"} <= set(rows_of(made).index.get_level_values(0))


def test_names_that_look_alike_are_one_industry(tmp_path):
    names = ["Caf\u00e9 bars", "Cafe\u0301 bars", "Caf\u00e9\u00a0bars", "None"]
    text = CLEAN.assign(sector=np.take(names, CLEAN["firm"] % 4), a="x").to_csv()
    made = shard(tmp_path, saved(tmp_path, text.encode().replace(b"x", b"\xe9", 1)))
    assert [industry.name for industry in made.industries] == [names[0], "None"]


def test_long_ids_keep_every_digit(tmp_path):
    frame = CLEAN.assign(firm=CLEAN["firm"] + 2**55)
    rows = rows_of(shard(tmp_path, saved(tmp_path, frame.to_csv())))
    assert rows.index.get_level_values(0).tolist() == frame["firm"].tolist()


def test_an_id_that_looks_missing_can_be_kept(tmp_path):
    path = saved(tmp_path, CLEAN.astype({"firm": str}).replace({"firm": {"3": "NA"}}).to_csv())
    assert losses(shard(tmp_path, path))["firm is missing"] == 5
    assert "NA" in rows_of(shard(tmp_path, path, panel={"text": "firm"})).index


def test_value_labels_name_industries_and_make_dummies(tmp_path):
    labels = {"sector": {10: "Food", 11: "Drink"}, "owner": {0: "state", 1: "private", 2: "mixed"}}
    CLEAN.assign(owner=CLEAN["firm"] % 3).to_stata(tmp_path / "a.dta", value_labels=labels)
    job = {"model": {"controls": "owner"}, "prepare": {"filter": "owner != 2 and sector < 11"}}
    rows = rows_of(shard(tmp_path, tmp_path / "a.dta", **job))
    assert (set(rows["industry"]), set(rows["owner"])) == ({"Food"}, {"state", "private"})
    rows = rows_of(shard(tmp_path, tmp_path / "a.dta", panel={"value_labels": False}, **job))
    assert (set(rows["industry"]), set(rows["owner"])) == ({"10"}, {0.0, 1.0})


def test_wrong_columns(tmp_path):
    with pytest.raises(DataError, match="has no column ''"):
        shard(tmp_path, saved(tmp_path, CLEAN.to_csv()), panel={"firm": ""})
    with pytest.raises(DataError, match=r"'cost', row 1: '2001-12-31.*' is a date"):
        shard(tmp_path, CLEAN.assign(cost=dated(None)["year"]))


def test_declared_missing_values(clean, tmp_path):
    for mark in ("secret", -999):
        path = saved(tmp_path, written(missing=str(mark)))
        assert_same(shard(tmp_path, path, panel={"missing": [mark]}), clean)
    assert_same(shard(tmp_path, CLEAN.fillna(-999), panel={"missing": -999}), clean)


@pytest.mark.parametrize("streaming", [False, True])
def test_a_control_of_numbers_and_text_needs_a_setting(streaming, tmp_path, monkeypatch):
    if streaming:
        force_streaming(monkeypatch)
    (tmp_path / "in").mkdir()
    CLEAN[:60].assign(size="1").to_csv(tmp_path / "in" / "a.csv")
    CLEAN[60:].assign(size="3+").to_csv(tmp_path / "in" / "b.csv")
    with pytest.raises(DataError, match=r'text = \["size"\]'):
        shard(tmp_path, tmp_path / "in", model={"controls": "size"})
    made = shard(tmp_path, tmp_path / "in", model={"controls": "size"}, panel={"text": "size"})
    assert set(rows_of(made)["size"]) == {"1", "3+"}

import numpy as np
import pandas as pd
import pytest

from distmark.errors import DataError
from distmark.panel.doubts import doubts
from distmark.panel.shard.shards import source_stamp
from distmark.spec.file import load_job
from tests.support.panels import (
    clean_panel,
    force_streaming,
    job_for,
    losses,
    rows_of,
    shard,
    write,
)

CLEAN = clean_panel()
INCOME = CLEAN.drop(columns="capital")
BALANCE = CLEAN[["firm", "year", "capital"]][::-1]


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return shard(tmp_path_factory.mktemp("clean"), CLEAN).fingerprint


def joined(folder, panel, table, name="b.csv", job=(), **keys):
    join = {"path": str(write(table, folder / name)), **keys}
    return shard(folder, panel, panel={"join": [join]}, **dict(job))


@pytest.mark.parametrize("streaming", [False, True])
def test_three_tables_give_the_one_panel(streaming, clean, tmp_path, monkeypatch):
    if streaming:
        force_streaming(monkeypatch, rows=20)
    balance = BALANCE.astype({"firm": str, "year": str}).rename(columns={"firm": "id"})
    balance["year"] += "-12-31"
    register = CLEAN[["firm", "sector"]].drop_duplicates()
    joins = [
        {"path": str(write(balance, tmp_path / "b.dta")), "firm": "id"},
        {"path": str(write(register, tmp_path / "c.xlsx")), "on": ["firm"]},
    ]
    made = shard(
        tmp_path, write(INCOME.drop(columns="sector"), tmp_path / "a.csv"), panel={"join": joins}
    )
    assert (made.fingerprint, made.warnings) == (clean, [])
    assert list(losses(made)) == [
        f"120 rows that have a match in {name}" for name in ("b.dta", "c.xlsx")
    ]


def test_rows_without_a_match_are_counted_on_both_sides(tmp_path, monkeypatch):
    force_streaming(monkeypatch, rows=20)
    made = joined(tmp_path, INCOME, BALANCE.assign(firm=BALANCE["firm"] + 8))
    assert losses(made) == {
        "80 rows that have a match in b.csv": 0,
        "40 rows that have no match in b.csv": 0,
        "40 rows of b.csv that match none": 0,
        "capital is missing": 40,
    }
    assert doubts(made.warnings) == ["many rows have no match in a joined table"]


def test_a_table_by_industry_and_year(tmp_path):
    rates = CLEAN[["sector", "year"]].drop_duplicates().assign(rate=range(10))
    job = {"model": {"controls": "rate"}}
    made = joined(tmp_path, CLEAN, rates, job=job, on=["sector", "year"])
    np.testing.assert_array_equal(rows_of(made)["rate"], CLEAN.merge(rates, how="left")["rate"])


def test_a_join_that_would_multiply_rows_is_refused(tmp_path):
    with pytest.raises(DataError, match=r"several rows for firm 24, year 2005.*multiply"):
        joined(tmp_path, INCOME, pd.concat([BALANCE, BALANCE[:1]]))
    with pytest.raises(DataError, match="several rows for firm"):
        joined(tmp_path, INCOME, BALANCE, on="firm")
    with pytest.raises(DataError, match=r"no column 'year'.*set on under"):
        joined(tmp_path, INCOME, BALANCE.drop(columns="year"))


def test_a_firms_figure_is_not_summed_over_its_plants(clean, tmp_path):
    halves = INCOME.assign(sales=INCOME["sales"] / 2, cost=INCOME["cost"] / 2)
    job = {"prepare": {"duplicates": "sum"}}
    assert joined(tmp_path, pd.concat([halves, halves]), BALANCE, job=job).fingerprint == clean


def test_a_column_in_both_tables_is_the_first_ones(clean, tmp_path):
    made = joined(tmp_path, INCOME, BALANCE.assign(sales=1))
    assert made.fingerprint == clean and "b.csv also has 'sales'" in made.warnings[0]


def test_a_joined_file_is_found_beside_the_job_and_is_part_of_the_stamp(tmp_path):
    (tmp_path / "job.toml").write_text(
        '[panel]\npath = "a.csv"\nfirm = "firm"\nyear = "year"\n[[panel.join]]\npath = "b.csv"\n'
        '[models.m]\nmethod = "ols"\noutput = "sales"\nflexible = ["capital"]\n'
    )
    write(INCOME, tmp_path / "a.csv")
    stamps = set()
    for table in (BALANCE, BALANCE[1:]):
        write(table, tmp_path / "b.csv")
        stamps.add(source_stamp(load_job(tmp_path / "job.toml")))
    assert len(stamps) == 2


def test_pooling_levels_are_kept_by_industry_and_leave_the_rows_alone(clean, tmp_path):
    frame = CLEAN.assign(section=np.where(CLEAN["firm"] == 1, "odd", "C"))
    made = shard(tmp_path, frame, pooling={"levels": ["section"]})
    assert (made.fingerprint, made.groups) == (clean, {"section": {"10": "C", "11": "C"}})
    assert "such as 11" in made.warnings[0]
    with pytest.raises(DataError, match="pooling level 'other'"):
        source_stamp(job_for(made.folder, pooling={"levels": ["other"]}))

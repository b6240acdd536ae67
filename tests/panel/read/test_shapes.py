"""Tables that are laid out otherwise than with one row for each firm and year."""

import csv
import zipfile

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from distmark.errors import DataError
from distmark.panel.doubts import doubts
from distmark.panel.read.header import dated_titles
from distmark.panel.read.survey import survey
from distmark.panel.shard.shards import write_shards
from tests.support.panels import (
    SUFFIXES,
    clean_panel,
    force_streaming,
    job_for,
    losses,
    shard,
    write,
)

CLEAN = clean_panel()
AMOUNTS = ["sales", "cost", "capital"]


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return shard(tmp_path_factory.mktemp("clean"), CLEAN).fingerprint


def widened(heading, frame=CLEAN):
    wide = frame.pivot(index=["firm", "sector"], columns="year", values=AMOUNTS)
    wide.columns = [heading.format(*title) for title in wide.columns]
    return wide.reset_index()


@pytest.mark.parametrize(
    ("suffix", "heading"),
    [
        *((suffix, "{}_{}") for suffix in (".parquet", ".sav", ".rds")),
        (".dta", "{}{}"),
        (".xlsx", "{}\n{}"),
        (".csv", "{}.{}"),
        (".csv", "{} (FY{})"),
        (".txt", "{1} {0}"),
    ],
)
def test_years_in_the_headings(suffix, heading, tmp_path):
    frame = CLEAN[(CLEAN["firm"] % 4 > 0) | (CLEAN["year"] > 2002)]
    made = shard(tmp_path, write(widened(heading, frame), tmp_path / f"a{suffix}"))
    assert (made.fingerprint, made.warnings) == (shard(tmp_path, frame).fingerprint, [])


def test_the_stems_of_dated_headings():
    stems = {"sales_(th_eur)_2019": "sales_(th_eur)", "x1_2019q2": "x1", "2001_2001": "2001"}
    assert [*dated_titles([*stems, "nace12", "id12019"])] == [*stems.values()]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet", ".dta"])
def test_blank_cells_take_the_value_above(suffix, clean, tmp_path, monkeypatch):
    force_streaming(monkeypatch, rows=63)
    keys = CLEAN[["firm", "sector"]].where(CLEAN["year"] == 2001)
    path = write(CLEAN.assign(**keys), tmp_path / f"a{suffix}")
    assert shard(tmp_path, path, panel={"fill_down": ["firm", "sector"]}).fingerprint == clean


def test_blank_keys_name_fill_down(tmp_path):
    warnings = shard(
        tmp_path, CLEAN.assign(firm=CLEAN["firm"].where(CLEAN["year"] == 2001))
    ).warnings
    assert "blank in 96 of 120 rows" in warnings[0] and 'fill_down = ["firm"]' in warnings[0]
    assert doubts(warnings)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".dta"])
def test_rows_of_labels_are_skipped_and_counted(suffix, clean, tmp_path):
    labels = [
        ["Id", "Fiscal year", "NACE", "Turnover", "Costs", "Assets"],
        ["", "", "", "k€", "k€", "k€"],
    ]
    frame = pd.concat([pd.DataFrame(labels, columns=CLEAN.columns), CLEAN.astype(str)])
    made = shard(tmp_path, write(frame, tmp_path / f"a{suffix}"))
    assert (made.fingerprint, losses(made)) == (clean, {"labels or units under the header": 2})


@pytest.mark.parametrize("sep", [" ", "\t", ","])
def test_row_names_without_a_heading(sep, clean, tmp_path):
    frame = CLEAN.rename(index=lambda row: str(row + 1))
    frame.to_csv(tmp_path / "a.txt", sep=sep, index_label=False, quoting=csv.QUOTE_NONNUMERIC)
    assert shard(tmp_path, tmp_path / "a.txt").fingerprint == clean


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".rdata"])
def test_any_format_in_an_archive(suffix, clean, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(write(CLEAN, tmp_path / f"a{suffix}"), f"data/a{suffix}")
        archive.writestr("codebook.pdf", "%PDF")
    made = shard(tmp_path, tmp_path / "a.zip")
    assert made.fingerprint == clean
    assert ["codebook.pdf" in warning for warning in made.warnings] == [True]


def test_every_file_of_a_folder_is_read_or_named(clean, tmp_path):
    (folder := tmp_path / "data").mkdir()
    suffixes = (".txt", ".csv", ".dta", ".parquet", ".xlsx")
    for (year, rows), suffix in zip(CLEAN.groupby("year"), suffixes, strict=True):
        write(rows, folder / f"{year}{suffix}")
    write(pd.DataFrame({"year": [2001], "index": 1.0}), folder / "prices.csv")
    write(CLEAN, folder / "_draft.csv")
    (folder / "2006.old").write_text("")
    (folder / "_SUCCESS").write_text("")
    made = shard(tmp_path, folder)
    assert (made.fingerprint, len(made.reading["files"])) == (clean, 5)
    assert "2006.old, _draft.csv." in made.warnings[0] and "prices.csv" in made.warnings[1]
    write(CLEAN.rename(columns={"firm": "id"}), folder / "2007.csv")
    with pytest.raises(DataError, match=r"2007\.csv has no column 'firm'"):
        shard(tmp_path, folder)


def _polars():
    return pl.from_pandas(CLEAN).with_columns(pl.col("sector").cast(str).cast(pl.Categorical))


@pytest.mark.parametrize(
    "make",
    [
        _polars,
        lambda: _polars().lazy().with_columns(unused=(pl.col("firm") * 1000).cast(pl.Int8)),
        lambda: pa.table(CLEAN),
        lambda: dd.from_pandas(CLEAN.set_index("firm"), npartitions=3),
        lambda: duckdb.connect().from_df(CLEAN).project("*, error('not needed') as unused"),
    ],
    ids=["polars", "lazy, with a column that cannot be computed", "arrow", "dask", "duckdb"],
)
def test_frames_of_any_library(make, clean, tmp_path):
    assert write_shards(job_for(), tmp_path / "a", frame=make()).fingerprint == clean


def test_a_file_of_polars_and_what_is_no_frame(clean, tmp_path):
    for save in (_polars().write_ipc, _polars().write_ipc_stream):
        save(tmp_path / "a.arrow")
        assert shard(tmp_path, tmp_path / "a.arrow").fingerprint == clean
    with pytest.raises(DataError, match="not a ndarray"):
        write_shards(job_for(), tmp_path / "b", frame=np.ones((2, 2)))


def test_a_survey_needs_no_job(tmp_path):
    frame = CLEAN.assign(sector="0" + CLEAN["sector"].astype(str), end="31.12.2001")
    (tmp_path / "a.csv").write_text(
        "Accounts\n\n" + frame.to_csv(sep=";", decimal=",", index=False)
    )
    found = survey(tmp_path / "a.csv", rows=50)
    assert [column.kind for column in found.columns] == [
        *["number"] * 2,
        "text",
        *["number"] * 3,
        "date",
    ]
    assert (found.complete, found.wide, found.sample["sector"][0]) == (False, False, "011")
    np.testing.assert_array_equal(found.sample["sales"], CLEAN["sales"][:50])
    found = survey(write(widened("{} {}"), tmp_path / "b.xlsx"))
    assert (found.complete, found.wide, set(found.sample)) == (True, True, set(CLEAN))
    assert found.sample["sales"].sum() == CLEAN["sales"].sum()

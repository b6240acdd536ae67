"""Each form of a file gives the clean file's rows, bit for bit, or a clear message."""

import bz2
import csv
import gzip
import lzma
import re
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyreadstat
import pytest

import distmark
from distmark.errors import DataError, JobError
from tests.support.panels import clean_panel, force_streaming, job_for, losses, rows_of, shard

CLEAN = clean_panel()
CLEAN.loc[7, "cost"] = np.nan
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
HEADER, _, BODY = TEXT.partition("\n")


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    made = shard(tmp_path_factory.mktemp("clean"), CLEAN)
    rows = rows_of(made)
    for name in ("sales", "cost", "capital"):
        np.testing.assert_array_equal(rows[name], CLEAN[name])
    assert made.warnings == []
    return made


def assert_same(made, clean):
    assert (made.fingerprint, made.ledger) == (clean.fingerprint, clean.ledger)


def saved(folder, content, name="panel.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def written(decimal=".", thousands="", sep=",", frame=CLEAN, missing=""):
    def spell(number):
        return f"{number:,.3f}".translate({ord(","): thousands, ord("."): decimal})

    return frame.to_csv(index=False, sep=sep, float_format=spell, na_rep=missing)


def dated(pattern):
    days = pd.to_datetime(CLEAN["year"].astype(str) + "-12-31")
    return CLEAN.assign(year=days.dt.strftime(pattern) if pattern else days)


def zstd(content):
    return pa.compress(content, "zstd", asbytes=True)


TEXT_FORMS = {
    "plain": TEXT,
    "zero byte in another column": CLEAN.assign(a=["x\0"] + ["x"] * 119).to_csv(escapechar="~"),
    "full-width digits": f"{HEADER}\n" + re.sub(r"\.5\b", "\uff0e\uff15", BODY),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": written(sep="\t").encode("utf-16"),
    "utf-16 without mark": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "code page": CLEAN.assign(société="Café").to_csv(index=False).encode("cp1252"),
    "windows lines": TEXT.replace("\n", "\r\n") + "\x1a",
    "old mac lines": TEXT.replace("\n", "\r"),
    "no last line end": TEXT.rstrip(),
    "tabs": written(sep="\t"),
    "bars": written(sep="|"),
    "aligned with spaces": CLEAN.to_string(index=False, na_rep="."),
    "spaces around cells": TEXT.replace(",", " , "),
    "all quoted": CLEAN.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "line break in a cell": CLEAN.assign(name='A "B"\nand C').to_csv(index=False),
    "stray quote in a cell": f"{HEADER},name\n" + BODY.replace("\n", ',5" disks\n'),
    "decimal comma": written(",", sep=";"),
    "decimal comma in quotes": written(","),
    "thousands comma": written(".", ","),
    "thousands point": written(",", ".", ";"),
    "thousands no-break space": written(",", "\u00a0", ";"),
    "thousands apostrophe": written(".", "'", ";"),
    "currency": CLEAN.to_csv(index=False, float_format="${:,.3f}".format),
    "scientific": CLEAN.to_csv(index=False, float_format="%.12E"),
    "title": f'Firm survey, "2001\n\nsep=,\n{TEXT}',
    "footnote": f"{TEXT}\nSource: the survey, 2006\n",
    "empty rows": f"\n{HEADER}\n,,,,,\n\n{BODY}  \n,,,,,\n",
    "delimiter ends each row": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "delimiter ends the header": f"{HEADER},\n{BODY}",
    "header twice": f"{TEXT}{HEADER}\n",
    "loose header": f" Firm ,YEAR,Sector\u00a0,SALES, cost,Capital\n{BODY}",
    **{f"missing as {m}": written(missing=m) for m in (".", ".a", "NA", "n.a.", "#N/A", "-Inf")},
    "float keys": CLEAN.astype(float).to_csv(index=False),
    **{
        f"year as {pattern}": dated(pattern).to_csv(index=False)
        for pattern in ("%Y-%m-%d", "%d/%m/%Y", "%d%b%Y", "%Y%m%d", "FY%Y", "%Y-%m-%d %H:%M:%S")
    },
}


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_text_forms(form, clean, tmp_path):
    assert_same(shard(tmp_path, saved(tmp_path, TEXT_FORMS[form])), clean)


@pytest.mark.parametrize(
    "form", ["utf-16", "code page", "windows lines", "line break in a cell", "thousands point"]
)
def test_text_forms_in_many_blocks(form, clean, tmp_path, monkeypatch):
    force_streaming(monkeypatch)
    assert_same(shard(tmp_path, saved(tmp_path, TEXT_FORMS[form])), clean)


@pytest.mark.parametrize(
    ("suffix", "compress"),
    [("gz", gzip.compress), ("bz2", bz2.compress), ("xz", lzma.compress), ("zst", zstd)],
)
def test_compressed(suffix, compress, clean, tmp_path):
    path = saved(tmp_path, compress(written(sep="\t").encode()), f"panel.tsv.{suffix}")
    assert_same(shard(tmp_path, path), clean)


def test_zip(clean, tmp_path):
    with zipfile.ZipFile(tmp_path / "panel.zip", "w") as archive:
        archive.writestr("panel.csv", TEXT)
        archive.writestr("__MACOSX/._panel.csv", "")
    assert_same(shard(tmp_path, tmp_path / "panel.zip"), clean)


def write_workbook(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["A survey"]}).to_excel(book, sheet_name="Notes")
        mixed = dated(None).astype({"sales": object})
        mixed.loc[::2, "sales"] = [f"{x:.4f}".replace(".", ",") for x in mixed["sales"][::2]]
        mixed.to_excel(book, sheet_name="Data", startrow=3, startcol=1, na_rep="n.a.")


def write_labelled(path):
    """Years and sectors as Stata's `encode` leaves them, and a note on one amount."""
    coded = CLEAN.assign(year=CLEAN["year"] - 2000, sector=CLEAN["sector"] - 9)
    labels = {
        "year": {year - 2000: str(year) for year in range(2001, 2006)},
        "sector": {1: "10", 2: "11"},
        "capital": {0: "none"},
    }
    coded.to_stata(path, value_labels=labels, version=118)


def write_stata_missing(path):
    frame = CLEAN.astype({"cost": object})
    frame.loc[7, "cost"] = "a"
    pyreadstat.write_dta(frame, path, missing_user_values={"cost": ["a"]})


BINARY_FORMS = {
    "plain.parquet": CLEAN.to_parquet,
    "float32.parquet": CLEAN.astype("float32").to_parquet,
    "dates.parquet": dated(None).to_parquet,
    "categories.parquet": CLEAN.astype({"sector": "category"}).to_parquet,
    "decimals.parquet": CLEAN.assign(sales=CLEAN["sales"].map(Decimal)).to_parquet,
    "index.parquet": CLEAN.set_index(["firm", "year"]).to_parquet,
    "parquet_named.csv": CLEAN.to_parquet,
    "partitioned": lambda path: CLEAN.to_parquet(path, partition_cols=["year", "sector"]),
    "plain.feather": lambda path: pyarrow.feather.write_feather(CLEAN, path, chunksize=50),
    "old.dta": lambda path: CLEAN.astype("float32").to_stata(path, version=114),
    "dates.dta": lambda path: dated(None).to_stata(path, convert_dates={"year": "td"}),
    "packed.dta.gz": CLEAN.to_stata,
    "strings.dta": lambda path: CLEAN.astype(str).fillna(".").to_stata(path, version=117),
    "labelled.dta": write_labelled,
    "missing.dta": write_stata_missing,
    "plain.sav": lambda path: pyreadstat.write_sav(CLEAN, path),
    "packed.zsav": lambda path: pyreadstat.write_sav(dated(None), path, compress=True),
    "upper.xpt": lambda path: pyreadstat.write_xport(CLEAN.rename(columns=str.upper), path),
    "plain.xlsx": CLEAN.to_excel,
    "report.xlsx": write_workbook,
    "text_named.xls": CLEAN.to_csv,
}


@pytest.mark.parametrize("name", BINARY_FORMS)
def test_binary_forms(name, clean, tmp_path):
    BINARY_FORMS[name](tmp_path / name)
    assert_same(shard(tmp_path, tmp_path / name), clean)


def test_an_untidy_file_gives_the_clean_files_estimates(tmp_path):
    frame = clean_panel(firms=100, years=6)
    content = "Survey\n\n" + written(",", ".", ";", frame[::-1].rename(columns=str.upper))
    path = saved(tmp_path, content.encode("utf-16"))
    model = {"method": "ols"}
    distmark.run(job_for(path, model=model), tmp_path / "untidy", engine="inline")
    distmark.estimate(frame, job_for(model=model), out=tmp_path / "clean", engine="inline")
    untidy, tidy = (
        pd.read_parquet(tmp_path / n / "estimates.parquet") for n in ("untidy", "clean")
    )
    assert tidy["estimate"].notna().all()
    pd.testing.assert_frame_equal(untidy, tidy, check_exact=True)


@pytest.mark.parametrize("name", ["plain.feather", "labelled.dta", "plain.sav", "upper.xpt"])
def test_binary_forms_in_many_chunks(name, clean, tmp_path, monkeypatch):
    force_streaming(monkeypatch, rows=40)
    BINARY_FORMS[name](tmp_path / name)
    assert_same(shard(tmp_path, tmp_path / name), clean)


@pytest.mark.parametrize(
    "frame",
    [
        CLEAN.set_index(["firm", "year"]),
        CLEAN.convert_dtypes(),
        CLEAN.convert_dtypes(dtype_backend="pyarrow"),
        CLEAN.astype(object).fillna("n.a."),
        CLEAN.assign(year=pd.PeriodIndex(CLEAN["year"].astype(str), freq="Y")),
    ],
)
def test_frames(frame, clean, tmp_path):
    assert_same(shard(tmp_path, frame), clean)


@pytest.mark.parametrize("pattern", ["data [1]", "data [1]/firms_*.csv", "*/firms_200?.csv"])
def test_one_file_a_year(pattern, clean, tmp_path):
    folder = tmp_path / "data [1]"
    folder.mkdir()
    saved(folder, "About these files", "README.txt")
    for year, rows in CLEAN.groupby("year"):
        rows = rows.drop(columns="year") if year == 2003 else rows.iloc[:, ::-1]
        rows.to_csv(folder / f"firms_{year}.csv", sep=";" if year % 2 else ",", index=False)
    made = shard(tmp_path, tmp_path / pattern)
    assert_same(made, clean)
    assert made.warnings[-1] == "Files without a column 'year' are dated by their names."
    assert ["README.txt" in warning for warning in made.warnings[:-1]] == [True] * (
        "*" not in pattern
    )


def test_own_output_inside_the_data_folder_is_not_data(clean, tmp_path):
    saved(tmp_path, TEXT)
    shard(tmp_path, tmp_path)
    assert_same(shard(tmp_path, tmp_path), clean)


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


def test_a_line_of_totals_is_counted(clean, tmp_path):
    made = shard(tmp_path, saved(tmp_path, f"{TEXT}Total,,all,1,many,1\n"))
    assert made.fingerprint == clean.fingerprint
    assert losses(made)["year is missing"] == 1
    assert rows_of(made).index.dtypes.iloc[0] == np.int64


def test_value_labels_name_industries_and_make_dummies(tmp_path):
    labels = {"sector": {10: "Food", 11: "Drink"}, "owner": {0: "state", 1: "private", 2: "mixed"}}
    CLEAN.assign(owner=CLEAN["firm"] % 3).to_stata(tmp_path / "a.dta", value_labels=labels)
    job = {"model": {"controls": "owner"}, "prepare": {"filter": "owner != 2 and sector < 11"}}
    rows = rows_of(shard(tmp_path, tmp_path / "a.dta", **job))
    assert (set(rows["industry"]), set(rows["owner"])) == ({"Food"}, {"state", "private"})
    rows = rows_of(shard(tmp_path, tmp_path / "a.dta", panel={"value_labels": False}, **job))
    assert (set(rows["industry"]), set(rows["owner"])) == ({"10"}, {0.0, 1.0})


@pytest.mark.parametrize(
    ("encoding", "header", "names"),
    [
        ("cp1252", "sector", ["Bière", "Café"]),
        ("cp1250", "odvětví", ["Dřevo", "Kůže"]),
        ("cp1251", "отрасль", ["Мебель", "Текстиль"]),
        ("cp932", "産業", ["繊維", "食料品"]),
    ],
)
def test_legacy_code_pages(encoding, header, names, tmp_path):
    frame = CLEAN.assign(sector=np.take(names, CLEAN["firm"] % 2)).rename(
        columns={"sector": header}
    )
    path = saved(tmp_path, frame.to_csv().encode(encoding))
    guessed = shard(tmp_path, path, panel={"industry": header})
    assert [industry.name for industry in guessed.industries] == names
    assert "set encoding under [panel]" in guessed.warnings[0]
    declared = shard(tmp_path, path, panel={"industry": header, "encoding": encoding})
    assert (declared.fingerprint, declared.warnings) == (guessed.fingerprint, [])


@pytest.mark.parametrize(("sep", "cell"), [(";", "1.234"), (";", "1,234"), ("\t", "1,234")])
def test_an_ambiguous_number_needs_the_decimal_mark(sep, cell, tmp_path):
    frame = CLEAN.fillna(1).astype(int).astype(str)
    frame.loc[2, "sales"] = cell
    path = saved(tmp_path, frame.to_csv(sep=sep, index=False))
    with pytest.raises(DataError, match=rf"column 'sales', line 4: '{cell}'.*decimal = \",\""):
        shard(tmp_path, path)
    for mark in ".,":
        sales = rows_of(shard(tmp_path, path, panel={"decimal": mark}))["sales"]
        assert sales[1, 2003] == (1.234 if mark in cell else 1234)


def test_the_last_line_can_settle_the_decimal_mark(tmp_path, monkeypatch):
    force_streaming(monkeypatch)
    frame = CLEAN.fillna(1).astype(int).astype(str)
    frame.loc[0, "sales"], frame.loc[119, "capital"] = "1.234", "0,5"
    rows = rows_of(shard(tmp_path, saved(tmp_path, frame.to_csv(sep="\t"))))
    assert rows["sales"][1, 2001] == 1234


def with_cell(column, value):
    frame = CLEAN.astype(str)
    frame.loc[99, column] = value
    return frame.to_csv(index=False)


FAULTS = {
    "text": (with_cell("cost", "secret"), r"'cost', line 101: 'secret'.*missing = \[\"secret\"\]"),
    "percentage": (with_cell("cost", "12%"), "line 101: '12%' is not a number"),
    "fractional year": (with_cell("year", "2001.5"), "'year', line 101: '2001.5'"),
    "short date": (with_cell("year", "01/02/03"), "four-digit year"),
    "serial date": (with_cell("year", "37256"), "four-digit year"),
    "rounded id": (with_cell("firm", "1.23457E+11"), "spreadsheet has rounded"),
    "long row": (f"{TEXT}1,2009,10,1,000.5,2,3\n", "line 122 has 7 cells, but the header has 6"),
    "cut off": (f"{TEXT}1,2009,10,1", "line 122 has 4 cells"),
    "open quote": (TEXT.replace("\n2,2001", '\n"2,2001'), "line 7: a quotation mark opens"),
    "misspelt": (TEXT.replace("capital", "capitol"), "no column 'capital'. Did you mean 'capitol'"),
    "no header": (BODY, "has no column 'firm'"),
    "twins": (CLEAN.assign(COST=1).to_csv().replace("cost", "Cost"), "several columns that could"),
    "empty": ("", "is empty"),
    "header only": (HEADER, "has no rows"),
    "binary": (bytes(range(256)), "neither text nor"),
    "cut off gzip": (gzip.compress(TEXT.encode())[:-99], "Cannot read"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_are_named(fault, tmp_path, monkeypatch):
    force_streaming(monkeypatch, rows=40)
    content, message = FAULTS[fault]
    with pytest.raises(DataError, match=message):
        shard(tmp_path, saved(tmp_path, content))
    assert not (tmp_path / "shards").exists()


@pytest.mark.parametrize(
    "name", ["plain.parquet", "plain.feather", "old.dta", "labelled.dta", "plain.sav", "plain.xlsx"]
)
@pytest.mark.parametrize("share", [0, 0.6])
def test_a_cut_off_file_is_refused(name, share, tmp_path):
    BINARY_FORMS[name](tmp_path / name)
    content = (tmp_path / name).read_bytes()
    with pytest.raises(DataError, match=name):
        shard(tmp_path, saved(tmp_path, content[: int(share * len(content))], name))


def test_wrong_paths_and_settings(tmp_path):
    path = saved(tmp_path, TEXT.replace("sector", "é").encode("cp1252"))
    with pytest.raises(DataError, match=r"Did you mean 'panel\.csv'"):
        shard(tmp_path, tmp_path / "panle.csv")
    with pytest.raises(DataError, match="There is no file"):
        shard(tmp_path, tmp_path / "absent" / "*.csv")
    with pytest.raises(JobError, match="names no data"):
        shard(tmp_path, None)
    with pytest.raises(DataError, match="not in the encoding utf-8"):
        shard(tmp_path, path, panel={"encoding": "utf8"})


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


def test_sheets_must_be_told_apart(clean, tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        CLEAN[:9].to_excel(book, sheet_name="Draft")
        CLEAN.to_excel(book, sheet_name="Final")
    with pytest.raises(DataError, match=r"several sheets \(Draft, Final\).*sheet ="):
        shard(tmp_path, tmp_path / "a.xlsx")
    assert_same(shard(tmp_path, tmp_path / "a.xlsx", panel={"sheet": "final"}), clean)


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

"""Each form of a text file gives the clean file's rows, bit for bit, or a clear message."""

import bz2
import csv
import gzip
import lzma
import re
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pytest

import distmark
from distmark.errors import DataError
from tests.panel.read.forms import BODY, CLEAN, HEADER, TEXT, assert_same, dated, saved, written
from tests.support.panels import clean_panel, force_streaming, job_for, losses, rows_of, shard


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


def test_a_line_of_totals_is_counted(clean, tmp_path):
    made = shard(tmp_path, saved(tmp_path, f"{TEXT}Total,,all,1,many,1\n"))
    assert made.fingerprint == clean.fingerprint
    assert losses(made)["year is missing"] == 1
    assert rows_of(made).index.dtypes.iloc[0] == np.int64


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

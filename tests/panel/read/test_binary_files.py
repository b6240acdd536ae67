"""Each binary file and data frame gives the clean file's rows, bit for bit, or a clear message."""

from decimal import Decimal

import pandas as pd
import pyarrow.feather
import pyreadstat
import pytest

from distmark.errors import DataError
from tests.panel.read.forms import CLEAN, assert_same, dated, saved
from tests.support.panels import force_streaming, shard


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


@pytest.mark.parametrize(
    "name", ["plain.parquet", "plain.feather", "old.dta", "labelled.dta", "plain.sav", "plain.xlsx"]
)
@pytest.mark.parametrize("share", [0, 0.6])
def test_a_cut_off_file_is_refused(name, share, tmp_path):
    BINARY_FORMS[name](tmp_path / name)
    content = (tmp_path / name).read_bytes()
    with pytest.raises(DataError, match=name):
        shard(tmp_path, saved(tmp_path, content[: int(share * len(content))], name))


def test_sheets_must_be_told_apart(clean, tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        CLEAN[:9].to_excel(book, sheet_name="Draft")
        CLEAN.to_excel(book, sheet_name="Final")
    with pytest.raises(DataError, match=r"several sheets \(Draft, Final\).*sheet ="):
        shard(tmp_path, tmp_path / "a.xlsx")
    assert_same(shard(tmp_path, tmp_path / "a.xlsx", panel={"sheet": "final"}), clean)

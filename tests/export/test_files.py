"""The files of an export: their bytes, their formats, and the care taken over folders."""

import base64
import csv
import errno
import json
import re
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from typer.testing import CliRunner

from distmark.cli import app
from distmark.errors import JobError
from distmark.export import export, formats, write_firm_file
from distmark.export.dta import stata_names
from distmark.report import document
from tests.support.export import OLS, estimate, panel, places

pytestmark = pytest.mark.filterwarnings("ignore:A different export")

LABELS = ["=1+1", "+cmd|x", "-2+3", "@SUM(A1)", " =1", "a;=1", "{=1}", "<r><f>1</f></r>", "-1", "é"]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    frame = panel(years=3, **{"=large": 60, "SECRETsecondary": 20, "SECRETthin": 4})
    frame["region"] = np.where(
        frame["firm"] == 0, "SECRETisland", np.where(frame["firm"] % 3, "n", "s")
    )
    frame["firm"] = "SECRET" + frame["firm"].astype(str)
    found = estimate(
        frame,
        tmp_path_factory.mktemp("SECRETpath"),
        panel={"industry": "industry"},
        prepare={"filter": 'firm != "SECRET7"', "min_firms": 3},
        aggregates={"by": ["region", "firm"]},
        windows={"width": 2},
        bootstrap={"draws": 20},
    )
    cells = found.table("cells").assign(warnings="Firm SECRET3 is odd.", SECRETcolumn=1.0)
    cells.to_parquet(found.path / "cells.parquet")
    cells.to_parquet(found.path / "SECRETtable.parquet")
    found.manifest["warnings"].append("SECRET3 stands twice.")
    return found


@pytest.fixture(scope="module")
def public(results, tmp_path_factory):
    out = tmp_path_factory.mktemp("export") / "public"
    outcome = CliRunner().invoke(app, ["export", str(results.path), "--out", str(out)])
    assert outcome.exit_code == 0, outcome.exception
    assert "3 break a rule, and 3 more" in outcome.output
    return out


def test_no_exported_byte_holds_an_id_a_thin_label_or_a_path(results, public):
    files = [path for path in public.rglob("*") if path.is_file()]
    contents = [path.read_bytes() for path in files] + [str(path).encode() for path in files]
    with zipfile.ZipFile(public / "tables.xlsx") as book:
        contents += map(book.read, book.namelist())
    page = (public / "report.html").read_bytes()
    contents += map(base64.b64decode, re.findall(rb"base64,([\w+/=]+)", page))
    everything = b"\n".join(contents)
    assert b"=large" in everything and b"no office" in page
    assert b"SECRET" not in everything
    assert results.manifest["fingerprint"].encode() not in everything
    index = json.loads((public / "export.json").read_text())
    assert index["format_version"] == 1 and len(index["files"]) == len(files) - 1


def test_the_review_lies_outside_and_gives_the_reasons(results, public):
    review = pd.read_csv(results.path / "review-public.csv")
    thin = review[(review["industry"] == "SECRETthin") & (review["part"] == "all")]
    assert (
        thin[["decision", "reason", "units"]].values.tolist() == [["primary", "min_firms", 4]] * 3
    )
    assert review.loc[review["by"] == "min_firms", "label"].item() == "10"


def test_the_three_formats_agree(public):
    sheets = pd.read_excel(public / "tables.xlsx", sheet_name=None, engine="calamine")
    assert places(sheets["aggregates"], "industry") == {"economy", "=large"}
    for name, sheet in sheets.items():
        text = pd.read_csv(public / f"{name}.csv").replace("'=large", "=large")
        stata = pd.read_stata(public / f"{name}.dta").replace("", np.nan)
        for other in (text, stata) if len(sheet) else ():
            pd.testing.assert_frame_equal(other, sheet, check_dtype=False)


def test_text_never_becomes_a_formula(tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "SHEET_ROWS", 6)
    for write in formats.WRITERS.values():
        write(tmp_path, {"t": pd.DataFrame({"group": LABELS, "value": -1.5})})
    with open(tmp_path / "t.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.reader(file))[1:]
    escaped = [*("'" + label for label in LABELS[:5]), "a;'=1", *LABELS[6:]]
    assert rows == [[label, "-1.5"] for label in escaped]
    with zipfile.ZipFile(tmp_path / "tables.xlsx") as book:
        assert not any(re.search(rb"<f[ >]", book.read(name)) for name in book.namelist())
    sheets = pd.read_excel(tmp_path / "tables.xlsx", None, engine="calamine", dtype=str)
    assert list(sheets) == ["t", "t 2"]
    assert [text.rstrip() for text in pd.concat(sheets)["group"]] == LABELS
    assert pyreadstat.read_dta(tmp_path / "t.dta")[0]["group"].tolist() == LABELS


def test_an_export_replaces_its_own_folder_and_no_other(results, tmp_path, no_report):
    out = tmp_path / "again"
    export(results, out, formats="stata")
    export(results, out, formats="csv", policy={"min_firms": 70})
    assert not list(out.glob("*.dta")) and list(tmp_path.iterdir()) == [out]
    assert pd.read_csv(out / "aggregates.csv")["industry"].isna().all()

    mine = out / "notes.txt"
    mine.write_text("mine")
    for folder in (out, mine, tmp_path, results.path, results.path / "markups.parquet" / "x"):
        with pytest.raises(JobError, match="Name a"):
            export(results, folder, review=tmp_path / "review.csv")
    assert mine.read_text() == "mine"
    mine.unlink()
    (out / "export.json").write_text('{"program": "distmark export", "format_version": 2}')
    with pytest.raises(JobError, match="format 2"):
        export(results, out)


def test_confidential_files_stay_out_of_public_folders(results, public, tmp_path):
    with pytest.raises(JobError, match="is a public folder"):
        export(results, tmp_path / "new", review=tmp_path / "new" / "review.csv")
    with pytest.raises(JobError, match="is a public folder"):
        write_firm_file(results, public / "report" / "firms.dta")
    arguments = ["--out", str(tmp_path / "new"), "--firms", str(tmp_path / "new" / "firms.dta")]
    assert "public folder" in str(
        CliRunner().invoke(app, ["export", str(results.path), *arguments])
    )
    assert not list(tmp_path.iterdir())
    pd.DataFrame({"firm": [1]}).to_stata(tmp_path / "panel.dta")
    with pytest.raises(JobError, match="left alone"):
        write_firm_file(results, tmp_path / "panel.dta")


def test_a_failed_export_leaves_the_last_one_whole(results, tmp_path, monkeypatch, no_report):
    def full_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    options = {"formats": "csv", "review": tmp_path / "review.csv"}
    export(results, tmp_path / "public", **options)
    before = contents()
    monkeypatch.setattr(document, "write_report", full_disk)
    with pytest.raises(OSError, match="No space"):
        export(results, tmp_path / "public", policy={"digits": 2}, **options)
    assert contents() == before


def test_a_model_without_markups_exports_its_estimates(tmp_path, no_report):
    models = {"ols": OLS | {"spending": {}}}
    results = estimate(panel(all=30), tmp_path / "run", models=models)
    rows = export(results, tmp_path / "public").rows
    assert rows["estimates"][0] == len(results.estimates) > 0 and rows["aggregates"] == (0, 0)


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (lambda n: n, "int32"),
        (lambda n: 10**14 + n, "double"),
        (lambda n: 10**17 + n, "string"),
        (lambda n: f"{n:09d}", "string"),
        (lambda n: f"Société {n}", "string"),
    ],
)
def test_the_firm_file_merges_back_on_the_original_ids(tmp_path, make, kind):
    frame = panel(all=20)
    frame = frame.assign(siren=frame["firm"].map(make), an=frame["year"], k=frame["b"])
    frame.loc[0, "k"] = np.nan
    models = {"short": OLS | {"fixed": "k"}, "all rows": OLS}
    results = estimate(
        frame, tmp_path / "run", panel={"firm": "siren", "year": "an"}, models=models
    )
    firms, about = pyreadstat.read_dta(write_firm_file(results, tmp_path / "firms.dta"))
    assert about.readstat_variable_types["siren"] == kind
    keys = frame[["siren", "an"]].astype({"siren": str} if kind == "string" else {})
    merged = keys.merge(firms, how="outer", validate="1:1")
    assert len(merged) == len(frame) and merged["dm_markup_short"].isna().sum() == 1
    expected = results.table("markups", model="all rows").astype({"firm": keys["siren"].dtype})
    expected = expected.sort_values(["firm", "year"])["markup"]
    assert merged["dm_markup_all_rows"].tolist() == expected.tolist()


def test_stata_names_are_valid_and_distinct():
    given = ["année", "firm id", "2020", "long", "x" * 40, "x" * 41]
    assert stata_names(given) == ["année", "firm_id", "_2020", "_long", "x" * 32, "x" * 30 + "_2"]

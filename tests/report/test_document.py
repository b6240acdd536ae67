import base64
import re
import shutil
import subprocess
from html import unescape
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner
from upath import UPath

from distmark.cli import app
from distmark.errors import JobError
from distmark.report.contents import charts_in, contents
from distmark.report.document import write_report
from distmark.report.findings import Findings
from distmark.report.latex import escape, latex
from distmark.report.table import Table
from distmark.results.schemas import TABLES
from tests.support.report import MACRO, SCRIPT, Given, series, shown

SMALL = Given({"aggregates": series({2000: 1.2, 2001: 1.3})})


class Page(HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(file.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def pictures(self):
        sources = (found["src"] for tag, found in self.tags if tag == "img")
        return [base64.b64decode(src.split(",")[1]).decode() for src in sources]


@pytest.fixture(scope="module")
def written(awkward, tmp_path_factory):
    """The command's report, on a copy of the results whose large tables cannot be read."""
    out = tmp_path_factory.mktemp("report")
    shutil.copy(awkward[1].path / "manifest.json", out)
    for name in awkward[1].tables:
        if name in ("markups", "firm_spread", "draws", "candidates"):
            (out / f"{name}.parquet").write_text("not Parquet")
        else:
            shutil.copy(awkward[1].path / f"{name}.parquet", out)
    ran = CliRunner().invoke(app, ["report", str(out)], catch_exceptions=False)
    assert str(out / "report.html") in ran.output
    return out


def test_the_page_holds_the_numbers_and_the_warnings(awkward, written):
    text = Page(written / "report.html").text
    for row in awkward[1].series().to_dict("records"):
        assert shown(row) in text
    for expected in ("output is missing", "2 of 6 cells", "no disclosure check", "Regressions"):
        assert expected in text


def test_the_page_needs_no_other_file(written):
    page = Page(written / "report.html")
    targets = [found[key] for _, found in page.tags for key in ("src", "href") if key in found]
    assert targets
    assert all(target.startswith(("data:", "#")) for target in targets)
    assert "url(" not in page.text


def test_markup_in_a_name_stays_text(written):
    page = Page(written / "report.html")
    assert not {"script", "i"} & {tag for tag, _ in page.tags}
    assert SCRIPT in page.text
    assert "\x1b" not in page.text
    drawn = [part for svg in page.pictures() for part in ElementTree.fromstring(svg).iter()]
    assert not any(part.tag.endswith(("script", "}i", "}text")) for part in drawn)
    # Letters are outlines, and a comment before them says what they spell.
    labels = {
        unescape(text).strip() for text in re.findall("<!--(.*)-->", "".join(page.pictures()))
    }
    assert {MACRO, "<i>other", "_north"} <= labels


def test_each_figure_and_table_has_its_files(written):
    page = Page(written / "report.html")
    named = re.findall(r"((?:figures|tables)/[\w-]+)\.(pdf|tex), \.csv", page.text)
    expected = {f"{stem}.{kind}" for stem, first in named for kind in (first, "csv")}
    found = {file.relative_to(written / "report").as_posix() for file in written.glob("report/*/*")}
    assert found == expected
    pdfs = [file.read_bytes() for file in written.glob("report/figures/*.pdf")]
    assert len(pdfs) == len(page.pictures()) >= 14
    assert all(pdf.startswith(b"%PDF") and b"/Type3" not in pdf for pdf in pdfs)


def test_csv_keeps_the_digits_and_runs_no_formula(awkward, written):
    saved = pd.read_csv(written / "report/tables/headline.csv")
    np.testing.assert_allclose(saved["value"], awkward[1].series()["value"], rtol=1e-13)
    assert set(pd.read_csv(written / "report/tables/groups.csv")["group"]) == {"_north", "'=1+1"}


def test_the_decompositions_shown_add_up(written):
    saved = pd.read_csv(written / "report/tables/decompositions-harmonic.csv")
    signed = saved["value"].where(saved["component"] != "total", -saved["value"])
    sums = signed.groupby([saved["model"], saved["method"]]).sum()
    assert len(sums) == 2 * 5
    np.testing.assert_allclose(sums, 0, atol=1e-10)


def test_latex_takes_no_command_from_a_name(written):
    assert escape(MACRO) == r"{}[bold]\textbackslash{}input\{x\}\_50\%\#\textasciitilde{}"
    assert escape("^^5c") == r"\textasciicircum{}\textasciicircum{}5c"
    tables = "".join(file.read_text() for file in written.glob("report/tables/*.tex"))
    assert escape(MACRO) in tables
    assert r"\input" not in tables


def long_and_wide():
    rows = [
        [f"[{row}] a name {'that is long ' * 6}", *["-1.000 [-2.000, 3.000]"] * 8]
        for row in range(60)
    ]
    return Table("big", "50% & more", ["name", *"abcdefgh"], rows, pd.DataFrame(), note="a_b")


def test_a_large_table_is_split_and_loses_nothing():
    source = latex(long_and_wide())
    assert source.count(r"\begin{longtable}") > 1
    assert source.count(r"\caption") == 1
    assert source.count("$-$1.000 [$-$2.000, 3.000]") == 60 * 8


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_tables_compile_and_fit_the_page(written, tmp_path):
    tables = [file.read_text() for file in written.glob("report/tables/*.tex")]
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{array,booktabs,longtable}\textwidth=6.5in"
        + "\\begin{document}\n"
        + "\\clearpage\n".join([*tables, latex(long_and_wide())])
        + r"\end{document}"
    )
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "-draftmode", "paper.tex"]
    ran = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert ran.returncode == 0, ran.stdout.decode()
    assert not re.findall(rb"Overfull \\hbox.*\n.*", ran.stdout)


def reductions(tables):
    rng = np.random.default_rng(0)
    yield {name: rows[rng.random(len(rows)) < 0.4] for name, rows in tables.items()}
    yield {name: rows[:1] for name, rows in tables.items() if name != "cells"}
    yield {name: rows for name, rows in tables.items() if name not in ("aggregates", "coverage")}
    yield {
        name: rows.assign(**{c: None for c in rows if c in ("value", "estimate", "firms", "rows")})
        for name, rows in tables.items()
    }
    optional = ["se", "lower", "upper", "coverage", "firms", "rows", "warnings", "draws_failed"]
    yield {
        name: rows.drop(columns=optional, errors="ignore").convert_dtypes()
        for name, rows in tables.items()
    }


def test_withheld_rows_columns_and_tables_leave_no_trace_of_nan(awkward):
    tables = {name: awkward[1].table(name) for name in TABLES}
    for reduced in reductions(tables):
        sections = contents(Findings(Given(reduced)))
        assert all(chart.figure().axes for chart in charts_in(sections).values())
        exhibits = [exhibit for section in sections for exhibit in section.exhibits]
        assert exhibits
        for exhibit in exhibits:
            text = (
                exhibit.title
                + exhibit.note
                + (latex(exhibit) if isinstance(exhibit, Table) else "")
            )
            assert not re.search(r"\b(nan|None|NA)\b", text)


def test_an_empty_source_gives_a_page_with_its_notice(tmp_path):
    text = Page(write_report(Given(), UPath(tmp_path), notice="Checked <b>")).text
    assert "no results" in text
    assert "Checked <b>" in text
    assert "disclosure" not in text


def test_a_new_report_removes_only_the_old_ones_files(tmp_path):
    write_report(SMALL, UPath(tmp_path))
    (tmp_path / "report/figures/mine.pdf").write_text("mine")
    write_report(Given(), UPath(tmp_path))
    assert [file.name for file in tmp_path.glob("report/*/*")] == ["mine.pdf"]


@pytest.mark.parametrize("name", ["report.html", "report"])
def test_a_users_file_is_not_overwritten(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(JobError, match=name):
        write_report(SMALL, UPath(tmp_path))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_names_that_differ_only_in_punctuation_get_different_files():
    estimates = {"model": ["a/b", "A b"], "industry": "i", "window": "w", "term": "elasticity[v]"}
    given = Given(
        {"estimates": estimates | {"estimate": 0.5}}, {"job": {"models": {"a/b": {}, "A b": {}}}}
    )
    names = [exhibit.name for exhibit in contents(Findings(given))[0].exhibits]
    assert names == ["elasticities-a-b", "elasticities-a-b-2"]

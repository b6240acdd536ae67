"""Writing a report: one page, and beside it each figure and table as files for a paper."""

import base64
import logging
import re
import warnings
from typing import NamedTuple

import pandas as pd
from upath import UPath

from distmark.errors import JobError
from distmark.report import summary
from distmark.report.contents import Section, charts_in, contents
from distmark.report.figures.chart import Chart
from distmark.report.findings import Findings, Source
from distmark.report.latex import latex
from distmark.report.page import report_page
from distmark.results.folder import REPORT, REPORT_MARK
from distmark.storage import remove, write_atomic

FILES = "report"
UNCHECKED = (
    "This report has passed no disclosure check. A figure or a percentile in it may rest on few "
    "firms; the command distmark export writes a checked one."
)

_INDEX = ".written"
_OWN_FILE = re.compile(r"(figures|tables)/[a-z0-9-]+\.(pdf|csv|tex)")
_FORMULA = r"^(?=[=@\t\r]|[+-](?![\d.]*$))"

logging.getLogger("fontTools").setLevel(logging.WARNING)  # It narrates each font that it embeds.


class Picture(NamedTuple):
    svg: str
    """In base64."""
    pdf: bytes
    lacks_glyphs: bool


def write_report(source: Source, out: UPath, notice: str = "", model: str | None = None) -> UPath:
    """Write report.html and the folder `report` into `out`. Returns the page's path.

    `notice` replaces the banner that says the report is unchecked. `model` leads the report.
    """
    findings = Findings(source, model)
    _refuse_others_files(out)
    sections = contents(findings)
    pictures = {name: _picture(chart) for name, chart in charts_in(sections).items()}
    page = report_page(
        overview=summary.overview(findings),
        notice=notice or UNCHECKED,
        changes=summary.changes(findings),
        warnings=summary.warnings(findings),
        sections=sections,
        pictures=pictures,
        versions=findings.manifest.get("versions"),
        fingerprint=findings.manifest.get("fingerprint"),
    )
    _replace_files(out / FILES, _files(sections, pictures))
    write_atomic(out / REPORT, page.encode())
    return out / REPORT


def _refuse_others_files(out: UPath) -> None:
    page = out / REPORT
    if page.is_file() and REPORT_MARK not in page.read_bytes():
        raise JobError(f"{page} is not a report of distmark's. Move it, or name another folder.")
    for folder in (out, out / FILES):
        if folder.is_file():
            raise JobError(f"{folder} is a file, and the report needs a folder of that name.")


def _picture(chart: Chart) -> Picture:
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph .* missing|Matplotlib currently does not support")
        figure = chart.figure()
        figure.fix_layout()
        pdf = figure.content("pdf")
        lacks_glyphs = any("Glyph" in str(warning.message) for warning in caught)
        svg = base64.b64encode(figure.content("svg", browser_fonts=lacks_glyphs)).decode()
    return Picture(svg, pdf, lacks_glyphs)


def _files(sections: list[Section], pictures: dict[str, Picture]) -> dict[str, bytes]:
    files = {}
    for exhibit in (exhibit for section in sections for exhibit in section.exhibits):
        if isinstance(exhibit, Chart):
            stem = f"figures/{exhibit.name}"
            files[f"{stem}.pdf"] = pictures[exhibit.name].pdf
        else:
            stem = f"tables/{exhibit.name}"
            files[f"{stem}.tex"] = latex(exhibit).encode()
        files[f"{stem}.csv"] = _csv(exhibit.data)
    return files


def _csv(data: pd.DataFrame) -> bytes:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    guarded = {
        name: data[name].mask(data[name].map(_is_formula), "'" + data[name])
        for name in data.select_dtypes("str")
    }
    text = data.assign(**guarded).to_csv(index=False, float_format="%.15g", lineterminator="\n")
    return text.encode()


def _is_formula(text: object) -> bool:
    return isinstance(text, str) and bool(re.match(_FORMULA, text))


def _replace_files(folder: UPath, files: dict[str, bytes]) -> None:
    """An earlier report's files go, lest a paper take a stale one. The user's own stay."""
    index = folder / _INDEX
    for name in index.read_text().split() if index.is_file() else ():
        if name not in files and _OWN_FILE.fullmatch(name):
            remove(folder / name)
    write_atomic(index, "\n".join(files).encode())
    for name, content in files.items():
        write_atomic(folder / name, content)

"""Writing a report: one page, and beside it each figure and table as files for a paper."""

import base64
import logging
import warnings
from typing import NamedTuple

import pandas as pd
from upath import UPath

from distmark.panel.periods import shown
from distmark.report import summary
from distmark.report.contents import Section, charts_in, contents
from distmark.report.figures.chart import Chart
from distmark.report.findings import Findings, Source
from distmark.report.latex import latex
from distmark.report.page import report_page
from distmark.report.verdict.answers import verdict
from distmark.results.folder import REPORT, REPORT_FILES, report_record
from distmark.storage.spreadsheet import csv_text

FILES = REPORT_FILES
UNCHECKED = (
    "This report has passed no disclosure check. A figure or a percentile in it may rest on few "
    "firms; the command distmark export writes a checked one."
)

logging.getLogger("fontTools").setLevel(logging.WARNING)  # It narrates each font that it embeds.


class Picture(NamedTuple):
    svg: str
    """In base64."""
    pdf: bytes
    lacks_glyphs: bool


def write_report(
    source: Source, out: UPath, notice: str = "", model: str | None = None, force: bool = False
) -> UPath:
    """Write report.html and the folder `report` into `out`. Returns the page's path.

    `notice` replaces the banner that says the report is unchecked. `model` leads the report.
    `force` replaces files that were edited since the last report, or are not distmark's.
    """
    findings = Findings(source, model)
    record = report_record(out)
    record.check([*record.names, REPORT], force)
    sections = contents(findings)
    pictures = {name: _picture(chart) for name, chart in charts_in(sections).items()}
    found = verdict(findings)
    page = report_page(
        overview=summary.overview(findings),
        verdict=found,
        warnings=summary.warnings(findings, remedies=not found),
        notice=notice or UNCHECKED,
        sections=sections,
        pictures=pictures,
        versions=findings.manifest.get("versions"),
        fingerprint=findings.manifest.get("fingerprint"),
    )
    files = {f"{FILES}/{name}": content for name, content in _files(sections, pictures).items()}
    files[REPORT] = page.encode()
    record.check({*record.names, *files}, force)
    record.write(files, stale=record.names)  # Lest a paper take an earlier report's table.
    return out / REPORT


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
        files[f"{stem}.csv"] = csv_text(
            _with_period_names(exhibit.data), float_format="%.15g", lineterminator="\n"
        ).encode()
    return files


def _with_period_names(data: pd.DataFrame) -> pd.DataFrame:
    own = data.columns.intersection(["change_base_year", "shown_from", "shown_to"])
    return shown(data).assign(**{name: shown(data[name].to_frame("year"))["year"] for name in own})

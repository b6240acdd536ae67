"""What `distmark run` prints when it ends."""

from distmark.api.terminal.render import render
from distmark.report.findings import Findings
from distmark.report.summary import summary_blocks
from distmark.results.load import ResultFolder


def summary(results: ResultFolder, width: int | None = None) -> str:
    where = f"All cells, warnings and figures: distmark report {results.path}"
    return render([*summary_blocks(Findings(results)), where], width)

"""A finished run, as Python users see it."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from upath import UPath

from distmark.api.tabulate import TableColumn, Tabulated, table_column
from distmark.api.terminal.render import render
from distmark.errors import JobError
from distmark.panel.periods import shown
from distmark.report.findings import Findings
from distmark.report.summary import overview, summary_blocks
from distmark.report.tables.estimates import CELL
from distmark.results.load import ResultFolder
from distmark.spec.base import suggestion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from distmark.export import Exported
    from distmark.report.figures.chart import Chart


class Results(ResultFolder, Tabulated):
    """A finished run. Each table is an attribute, read when first used: `results.estimates`."""

    def summary(self, width: int | None = None) -> str:
        """The tables and warnings that end `distmark run`."""
        where = f"All cells, warnings and figures: distmark report {self.path}"
        return render([*summary_blocks(Findings(self)), where], width)

    def tidy(self) -> pd.DataFrame:
        """A row for each cell and term: the estimate, its interval, and the cell's facts.

        A cell without an estimate has one row, whose `term` is null.
        """
        cells, estimates = self.table("cells"), self.table("estimates")
        facts = [name for name in ("status", "rows", "firms", "grade") if name in cells]
        joined = cells[[*CELL, *facts]].merge(estimates, on=CELL, how="left")
        return joined[[*estimates.columns, *facts]]

    def series(self, statistic: str = "harmonic", industry: str | None = None) -> pd.DataFrame:
        """An aggregate markup by model and year, for the whole economy or for one industry."""
        findings, name = Findings(self), None if industry is None else str(industry)
        for column, given in (("statistic", statistic), ("industry", name)):
            known = list(findings.rows("aggregates")[column].dropna().unique())
            if known and given is not None and given not in known:
                raise JobError(
                    f"No aggregate has the {column} {given!r}. {suggestion(given, known)}"
                )
        rows = findings.rows("aggregates", statistic=statistic, industry=name)
        return shown(rows.reset_index(drop=True))

    def column(
        self, model: str | None = None, industry: str | None = None, window: str | None = None
    ) -> TableColumn:
        """Some cells' elasticities, as one model for `maketables.ETable`. None takes all."""
        return table_column(self, model=model, industry=industry, window=window)

    def _tabulated(self) -> TableColumn:
        return self.column()

    def plots(self) -> dict[str, str]:
        """The names that `plot` takes for this run, with their titles."""
        return {name: chart.title for name, chart in self._charts(None).items()}

    def plot(self, name: str = "headline", model: str | None = None) -> "Figure":
        """One of the report's figures. `model` chooses, where the figure shows only one."""
        charts = self._charts(model)
        if name not in charts:
            raise JobError(f"This run has no figure {name!r}. {suggestion(name, list(charts))}")
        return charts[name].figure()

    def report(
        self,
        out: str | os.PathLike[str] | None = None,
        model: str | None = None,
        *,
        force: bool = False,
    ) -> UPath:
        """Write report.html with its figures and tables, by default into the result folder."""
        from distmark.report.document import write_report

        return write_report(
            self, self.path if out is None else UPath(out), model=model, force=force
        )

    def export(self, out: str | os.PathLike[str], **options: Any) -> "Exported":
        """Write the tables that pass the disclosure rules, and their report, to the folder `out`.

        The options `policy`, `formats`, `review`, `earlier` and `force` are the command's.
        """
        from distmark.export import export

        return export(self, out, **options)

    def to_stata(self, path: str | os.PathLike[str], *, force: bool = False) -> Path:
        """Write the firm-level results as a Stata file. It is as confidential as the panel."""
        from distmark.export import write_firm_file

        return write_firm_file(self, path, force=force)

    def _charts(self, model: str | None) -> "dict[str, Chart]":
        from distmark.report.contents import charts_in, contents

        return charts_in(contents(Findings(self, model)))

    def __repr__(self) -> str:
        return f"<Results in {self.path}: {overview(Findings(self))} See .summary()>"

    def _repr_html_(self) -> str:
        from distmark.report.page import notebook_view

        return notebook_view(summary_blocks(Findings(self)))

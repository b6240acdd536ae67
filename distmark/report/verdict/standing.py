"""How much of the economy stands behind one model's series, and how firmly."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from distmark.aggregate.grades import CELL, WIDEST
from distmark.aggregate.influence import influential
from distmark.report.findings import Findings, whole_period
from distmark.results.batch import USABLE

NOTABLE = 0.1
"""A fault enters the verdict once it concerns this share of sales."""
GOOD_COVERAGE, POOR_COVERAGE = 0.9, 0.7
MOSTLY_SOUND, MOSTLY_WEAK = 0.75, 0.5
COVERAGE_SHIFT = 0.05
"""Beyond this, a change may owe much to which firms are covered."""


def cells_with_sales(findings: Findings, **equal: Any) -> pd.DataFrame:
    """Cells, with the `sales_share` of the panel that takes its markups from each.

    Every year counts the same, since nominal sales grow.
    """
    years = findings.rows("coverage", **equal).dropna(subset="industry")
    shares = years["sales"] / years.groupby(["model", "year"])["sales"].transform("sum")
    shares /= shares.groupby(years["model"]).transform("sum")
    shares = years.assign(sales_share=shares).groupby(CELL)["sales_share"].sum(min_count=1)
    return findings.rows("cells", **equal).merge(shares.reset_index(), on=CELL, how="left")


@dataclass(frozen=True)
class Standing:
    findings: Findings
    model: str

    @cached_property
    def series(self) -> pd.DataFrame:
        return self._economy("aggregates").sort_values("year")

    @cached_property
    def change(self) -> pd.DataFrame:
        """From the first year to the last: one row, or none."""
        return whole_period(self._economy("changes"))

    def _economy(self, table: str) -> pd.DataFrame:
        return self.findings.values(table, model=self.model, statistic="harmonic", industry=None)

    @cached_property
    def cells(self) -> pd.DataFrame:
        return cells_with_sales(self.findings, model=self.model)

    @property
    def settings(self) -> dict[str, Any]:
        return dict((self.findings.job.get("models") or {}).get(self.model) or {})

    @property
    def coverage(self) -> float:
        """The mean over the years that have a figure."""
        return float(self.series["coverage"].mean())

    @property
    def coverage_move(self) -> tuple[float, float] | None:
        """At the two ends of the `change`, where they lie far apart."""
        if self.change.empty:
            return None
        ends = self.change[["base_year", "year"]].iloc[0]
        before, after = self.series.set_index("year")["coverage"].reindex(ends)
        return (before, after) if abs(after - before) > COVERAGE_SHIFT else None

    @property
    def is_rolling(self) -> bool:
        return bool(self.cells["industry"].duplicated().any())

    @property
    def is_constant(self) -> bool:
        """Whether each industry has one markup for all years, so that no trend is estimated."""
        return self.model in self.findings.industry_models and not self.is_rolling

    @cached_property
    def grades(self) -> dict[str, float]:
        """Shares of the covered sales, averaged over the years; empty where they are withheld."""
        weak, borrowed = (self.series[name].mean() for name in ("weak_share", "borrowed_share"))
        if pd.isna(weak) or pd.isna(borrowed):
            return {}
        return {"sound": max(1 - weak - borrowed, 0), "weak": weak, "borrowed": borrowed}

    @cached_property
    def influence(self) -> pd.DataFrame:
        return influential(self.findings.values("influence", model=self.model))

    @property
    def vague_years(self) -> pd.DataFrame:
        """Those whose interval would make a single cell weak."""
        rows = self.series
        return rows[rows["upper"] - rows["lower"] > WIDEST * rows["value"]]

    def graded(self, *grades: str) -> pd.DataFrame:
        return self.cells[self.cells["grade"].isin(grades)]

    def warned(self, pattern: str) -> float:
        """Of the sales in cells whose own estimate is used, the share with this warning.

        Cells that borrow from them inherit the fault without the warning.
        """
        cells = self.cells[self.cells["status"].isin(USABLE) | (self.cells["own_weight"] > 0)]
        warned = cells[cells["warnings"].str.contains(pattern, na=False)]
        return sales_in(warned) and sales_in(warned) / sales_in(cells)

    @property
    def cell_nouns(self) -> tuple[str, str]:
        """Without rolling windows a cell is an industry, which is the plainer word."""
        return ("cell", "cells") if self.is_rolling else ("industry", "industries")


def sales_in(cells: pd.DataFrame) -> float:
    return float(cells["sales_share"].sum())

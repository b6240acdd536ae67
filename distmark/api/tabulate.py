"""Estimates as a column of a table made by maketables, beside other packages' models.

maketables finds the attributes below by name, so distmark does not import it.
"""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from distmark.errors import JobError
from distmark.report.tables.estimates import CELL
from distmark.results.load import ResultFolder
from distmark.spec.base import suggestion

_ELASTICITY = r"^elasticity\[(.*)\]$"


class Tabulated:
    """One column. Where it holds several cells, each row's name says whose it is."""

    def _tabulated(self) -> "TableColumn":
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        from statistics import NormalDist

        column = self._tabulated()
        rows = column.estimates
        rows = rows[rows["term"].str.match(_ELASTICITY) | (rows["term"] == "markup")]
        # Inputs go by their own names, so that they share rows with a regression's coefficients.
        names = rows["term"].str.replace(_ELASTICITY, r"\1", regex=True)
        for key in CELL:
            if column.cells[key].nunique() > 1:
                names = names + ", " + rows[key].astype(str)
        se = rows["se"].fillna(rows["analytic_se"])
        t = rows["estimate"] / se
        p = 2 * (-t.abs()).map(NormalDist().cdf)
        table = pd.DataFrame({"b": rows["estimate"], "se": se, "t": t, "p": p})
        return table.assign(lower=rows["lower"], upper=rows["upper"]).set_axis(names.tolist())

    @property
    def __maketables_depvar__(self) -> str:
        return ", ".join(self._tabulated().outputs)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "firms", "grade"]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"firms": "Firms", "grade": "Grade"}

    def __maketables_stat__(self, key: str) -> Any:
        cells = self._tabulated().cells
        if key == "grade" and "grade" in cells:
            return ", ".join(cells["grade"].dropna().unique()) or None
        # Models and windows share rows, so that only industries add up.
        if key in ("N", "firms") and cells["industry"].is_unique:
            return int(cells["rows" if key == "N" else key].sum())
        return None


@dataclass(frozen=True, eq=False)
class TableColumn(Tabulated):
    cells: pd.DataFrame
    estimates: pd.DataFrame
    outputs: list[str]

    def _tabulated(self) -> "TableColumn":
        return self


def table_column(results: ResultFolder, **wanted: object) -> TableColumn:
    """`wanted` gives a model, an industry or a window; None takes all."""
    cells, estimates = results.table("cells"), results.table("estimates")
    for key, value in wanted.items():
        if value is not None:
            known = list(cells[key].astype(str).unique())
            if str(value) not in known:
                raise JobError(f"No cell has the {key} {value!r}. {suggestion(str(value), known)}")
            cells = cells[cells[key].astype(str) == str(value)]
            estimates = estimates[estimates[key].astype(str) == str(value)]
    # An inadmissible solution is listed among the estimates, but is none to publish.
    if "grade" in cells:
        refused = cells.loc[cells["grade"] == "none", CELL]
    else:
        refused = cells.loc[cells["status"] == "inadmissible", CELL]
    estimates = estimates[
        ~pd.MultiIndex.from_frame(estimates[CELL]).isin(pd.MultiIndex.from_frame(refused))
    ]
    outputs = (results.job.models[name].output for name in cells["model"].unique())
    return TableColumn(cells, estimates, list(dict.fromkeys(outputs)))

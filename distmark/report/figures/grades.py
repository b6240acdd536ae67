"""Each industry's elasticity, by grade and size: its own estimate, and the pooled one."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from distmark.aggregate.grades import CELL
from distmark.report.figures.chart import Chart
from distmark.report.figures.industries import name_rows
from distmark.report.figures.lines import legend, limits
from distmark.report.findings import Findings
from distmark.report.verdict.standing import cells_with_sales

GRADE_LOOKS = {
    "sound": ("#0072B2", "o"),
    "weak": ("#D55E00", "^"),
    "borrowed": ("#56B4E9", "s"),
    "none": ("#999999", "x"),
}
"""Colour and marker. The page's bar of grades has the same colours."""
_OWN = "#8c8c8c"
_MOST = 60
_FIGURES = ["estimate", "lower", "upper", "own_estimate", "own_lower", "own_upper"]


def graded_industries(findings: Findings) -> Chart:
    model = findings.lead
    cells = cells_with_sales(findings, model=model).dropna(subset="grade")
    sizes = cells.groupby("industry")["sales_share"].transform("sum", min_count=1)
    rolling = cells["industry"].duplicated().any()
    cells = cells.assign(sales_share=sizes).sort_values("last_year").groupby("industry").tail(1)
    term, name = _term(findings, model)
    estimates = findings.values("estimates", model=model, term=term)[[*CELL, *_FIGURES]]
    rows = cells[[*CELL, "grade", "own_weight", "firms", "sales_share"]]
    rows = rows.merge(estimates, on=CELL, how="left")
    rows.loc[rows["grade"] == "none", _FIGURES] = np.nan
    rows = rows.sort_values(["sales_share", "firms"], ascending=False)
    note = "Industries go by their sales, the largest first."
    if len(rows) > _MOST:
        note = f"The {_MOST} largest of {len(rows):,} industries."
    note += " Each is shown in its last window." * int(rolling)
    if rows["lower"].notna().any():
        note += f" Lines: {findings.level} bootstrap intervals."
    if rows["own_estimate"].notna().any():
        note += " Grey: the industry's own estimate. Coloured: the pooled one, which is used."
    worth = len(rows) > 1 and rows["estimate"].notna().any()
    title = f"{name} by industry, with grade and size, model {model}"
    data = rows.assign(term=term)[: _MOST if worth else 0]
    return Chart("grades", title, note, data, lambda figure, data: _draw(figure, data, name))


def _term(findings: Findings, model: str) -> tuple[str, str]:
    """What sets the markup: the first flexible input's elasticity, or the markup itself."""
    terms = findings.rows("estimates", model=model)["term"].dropna()
    if (terms == "markup").any():
        return "markup", "Markup"
    term = next((term for term in terms if term.startswith("elasticity[")), "")
    return term, f"Output elasticity of {term.removeprefix('elasticity[')[:-1]}"


def _draw(figure: Figure, data: pd.DataFrame, name: str) -> None:
    pooled = data["own_estimate"].notna().any()
    figure.set_figheight(0.8 + min(len(data) * (0.21 if pooled else 0.17), 8))
    sized = data["sales_share"].notna().any()
    axes, bars = figure.subplots(1, 2, width_ratios=[4, 1])
    data, shift = data.reset_index(drop=True), 0.17 * pooled
    handles = {}
    for grade, (colour, marker) in GRADE_LOOKS.items():
        if len(rows := data[data["grade"] == grade]):
            handles[grade] = _dots(axes, rows, "", shift, colour, marker)
            bars.barh(rows.index, rows["sales_share" if sized else "firms"], 0.6, color=colour)
    if pooled:
        handles["own estimate"] = _dots(axes, data, "own_", -shift, _OWN, "o")
        handles["own estimate"].set(markerfacecolor="white", markersize=3)
    for row in data.index[data["estimate"].isna()]:
        place = {"transform": axes.get_yaxis_transform(), "va": "center"}
        axes.text(0.01, row, "no estimate", color="#777777", size=7.5, **place)
    own = data.filter(like="own_").rename(columns=lambda column: column.removeprefix("own_"))
    both = pd.concat([data, own]).rename(columns={"estimate": "value"})
    low, high = limits(both)
    name_rows(axes, list(data["industry"]), len(data), 24)
    axes.set(xlim=(low, high), xlabel=name.replace("\n", " ")[:60])
    name_rows(bars, [], len(data), 0)
    bars.set_xlabel("Share of sales" if sized else "Firms")
    bars.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
    if sized:
        bars.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    for panel in (axes, bars):
        panel.grid(axis="x")
    handles.pop("none", None)
    legend(figure, list(handles.values()), list(handles))


def _dots(
    axes: Axes, rows: pd.DataFrame, prefix: str, shift: float, colour: str, marker: str
) -> Line2D:
    places = rows.index.to_numpy() + shift
    lower, upper = rows[f"{prefix}lower"], rows[f"{prefix}upper"]
    axes.hlines(places, lower, upper, color=colour, alpha=0.6, linewidth=0.8 if prefix else 1.4)
    return axes.plot(rows[f"{prefix}estimate"], places, marker, color=colour, markersize=3.6)[0]

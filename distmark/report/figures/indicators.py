"""The economy's indicators over time."""

from distmark.report.figures.chart import Chart
from distmark.report.figures.lines import Lines
from distmark.report.findings import Findings, select
from distmark.report.tables.indicators import indicator_rows

_PANELS = {
    "hhi": "Herfindahl index",
    "cr4": "Top 4 share",
    "entry_rate": "Entry rate",
    "exit_rate": "Exit rate",
    "profit_rate": "Profit rate",
    "productivity": "Log productivity",
}


def indicators(findings: Findings) -> Chart:
    rows = select(indicator_rows(findings), industry=None)
    rows = rows[rows["statistic"].isin(list(_PANELS))]
    size = rows["value"].abs().groupby(rows["statistic"]).transform("max")
    rows = rows[size > 1e-5]  # Rounding error is not worth a panel.
    rows = rows.iloc[rows["statistic"].map(list(_PANELS).index).argsort(kind="stable")]
    rows = rows.assign(indicator=rows["statistic"].map(_PANELS), scope="economy")
    note = "Whole economy. Each panel has its own scale."
    if rows["lower"].notna().any():
        note += f" Shading: pointwise {findings.level} bootstrap intervals, where draws give them."
    draw = Lines("", "scope", "indicator", steps=findings.years, same_scale=False)
    return Chart("indicators", "Concentration, dynamism and profits", note, rows, draw)

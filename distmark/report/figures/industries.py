"""Figures with a row for each industry."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from distmark.aggregate.grades import CELL
from distmark.report.figures.chart import COLOURS, Chart, label
from distmark.report.figures.lines import dress_steps, is_leftmost, legend, limits, panel_grid
from distmark.report.findings import Findings, latest, select
from distmark.report.tables.estimates import served_years
from distmark.report.text import whole

STATUS_COLOURS = {
    "ok": "#cfe3f0",
    "ambiguous": "#f0c75e",
    "no_root": "#d9822b",
    "inadmissible": "#a8324e",
    "too_small": "#8c8c8c",
    "failed": "#111111",
}
"""They darken from ok to failed, so the map can be read in greyscale."""
_IN_A_COLUMN, _MOST_NAMED = 45, 150


def _columns(names: Sequence[str]) -> list[Sequence[str]]:
    """Many industries go in up to three columns. Too many to name go in one."""
    count = 1 if len(names) > _MOST_NAMED else min(3, math.ceil(len(names) / _IN_A_COLUMN))
    size = math.ceil(len(names) / count)
    return [names[start : start + size] for start in range(0, len(names), size)]


def _height(rows: int) -> float:
    return 0.8 + min(rows * (0.19 if rows <= 20 else 0.125), 6.5)


def name_rows(axes: Axes, names: Sequence[str], rows: int, longest: int) -> None:
    """`longest` is in characters, and 0 for no names."""
    axes.set(ylim=(rows - 0.4, -0.6), yticks=[])
    axes.spines["left"].set_visible(False)
    if len(names) > _MOST_NAMED:
        axes.set_ylabel(f"{len(names):,} industries" * is_leftmost(axes))
    elif longest:
        # Texts, because ticks take several times as long to lay out.
        beside, size = axes.get_yaxis_transform(), 9 if rows <= 20 else 7.5
        for row, name in enumerate(names):
            text = label(name, longest)
            axes.text(-0.02, row, text, size=size, transform=beside, ha="right", va="center")


def markups(findings: Findings) -> Chart:
    rows = findings.values("aggregates", model=findings.lead, statistic="harmonic")
    rows = latest(rows, ["model"]).sort_values("value", ascending=False)
    year, economy = rows["year"].max(), select(rows, industry=None)
    note = "Sales-weighted harmonic means."
    if rows["lower"].notna().any():
        note += f" Lines: {findings.level} bootstrap intervals."
    note += " Dashed: the whole economy." * len(economy)
    title = f"Markups by industry in {whole(year)}, model {findings.lead}"
    return Chart(
        "industries", title, note, rows if len(rows) > len(economy) + 1 else rows[:0], _draw_dots
    )


def _draw_dots(figure: Figure, data: pd.DataFrame) -> None:
    industries = data.dropna(subset="industry").set_index("industry")
    columns = _columns(list(industries.index))
    grid = panel_grid(figure, len(columns), _height(len(columns[0])))
    for axes, names in zip(grid, columns, strict=True):
        rows, places = industries.loc[list(names)], np.arange(len(names))
        axes.hlines(places, rows["lower"], rows["upper"], color=COLOURS[0], alpha=0.5)
        axes.plot(rows["value"], places, "o", color=COLOURS[0], markersize=3.2)
        for value in select(data, industry=None)["value"]:
            axes.axvline(value, color="#555555", linewidth=0.7, linestyle="--")
        name_rows(axes, names, len(columns[0]), 30 if len(columns) == 1 else 16)
        axes.set(xlim=limits(data), xlabel="Markup")
        axes.xaxis.set_major_locator(
            MaxNLocator(8 if len(columns) == 1 else 5, steps=[1, 2, 5, 10])
        )
        axes.grid(axis="x")


def statuses(findings: Findings) -> Chart:
    cells = findings.rows("cells")[[*CELL, "first_year", "last_year", "status"]].dropna()
    cells = cells[cells["first_year"] > 0]  # An industry without any row has no years.
    served = served_years(findings, cells)
    cells = cells.assign(shown_from=served["first"], shown_to=served["last"])
    note = "Each bar is a cell, drawn over the years that take their markups from it."
    return Chart("statuses", "Map of the cells", note, cells, _draw_map)


def _draw_map(figure: Figure, data: pd.DataFrame) -> None:
    years = [data["first_year"].min(), data["last_year"].max()]
    models, columns = list(data["model"].unique()), _columns(sorted(data["industry"].unique()))
    panels = [(model, names) for model in models for names in columns]
    split, rows = len(columns) > 1, len(columns[0])
    grid = panel_grid(figure, len(panels), _height(rows), len(columns) * split)
    for axes, (model, names) in zip(grid, panels, strict=True):
        own = select(data, model=model)
        _tiles(axes, own[own["industry"].isin(names)], names)
        name_rows(axes, names, rows, 16 if split else 26 * is_leftmost(axes))
        dress_steps(axes, years, 10 if len(panels) == 1 else 3)
        if len(models) > 1:
            axes.set_title(label(model, 22))
    seen = [status for status in STATUS_COLOURS if (data["status"] == status).any()]
    legend(figure, [Patch(color=STATUS_COLOURS[status]) for status in seen], seen)


def _tiles(axes: Axes, cells: pd.DataFrame, names: Sequence[str]) -> None:
    rows = pd.Index(names).get_indexer(cells["industry"])
    left, right = cells["shown_from"].to_numpy() - 0.46, cells["shown_to"].to_numpy() + 0.46
    top, bottom = rows - 0.43, rows + 0.43
    corners = np.array([[left, top], [right, top], [right, bottom], [left, bottom]])
    colours = cells["status"].map(STATUS_COLOURS).tolist()
    tiles = PolyCollection(list(corners.transpose(2, 0, 1)), facecolors=colours, linewidths=0)
    axes.add_collection(tiles)

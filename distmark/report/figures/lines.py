"""Lines with interval bands, in panels on one scale."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from distmark.panel.periods import PER_YEAR, period_unit
from distmark.report.figures.chart import COLOURS, WIDTH, label
from distmark.report.findings import select
from distmark.report.text import whole

_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (8, 1.5)))
"""So that lines stay apart in greyscale. Their number and the colours' have no common factor."""
_MOST_MARKERS = 25
_SPACINGS = {
    False: (1, 2, 4, 5, 10, 20, 50, 100, 500, 10**5),
    True: (1, 2, 4, 12, 24, 60, 120, 240, 1200, 10**5),
}
"""Periods from one tick to the next: of years and waves, and of shorter periods."""


class Look(NamedTuple):
    colour: str
    dashes: Any = "-"
    leads: bool = False
    """Drawn on top, with markers."""


@dataclass(frozen=True)
class Lines:
    """Draws `value` against `x`: a panel for each `panel`, and in it a line for each `line`."""

    y_label: str
    line: str = "model"
    panel: str = "model"
    names: Mapping[Any, str] | None = None
    """The lines' labels, in the legend's order."""
    looks: Mapping[Any, Look] = field(default_factory=dict)
    banded: Collection[Any] | None = None
    """The lines that show their interval; by default all, unless there are more than three."""
    x: str = "year"
    x_label: str = ""
    steps: Sequence[int] = ()
    """Values of `x` at which a line without a row breaks."""
    baseline: float | None = None
    same_scale: bool = True

    def __call__(self, figure: Figure, data: pd.DataFrame) -> None:
        panels = list(data[self.panel].unique())
        present = list(data[self.line].unique())
        lines = [line for line in self.names or present if line in present]
        banded = self.banded if self.banded is not None else lines * (len(lines) <= 3)
        data = data.reindex(columns=list({*data.columns, "lower", "upper"}))
        data.loc[~data[self.line].isin(banded), ["lower", "upper"]] = np.nan
        steps = sorted({*self.steps, *data[self.x]})
        handles = {}
        grid = panel_grid(figure, len(panels), 3.2 if len(panels) == 1 else 2.5)
        for panel, axes in zip(panels, grid, strict=True):
            own = select(data, **{self.panel: panel})
            for line, rows in own.groupby(self.line, sort=False):
                rows = rows.set_index(self.x).reindex(steps)
                handles[line] = draw_line(axes, rows, self.looks.get(line) or _look(line, lines))
            self._dress(axes, data if self.same_scale else own, steps, len(panels))
            if len(panels) > 1:
                axes.set_title(label(panel))
        if len(lines) > 1:
            names = [self.names[line] if self.names else line for line in lines]
            legend(figure, [handles[line] for line in lines], names)

    def _dress(self, axes: Axes, data: pd.DataFrame, steps: Sequence[float], panels: int) -> None:
        dress_steps(axes, steps, 10 if panels == 1 or steps[-1] <= 10 else 4)
        axes.set(ylim=limits(data), xlabel=self.x_label)
        axes.grid(axis="y")
        if self.baseline is not None:
            axes.axhline(self.baseline, color="#555555", linewidth=0.6, zorder=1)
        if is_leftmost(axes):
            axes.set_ylabel(self.y_label)
        elif self.same_scale:
            axes.tick_params(labelleft=False)


def _look(line: Any, lines: list[Any]) -> Look:
    """A total is black; the other lines take the colours and dashes in turn."""
    if line == lines[0] == "total":
        return Look("black", leads=True)
    index = lines.index(line)
    colour = COLOURS[(index - (lines[0] == "total")) % len(COLOURS)]
    return Look(colour, _DASHES[index % len(_DASHES)], leads=index == 0)


def draw_line(axes: Axes, rows: pd.DataFrame, look: Look) -> Line2D:
    """`rows` is indexed by x, and null where the line breaks."""
    x = rows.index.to_numpy(float)
    value, lower, upper = (rows[name].to_numpy(float) for name in ("value", "lower", "upper"))
    if np.isfinite(lower).any():
        axes.fill_between(x, lower, upper, color=look.colour, alpha=0.13, linewidth=0)
    if (alone := _alone(lower)).any():
        axes.vlines(x[alone], lower[alone], upper[alone], color=look.colour, alpha=0.3, linewidth=4)
    marked = _alone(value) | (look.leads and len(x) <= _MOST_MARKERS)
    (drawn,) = axes.plot(
        x, value, color=look.colour, linestyle=look.dashes, zorder=2 + look.leads / 4
    )
    if marked.any():
        drawn.set(marker="o", markevery=marked)
    return drawn


def _alone(values: np.ndarray) -> np.ndarray:
    """Known values between unknown ones, which neither a line nor a band would show."""
    known = np.pad(np.isfinite(values), 1)
    return known[1:-1] & ~known[:-2] & ~known[2:]


def dress_steps(axes: Axes, steps: Sequence[float], most_ticks: int) -> None:
    axes.set_xlim(steps[0] - 0.5, steps[-1] + 0.5)
    in_year = PER_YEAR.get(period_unit(steps[0]), 1)
    if in_year > 1:  # Names such as 2001q3 are longer, and read best at the same time each year.
        most_ticks = max(2, most_ticks * 2 // 3)
    spacing = next(s for s in _SPACINGS[in_year > 1] if steps[-1] - steps[0] < s * most_ticks)
    first = math.ceil(steps[0] / spacing) * spacing
    ticks = list(range(first, int(steps[-1]) + 1, spacing)) or [int(steps[0])]
    axes.set_xticks(ticks, [whole(tick) for tick in ticks])


def limits(data: pd.DataFrame) -> tuple[float, float]:
    """Room for every value. A wild interval runs off the axis rather than flatten the others."""
    low, high = data["value"].min(), data["value"].max()
    reach = 2 * np.fmax(high - low, (data["upper"] - data["lower"]).median())
    low = np.fmin(low, np.maximum(data["lower"].min(), low - reach))
    high = np.fmax(high, np.minimum(data["upper"].max(), high + reach))
    margin = max(0.06 * (high - low), 0.002 * abs(high), 1e-6)
    return low - margin, high + margin


def panel_grid(figure: Figure, count: int, height: float, columns: int = 0) -> list[Axes]:
    """`count` panels, in rows `height` inches high."""
    columns = columns or (2 if count == 4 else min(count, 3))
    rows = math.ceil(count / columns)
    figure.set_size_inches(WIDTH, height * rows if rows == 1 else (height - 0.4) * rows + 0.4)
    grid = figure.add_gridspec(rows, columns)
    return [figure.add_subplot(grid[index]) for index in range(count)]


def is_leftmost(axes: Axes) -> bool:
    place = axes.get_subplotspec()
    return place is None or place.is_first_col()


def legend(figure: Figure, handles: Sequence[Any], names: Sequence[object]) -> None:
    """Under the panels, in as many columns as fit."""
    labels = [label(name) for name in names]
    rows = math.ceil(len(labels) / max(1, 112 // (max(map(len, labels)) + 10)))
    figure.legend(handles, labels, loc="outside lower center", ncols=math.ceil(len(labels) / rows))
    figure.set_figheight(figure.get_figheight() + 0.19 * rows)

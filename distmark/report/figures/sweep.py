"""Specification curves: every specification's answer in order, above the choices that give it."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from distmark.report.figures.chart import COLOURS, Chart, label
from distmark.report.figures.lines import limits
from distmark.report.text import periods, whole
from distmark.report.verdict.robustness import Curve


def level_curve(curve: Curve) -> Chart:
    title = f"Specification curve: the markup in {whole(curve.levels['year'].max())}"
    return _curve(curve, "level", title, curve.levels, "Harmonic markup", None)


def change_curve(curve: Curve) -> Chart:
    title = f"Specification curve: the change, {periods(curve.changes)}"
    return _curve(curve, "change", title, curve.changes, "Change in the markup", 0)


def _curve(
    curve: Curve, answer: str, title: str, rows: pd.DataFrame, y_label: str, baseline: float | None
) -> Chart:
    keys = curve.effects[answer].sort_values(ascending=False).index
    choices = {key: (curve.name(key), list(curve.choices[key].unique())) for key in keys}
    note = "Each column is a specification, and the marks under it are its choices; the choice "
    note += "that matters most comes first."
    if rows["lower"].notna().any():
        note += f" Lines: {curve.findings.level} bootstrap intervals."
    return Chart(
        f"specification-{answer}",
        f"{title}, model {curve.model}",
        note,
        rows.join(curve.choices, on="specification").sort_values("value"),
        partial(_draw, choices=choices, y_label=y_label, baseline=baseline),
    )


def _draw(
    figure: Figure,
    data: pd.DataFrame,
    choices: dict[str, tuple[str, list[str]]],
    y_label: str,
    baseline: float | None,
) -> None:
    lines = sum(1 + len(values) for _, values in choices.values())
    below = min(0.17 * lines + 0.1, 6)
    figure.set_figheight(2.4 + below)
    axes, grid = figure.subplots(2, sharex=True, height_ratios=[2.3, below])
    places, size = np.arange(len(data)), 4 if len(data) <= 50 else 2
    axes.vlines(places, data["lower"], data["upper"], color=COLOURS[0], alpha=0.45)
    axes.plot(places, data["value"], "o", color=COLOURS[0], markersize=size)
    low, high = limits(data)
    if baseline is not None:
        axes.axhline(baseline, color="#555555", linewidth=0.6)
        margin = 0.05 * (high - low)
        low, high = min(low, baseline - margin), max(high, baseline + margin)
    axes.set(ylim=(low, high), xlim=(-0.7, len(data) - 0.3), xticks=[], ylabel=y_label)
    axes.grid(axis="y")

    row, beside = 0, grid.get_yaxis_transform()
    text = partial(grid.text, -0.01, transform=beside, ha="right", va="center", size=8.5)
    for key, (name, values) in choices.items():
        text(row, label(name, 28), weight="bold")
        for value in values:
            row += 1
            text(row, label(value, 28))
            grid.axhline(row, color="#e4e4e4", linewidth=0.5)
            marked = places[(data[key] == value).to_numpy()]
            grid.plot(marked, np.full(len(marked), row), "s", color="#333333", markersize=size)
        row += 1
    grid.set(ylim=(lines - 0.4, -0.6), yticks=[])
    grid.spines[:].set_visible(False)

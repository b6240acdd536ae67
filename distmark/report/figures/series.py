"""Figures of the economy over time."""

from functools import partial

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from distmark.report.figures.chart import COLOURS, Chart
from distmark.report.figures.lines import Lines, Look, draw_line, dress_steps, limits
from distmark.report.findings import Findings, first_and_last_year, select, since_first_year
from distmark.report.labels import AGGREGATES, COMPONENTS, LOSSES, METHODS
from distmark.report.tables.decompositions import cumulative_parts
from distmark.report.tables.estimates import elasticity_rows, served_years
from distmark.report.text import whole

_PERCENTILES = {
    "p90": Look(COLOURS[1], ":"),
    "p75": Look(COLOURS[1], "--"),
    "p50": Look("black", leads=True),
    "p25": Look(COLOURS[0], "--"),
    "p10": Look(COLOURS[0], ":"),
}
_MOST_GROUPS = 8
_FULL_COVERAGE = 0.99


def _bands(findings: Findings, rows: pd.DataFrame, which: str = "") -> str:
    if rows["lower"].isna().all():
        return ""
    return f" Shading: pointwise {findings.level} bootstrap intervals{which}."


def _economy(findings: Findings, statistics: dict[str, str]) -> pd.DataFrame:
    rows = findings.values("aggregates", industry=None)
    return rows[rows["statistic"].isin(list(statistics))]


def _across_firms(findings: Findings, rows: pd.DataFrame) -> pd.DataFrame:
    """Without the models in which all of an industry's firms have the same markup."""
    return rows[~rows["model"].isin(findings.industry_models)]


def _from_zero(changes: pd.DataFrame, unit: list[str]) -> pd.DataFrame:
    """Add the base year to cumulative changes."""
    starts = changes.drop_duplicates(unit)
    zeros = {name: starts[name] * 0 + 0.0 for name in ("value", "se", "lower", "upper")}
    return pd.concat([starts.assign(year=starts["base_year"], **zeros), changes])


def headline(findings: Findings) -> Chart:
    rows = findings.values("aggregates", model=findings.lead, statistic="harmonic", industry=None)
    note = f"Sales-weighted harmonic mean of firm markups.{_bands(findings, rows)}"
    if (rows["coverage"] < _FULL_COVERAGE).any():
        note += " Bars: the share of the panel's sales that the firms with a markup make."
    title = f"The aggregate markup, model {findings.lead}"
    return Chart("headline", title, note, rows, partial(_draw_headline, years=findings.years))


def _draw_headline(figure: Figure, rows: pd.DataFrame, years: list[int]) -> None:
    if (rows["coverage"] < _FULL_COVERAGE).any():
        figure.set_figheight(3.8)
        axes, strip = figure.subplots(2, sharex=True, height_ratios=[4, 1])
        strip.bar(rows["year"], rows["coverage"], width=0.6, color="#b8b8b8")
        strip.set(ylim=(0, 1), yticks=[0, 0.5, 1], ylabel="Coverage")
        strip.yaxis.set_major_formatter(PercentFormatter(1))
        strip.grid(axis="y")
        figure.align_ylabels()
    else:
        axes = figure.subplots()
    draw_line(axes, rows.set_index("year").reindex(years), Look(COLOURS[0], leads=True))
    dress_steps(axes, years, 10)
    axes.set(ylim=limits(rows), ylabel="Markup (price over marginal cost)")
    axes.grid(axis="y")


def weightings(findings: Findings) -> Chart:
    rows = _economy(findings, AGGREGATES)
    draw = Lines("Markup", "statistic", names=AGGREGATES, banded=["harmonic"], steps=findings.years)
    note = (
        "The arithmetic sales-weighted mean exceeds the harmonic one by more as markups disperse."
    )
    note += _bands(findings, rows, " of the harmonic mean")
    return Chart("weightings", "Three ways to average markups", note, rows, draw)


def models(findings: Findings) -> Chart:
    own = {"statistic": "harmonic", "industry": None}
    levels = findings.values("aggregates", **own).assign(measure="Level")
    changes = since_first_year(findings.values("changes", **own), ["model"])
    changes = _from_zero(changes, ["model"]).assign(measure="Change since the first year")
    count = levels["model"].nunique()
    rows = pd.concat([levels, changes]) if count > 1 else levels[:0]
    draw = Lines("Harmonic markup", panel="measure", steps=findings.years, same_scale=False)
    note = "Models may cover different industries; see their coverage."
    note += _bands(findings, rows) if count <= 3 else ""
    return Chart("models", "The aggregate markup under each model", note, rows, draw)


def decomposition(findings: Findings, method: str, explanation: str) -> Chart:
    parts = select(cumulative_parts(findings, "harmonic"), method=method)
    rows = _from_zero(parts, ["model", "component"])
    draw = Lines(
        "Change in the harmonic markup",
        "component",
        names=COMPONENTS,
        banded=["total"],
        steps=findings.years,
        baseline=0,
    )
    note = f"{explanation} Yearly changes are cumulated.{_bands(findings, rows, ' of the total')}"
    title = f"Decomposition of the change: {METHODS[method]}"
    return Chart(f"decomposition-{method}", title, note, rows, draw)


def percentiles(findings: Findings, weighting: str) -> Chart:
    rows = findings.values("distribution", industry=None, weighting=weighting)
    rows = _across_firms(findings, rows)
    given = list(rows["statistic"][rows["statistic"].str.fullmatch(r"p[\d.]+")].unique())
    usual = [name for name in _PERCENTILES if name in given]
    shown = usual if len(usual) >= 3 else sorted(given, key=lambda name: -float(name[1:]))
    rows = rows[rows["statistic"].isin(shown)]
    names = {name: "Median" if name == "p50" else name.upper() for name in shown}
    draw = Lines(
        "Markup", "statistic", names=names, looks=_PERCENTILES, steps=findings.years, baseline=1
    )
    note = f"Each percentile has that share of the year's {weighting} below it."
    title = f"Percentiles of firm markups, over {weighting}"
    return Chart(f"percentiles-{weighting}", title, note, rows, draw)


def size_deciles(findings: Findings) -> Chart:
    rows = findings.values("size_deciles", industry=None, statistic="harmonic")
    rows = first_and_last_year(_across_firms(findings, rows))
    draw = Lines(
        "Harmonic markup",
        "year",
        names={year: whole(year) for year in sorted(rows["year"].unique())},
        x="decile",
        x_label="Decile of sales",
        steps=range(1, 11),
    )
    note = "The first and the last year. Decile 10 holds the largest firms."
    return Chart("size-deciles", "Markups by firm size", note, rows, draw)


def groups(findings: Findings) -> list[Chart]:
    rows = findings.values("groups", model=findings.lead, statistic="harmonic", industry=None)
    charts = []
    for column, own in rows.groupby("by", sort=False):
        sizes = own.groupby("group", sort=False)["coverage"].sum()
        own = own[own["group"].isin(sizes.nlargest(_MOST_GROUPS).index)]
        note = "Sales-weighted harmonic means."
        if len(sizes) > _MOST_GROUPS:
            note += f" The {_MOST_GROUPS} largest of {len(sizes):,} groups, by sales."
        note += _bands(findings, own) if len(sizes) <= 3 else ""
        title = f"Markups by {column}, model {findings.lead}"
        draw = Lines("Harmonic markup", "group", steps=findings.years)
        charts.append(Chart(f"by-{column}", title, note, own, draw))
    return charts


def losses(findings: Findings) -> Chart:
    rows = _across_firms(findings, _economy(findings, LOSSES))
    rows = rows.assign(**{name: 100 * rows[name] for name in ("value", "se", "lower", "upper")})
    draw = Lines("Loss, per cent", "statistic", names=LOSSES, steps=findings.years)
    note = (
        "Productivity lost because firms' markups differ. Estimation noise counts as dispersion."
        + _bands(findings, rows)
    )
    return Chart("losses", "The cost of markup dispersion", note, rows, draw)


def elasticities(findings: Findings) -> Chart:
    """Over rolling windows; one window gives no line."""
    rows = select(elasticity_rows(findings), model=findings.lead)
    rows = rows.assign(year=served_years(findings, rows)["middle"]).dropna(subset="year")
    rows = rows.drop_duplicates(["industry", "input", "year"])
    if rows["industry"].nunique() > 1:
        cells = rows.groupby(["model", "input", "year"], sort=False)["estimate"]
        quantiles = {"value": 0.5, "lower": 0.1, "upper": 0.9}
        rows = pd.DataFrame(
            {name: cells.quantile(q) for name, q in quantiles.items()}
        ).reset_index()
        note = (
            "The median over industries. Shading: their 10th to 90th percentile, not an interval."
        )
    else:
        rows = rows.rename(columns={"estimate": "value"})
        note = f"Means over firms.{_bands(findings, rows)}"
    if not findings.rows("cells").duplicated(["model", "industry"]).any():
        rows = rows[:0]
    steps = range(int(rows["year"].min()), int(rows["year"].max())) if len(rows) else ()
    draw = Lines("Output elasticity", panel="input", x_label="Middle of the window", steps=steps)
    return Chart("elasticities", f"Output elasticities, model {findings.lead}", note, rows, draw)

"""Estimates beside the truth of a simulated economy."""

from collections.abc import Sequence

import pandas as pd

from distmark.api.terminal.render import render
from distmark.report.findings import Findings
from distmark.report.summary import overview, warnings
from distmark.report.table import Table
from distmark.report.tables.estimates import elasticity_rows
from distmark.report.text import ABSENT, number, whole
from distmark.results.load import ResultFolder
from distmark.simulate.design import true_harmonic


def beside_truth(results: ResultFolder, panel: pd.DataFrame) -> str:
    """`panel` is what was simulated. The first model is shown."""
    findings = Findings(results)
    model, level = findings.models[0], findings.level
    panel = panel.assign(industry=panel["industry"].astype("str"))
    markups = findings.values("aggregates", model=model, statistic="harmonic")
    economy = markups[markups["industry"].isna()].join(true_harmonic(panel, ["year"]), on="year")
    places = ["industry", "year"]
    industries = markups.join(true_harmonic(panel, places), on=places, how="inner")
    ends = industries[industries["year"].isin([panel["year"].min(), panel["year"].max()])]
    return render(
        [
            overview(findings),
            _elasticities(findings, panel, model),
            _beside("Markup by industry, first and last year", ends, places, level),
            _beside("Aggregate markup (sales-weighted harmonic mean)", economy, ["year"], level),
            _change(findings, model, economy, level),
            _tally(economy, industries, level),
            warnings(findings),
        ]
    )


def _elasticities(findings: Findings, panel: pd.DataFrame, model: str) -> Table | str:
    flexible = findings.job["models"][model]["flexible"]
    if len(flexible) > 1:  # The panel has only the sum of their true elasticities.
        return ""
    rows = elasticity_rows(findings)
    rows = rows[(rows["model"] == model) & (rows["input"] == flexible[0])]
    true = [
        panel["true_elasticity"][
            (panel["industry"] == row.industry)
            & panel["year"].between(row.first_year, row.last_year)
        ].mean()
        for row in rows.itertuples()
    ]
    rows = rows.assign(value=rows["estimate"], true=true)
    title = f"Output elasticity of {flexible[0]}"
    return _beside(title, rows, ["industry", "window"], findings.level)


def _change(findings: Findings, model: str, economy: pd.DataFrame, level: str) -> Table | str:
    true = economy.set_index("year")["true"].sort_index()
    if len(true) < 2:
        return ""
    first, last = true.index[[0, -1]]
    rows = findings.rows("changes", model=model, statistic="harmonic", industry=None)
    rows = rows[(rows["base_year"] == first) & (rows["year"] == last)]
    rows = rows.assign(years=f"{whole(first)} to {whole(last)}", true=true[last] - true[first])
    return _beside("Change in the aggregate markup", rows, ["years"], level)


def _covers(rows: pd.DataFrame) -> pd.Series:
    return rows["true"].between(rows["lower"], rows["upper"])


def _beside(title: str, rows: pd.DataFrame, keys: Sequence[str], level: str) -> Table:
    body = [
        [
            *(whole(row[key]) if key == "year" else row[key] for key in keys),
            number(row["true"]),
            number(row["value"]),
            *(
                (ABSENT, ABSENT)
                if pd.isna(row["lower"])
                else (
                    f"[{number(row['lower'])}, {number(row['upper'])}]",
                    "yes" if inside else "no",
                )
            ),
        ]
        for row, inside in zip(rows.to_dict("records"), _covers(rows), strict=True)
    ]
    header = [*keys, "true", "estimated", f"{level} interval", "holds the truth"]
    return Table("truth", title, header, body, rows, len(keys))


def _tally(economy: pd.DataFrame, industries: pd.DataFrame, level: str) -> str:
    if economy["lower"].isna().all():
        return ""
    return (
        f"The {level} intervals hold the true markup in {_covers(economy).sum()} of {len(economy)} "
        f"years and in {_covers(industries).sum()} of {len(industries)} industry-years. Years that "
        "share an elasticity tend to hit or miss together, so one panel is no test of coverage."
    )

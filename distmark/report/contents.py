"""What the report holds, in the order of a reader's questions."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from distmark.report.figures import industries as by_industry
from distmark.report.figures import series as over_time
from distmark.report.figures import sweep as curves
from distmark.report.figures.chart import Chart
from distmark.report.figures.grades import graded_industries
from distmark.report.figures.indicators import indicators as indicator_chart
from distmark.report.findings import Findings
from distmark.report.table import Table
from distmark.report.tables import (
    comparisons,
    diagnostics,
    estimates,
    indicators,
    sample,
    series,
    sweep,
)
from distmark.report.tables.decompositions import decompositions
from distmark.report.verdict.robustness import Curve

Exhibit = Chart | Table

_DECOMPOSITIONS = {
    "dleu": "Within: surviving firms changed their markups. Reallocation: sales moved among them.",
    "melitz_polanec": "Entrants and exiters are each measured against the survivors of their year.",
    "industries": "Within: industries changed their markups. Between: sales moved among them.",
}


@dataclass(frozen=True)
class Section:
    title: str
    exhibits: list[Exhibit]


def contents(findings: Findings) -> list[Section]:
    """Only what has data. Each table, and each figure, gets a file name of its own."""
    taken: set[tuple[type, str]] = set()
    sections = [
        Section(title, [_named(exhibit, taken) for exhibit in exhibits if exhibit])
        for title, exhibits in _everything(findings)
    ]
    return [section for section in sections if section.exhibits]


def charts_in(sections: list[Section]) -> dict[str, Chart]:
    exhibits = (exhibit for section in sections for exhibit in section.exhibits)
    return {exhibit.name: exhibit for exhibit in exhibits if isinstance(exhibit, Chart)}


def _named(exhibit: Exhibit, taken: set[tuple[type, str]]) -> Exhibit:
    name = stem = re.sub(r"[^a-z0-9]+", "-", exhibit.name.lower())[:60].strip("-")
    copies = 1
    while (type(exhibit), name) in taken:
        copies += 1
        name = f"{stem}-{copies}"
    taken.add((type(exhibit), name))
    return replace(exhibit, name=name)


def _everything(findings: Findings) -> Iterator[tuple[str, list[Exhibit]]]:
    yield (
        "The aggregate markup",
        [
            over_time.headline(findings),
            series.headline(findings),
            series.influence(findings),
            over_time.weightings(findings),
        ],
    )
    yield (
        "What stands behind it",
        [graded_industries(findings), sample.grades(findings), sample.doubtful_cells(findings)],
    )
    if curve := Curve(findings):
        yield (
            "Other specifications",
            [
                curves.level_curve(curve),
                curves.change_curve(curve),
                sweep.effects(curve),
                sweep.specifications(curve),
                sweep.gaps(curve),
            ],
        )
    yield (
        "Indicators of competition",
        [indicator_chart(findings), indicators.economy(findings), indicators.industries(findings)],
    )
    yield (
        "Models side by side",
        [
            over_time.models(findings),
            comparisons.differences(findings),
            comparisons.gaps(findings),
            comparisons.correlations(findings),
            comparisons.spread(findings),
        ],
    )
    yield (
        "Decompositions",
        [
            *(over_time.decomposition(findings, *method) for method in _DECOMPOSITIONS.items()),
            *(decompositions(findings, statistic) for statistic in ("harmonic", "sales_weighted")),
        ],
    )
    yield (
        "Across firms",
        [
            *(over_time.percentiles(findings, weighting) for weighting in ("sales", "firms")),
            over_time.size_deciles(findings),
            over_time.losses(findings),
            diagnostics.regressions(findings),
        ],
    )
    yield (
        "Industries and groups",
        [
            by_industry.markups(findings),
            series.industries(findings),
            estimates.markups_by_cell(findings),
            *over_time.groups(findings),
            series.groups(findings),
        ],
    )
    elasticities = estimates.elasticity_rows(findings)
    yield (
        "Elasticities and checks",
        [
            over_time.elasticities(findings),
            *(
                [estimates.elasticities_over_cells(findings, elasticities)]
                if estimates.are_many(elasticities)
                else []
            ),
            *(estimates.elasticities_by_cell(findings, elasticities, m) for m in findings.models),
            diagnostics.checks(findings),
            diagnostics.returns_to_scale(findings),
        ],
    )
    yield (
        "Cells",
        [
            by_industry.statuses(findings),
            sample.statuses(findings),
        ],
    )
    yield (
        "Sample and models",
        [
            sample.ledger(findings.manifest.get("ledger") or []),
            sample.coverage(findings),
            sample.models(findings),
        ],
    )

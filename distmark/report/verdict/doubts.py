"""Reasons to doubt a series that neither its interval nor its coverage shows."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from distmark.aggregate.influence import influence_sentence
from distmark.panel.doubts import doubts as panel_doubts
from distmark.report.findings import Findings
from distmark.report.text import capitalised, counted, listed, rough, some_of, whole
from distmark.report.verdict.faults import FAULTS, Fault
from distmark.report.verdict.robustness import HANGS_ON_SHAKY, Curve
from distmark.report.verdict.standing import Standing


class Doubt(NamedTuple):
    text: str
    grave: bool = False
    """The figures should not be used until it is settled."""


GRAVE_SHARE = 0.5
GRAVE_SHIFT = 0.2
"""In logs: one firm or industry that moves a year's figure so far makes it worthless."""


def concerns(standing: Standing, fault: Fault) -> float:
    """The share of sales that the fault concerns; zero where it is too small to speak of."""
    share = standing.warned(fault.pattern)
    return share * standing.coverage if share >= fault.least else 0.0


def of_data(findings: Findings) -> list[Doubt]:
    """Signs that the file was misread, which concern every model."""
    clauses = panel_doubts(findings.manifest.get("warnings") or [])
    return [Doubt(f"Check the data: {listed(clauses)}.")] if clauses else []


def publishable(findings: Findings) -> dict[str, list[Doubt]]:
    """By model, the doubts in words that hold no figure, year or name from the data.

    A copy without the warnings takes them as its manifest's `doubts`, lest it look the safer.
    """
    found = {}
    for model in findings.models:
        standing = Standing(findings, model)
        found[model] = [*of_data(findings), *_of_cells(standing, lambda _: " in part of the sales")]
        if standing.coverage_move:
            found[model].append(
                Doubt("Coverage moves over the period, which can pass for a change.")
            )
        if len(standing.influence):
            grave = bool(standing.influence["shift"].max() > GRAVE_SHIFT)
            found[model].append(Doubt("The figure is not robust to outliers.", grave))
    if (curve := Curve(findings)) and curve.hangs_on_shaky:
        found[curve.model].append(Doubt(HANGS_ON_SHAKY))
    return found


def _of_cells(standing: Standing, part: Callable[[float], str]) -> Iterator[Doubt]:
    for fault in FAULTS:
        if (share := standing.warned(fault.pattern)) >= fault.least:
            where = "" if share > 0.9 else part(share)
            yield Doubt(fault.text.format(where=where), fault.grave and share > GRAVE_SHARE)
    if predates_year_terms(standing):
        yield Doubt("This run has no year terms and did not test for them, so the trend is unsafe.")


def doubts(standing: Standing) -> Iterator[Doubt]:
    findings = standing.findings
    if not findings.is_whole:
        given = findings.manifest.get("doubts")
        yield from (Doubt(*doubt) for doubt in (given or {}).get(standing.model, ()))
        if given is None:
            yield Doubt("The run's warnings are not part of this copy.")
    yield from _of_cells(standing, lambda share: f" in {rough(share)} of covered sales")
    if wide := len(standing.vague_years):
        some = f"{wide} of {counted(len(standing.series), findings.period)}"
        some = f"every {findings.period}" if wide == len(standing.series) else some
        yield Doubt(f"In {some} the interval is too wide to tell the level.")
    for _, rows in standing.influence.groupby("unit", sort=False):
        yield Doubt(capitalised(influence_sentence(rows)), rows["shift"].max() > GRAVE_SHIFT)
    # A year in which the model can use no row, for want of a lag say, is in the sample's ledger.
    years = findings.rows("coverage", model=standing.model, industry=None)
    inside = years["year"].between(*standing.series["year"].agg(["min", "max"]))
    lacking = years["year"][(years["included"] == 0) & ((years["rows"] > 0) | inside)]
    if len(lacking):
        yield Doubt(f"There is no figure for {some_of(map(whole, lacking))}.")


def predates_year_terms(standing: Standing) -> bool:
    """Whether version 0.1.0 made the run, with a first stage that is blind to the year."""
    settings = standing.settings
    blind = settings.get("year_effects") is False and "markov_degree" in settings
    return blind and standing.findings.is_whole and "output_is" not in settings

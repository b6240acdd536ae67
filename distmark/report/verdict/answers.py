"""The verdict on the lead model, as answers to a reader's first questions."""

from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from distmark.report.findings import Findings
from distmark.report.text import (
    capitalised,
    counted,
    direction,
    intervals,
    listed,
    number,
    rough,
    signed,
    whole,
    with_interval,
)
from distmark.report.verdict.advice import next_steps
from distmark.report.verdict.doubts import Doubt, doubts, of_data
from distmark.report.verdict.robustness import Curve
from distmark.report.verdict.standing import (
    COVERAGE_SHIFT,
    GOOD_COVERAGE,
    MOSTLY_SOUND,
    MOSTLY_WEAK,
    POOR_COVERAGE,
    Standing,
    sales_in,
)
from distmark.report.verdict.step import Step


class Answer(NamedTuple):
    question: str
    short: str
    detail: str
    tone: str = ""
    """Where the answer is a judgement: good, fair or poor."""


@dataclass(frozen=True)
class Verdict:
    title: str
    answers: list[Answer]
    doubts: list[str]
    others: list[str]
    """The level and the change under each other model."""
    steps: list[Step]
    shares: dict[str, float]
    """Of all sales, by grade; `none` is whatever has no markup."""


def verdict(findings: Findings) -> Verdict | None:
    """None where the lead model has no economy-wide markup."""
    standing, curve = Standing(findings, findings.lead), Curve(findings)
    if standing.series.empty:
        return None
    found = [*of_data(findings), *doubts(standing)]
    survival = [_survival(curve)] if curve else []
    others = [Standing(findings, model) for model in findings.models if model != standing.model]
    if {"a rise", "a fall"} <= {_direction(one) for one in (standing, *others)}:
        found.append(Doubt("One model finds a clear rise and another a clear fall."))
    fragile = any(answer.tone != "good" for answer in survival)
    title = f"Verdict on model {standing.model}"
    if standing.series["lower"].notna().any():
        title += f", with {findings.level} intervals in brackets"
    shares = {grade: share * standing.coverage for grade, share in standing.grades.items()}
    return Verdict(
        title,
        [_level(standing), _change(standing), _trust(standing, found, fragile), *survival],
        [doubt.text for doubt in found],
        [_other(other) for other in others if len(other.series)],
        next_steps(standing),
        shares | {"none": 1 - standing.coverage} if shares and standing.coverage > 0 else {},
    )


def _level(standing: Standing) -> Answer:
    last = standing.series.iloc[-1]
    excess = last["value"] - 1
    gap = f"{abs(excess):.0%} {'above' if excess >= 0 else 'below'}"
    detail = (
        f"In {whole(last['year'])} prices were {'at' if gap[:2] == '0%' else gap} marginal cost."
    )
    if last["upper"] < 1:
        detail += " That is hardly credible."
    return Answer("How high?", intervals(standing.series)[-1], detail)


def _change(standing: Standing) -> Answer:
    question, period = "Did it rise?", standing.findings.period
    if standing.change.empty:
        return Answer(question, "Unknown", f"No change from one {period} to another is given.")
    change = standing.change.iloc[0]
    detail = f"From {whole(change['base_year'])} to {whole(change['year'])}: {_moved(change)}."
    # In an export a step from one band to the next shows no move; its doubts name a real one.
    if not standing.findings.is_export and (ends := standing.coverage_move):
        detail += f" Coverage moves from {ends[0]:.0%} to {ends[1]:.0%} meanwhile."
    if standing.is_constant:
        detail += " That is only sales moving among industries; [windows] lets their markups move."
        return Answer(question, "Not estimated", detail)
    words = {"a rise": "Yes, a rise", "a fall": "No, a fall", "no clear change": "No clear change"}
    return Answer(question, words.get(_direction(standing), "Unknown without an interval"), detail)


def _direction(standing: Standing) -> str:
    if standing.change.empty or standing.is_constant:
        return ""
    return direction(*standing.change[["lower", "upper"]].iloc[0])


def _moved(change: pd.Series) -> str:
    text = with_interval(change["value"], change["lower"], change["upper"])
    return text.replace(number(change["value"]), signed(change["value"]), 1)


def _trust(standing: Standing, found: list[Doubt], fragile: bool) -> Answer:
    coverage, grades, series = standing.coverage, standing.grades, standing.series
    drawn = series["lower"].notna().all()
    covered = series["coverage"].min() >= GOOD_COVERAGE
    is_firm = covered and drawn and grades.get("sound", 0) >= MOSTLY_SOUND
    grave = any(doubt.grave for doubt in found) or series["upper"].iloc[-1] < 1
    if grave or coverage < POOR_COVERAGE or grades.get("weak", 0) > MOSTLY_WEAK:
        short, tone = "Not yet", "poor"
    elif is_firm and not (found or fragile):
        short, tone = "Yes, if the model holds", "good"
    else:
        short, tone = "With care", "fair"
    parts = [_behind(standing)] if pd.notna(coverage) else []
    if grades:
        named = [_graded(standing, grade) for grade, share in grades.items() if share > 1e-9]
        source = " from wider groups" if grades["borrowed"] > 1e-9 else ""
        parts.append(f"By grade, the covered sales are {listed(named)}{source}.")
    if not drawn:
        lacking = "Some figures have" if series["lower"].notna().any() else "It has"
        parts.append(f"{lacking} no interval.")
    if is_firm and (found or fragile):
        parts.append("But see below.")
    return Answer("Can I trust it?", short, " ".join(parts), tone)


def _covered(standing: Standing) -> str:
    """An export has shares of sales only in bands, and gives the cautious end."""
    is_exact = not standing.findings.is_export or standing.coverage >= 1
    return f"{'' if is_exact else 'at least '}{rough(standing.coverage)}"


def _graded(standing: Standing, grade: str) -> str:
    share = standing.grades[grade]
    is_exact = not standing.findings.is_export or (grade == "sound" and share >= 1)
    bound = "" if is_exact else "at least " if grade == "sound" else "up to "
    return f"{bound}{rough(share)} {grade}"


def _behind(standing: Standing) -> str:
    worst = standing.series.loc[standing.series["coverage"].idxmin()]
    text = f"The series covers {_covered(standing)} of sales"
    if not standing.findings.is_export and standing.coverage - worst["coverage"] > COVERAGE_SHIFT:
        text += f" ({rough(worst['coverage'])} in {whole(worst['year'])})"
    if sales_in(none := standing.graded("none")) > 0:
        count, noun = f"{len(none):,} of {len(standing.cells):,}", standing.cell_nouns[1]
        text += f"; {count} {noun} {'has' if len(none) == 1 else 'have'} no estimate"
    years = standing.findings.rows("coverage", model=standing.model, industry=None)
    if worst["coverage"] < GOOD_COVERAGE and (trimmed := years["trimmed"].sum()):
        text += f"; trimming leaves out {counted(int(trimmed), 'markup')}"
    return text + "."


def _survival(curve: Curve) -> Answer:
    short, sentence, holds = curve.survival()
    if curve.model != curve.findings.lead:
        sentence = f"Model {curve.model}: {sentence}"
    tone = "good" if holds else "poor" if short == "No" else "fair"
    return Answer(
        "Does the trend survive other choices?", short, f"{sentence} {curve.movers()}".strip(), tone
    )


def _other(standing: Standing) -> str:
    last = standing.series.iloc[-1]
    text = f"model {standing.model}: {intervals(standing.series)[-1]} in {whole(last['year'])}"
    if len(standing.change) and not standing.is_constant:
        change = standing.change.iloc[0]
        text += f"; {_moved(change)} since {whole(change['base_year'])}, {_direction(standing)}"
    if pd.notna(standing.coverage):
        text += f"; covers {_covered(standing)}"
    if standing.grades.get("weak"):
        text += f", {_graded(standing, 'weak').replace(' weak', ' of it weak')}"
    faults = " ".join(doubt.text for doubt in doubts(standing))
    return f"{capitalised(text)}. {faults}".strip()

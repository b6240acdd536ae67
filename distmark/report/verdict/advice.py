"""The next steps: changes to the job, each checked against the job before it is proposed."""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

from distmark.report.text import counted
from distmark.report.verdict import doubts, faults
from distmark.report.verdict.standing import NOTABLE, Standing, sales_in
from distmark.report.verdict.step import Step, fits, is_swept

MOST_STEPS = 3
FEW_DRAWS, ENOUGH_DRAWS = 20, 250
WORTH_POOLING = 0.05
SHORTEST_WINDOW = 4
_WANTS_RETURNS = "is its own proxy|barely identified"
_CODE = re.compile(r"([A-Za-z]?)\d[\d.]*")


def next_steps(standing: Standing) -> list[Step]:
    """At most three, the largest share of sales first. They can all be taken together."""
    if not standing.findings.is_whole:
        return []
    steps = [*_draws(standing), *_pooling(standing), *_of_model(standing), *_trimming(standing)]
    steps += _windows(standing)
    steps = [step for step in steps if not is_swept(standing.findings.job, step)]
    return sorted(steps, key=lambda step: -round(step.share, 9))[:MOST_STEPS]


def _draws(standing: Standing) -> Iterator[Step]:
    given = standing.findings.job["bootstrap"]
    if given["draws"] < FEW_DRAWS:
        is_new = not (given["draws"] or given["seed"] or given["level"] != 0.95)
        reason = "Intervals need more draws." if given["draws"] else "Draws give intervals."
        # The manifest cannot tell a job without the table from one that says draws = 0.
        reason += " These lines replace any [bootstrap] table." * is_new
        yield Step(standing.coverage, reason, ("bootstrap",), {"draws": ENOUGH_DRAWS}, is_new)


def _pooling(standing: Standing) -> Iterator[Step]:
    industries = list(standing.cells["industry"].unique())
    given, levels = standing.findings.job.get("pooling"), pooling_levels(industries)
    none, weak = standing.graded("none"), standing.graded("weak")
    # Pooling mends noise. A model that is not identified is as wrong in the group.
    weak = weak[~weak["grade_reason"].str.contains("not_identified", na=False)]
    share = sales_in(none) + sales_in(weak)
    # However small they are, noisy cells can pull the harmonic mean's lower limit far down.
    worth = share > WORTH_POOLING or sales_in(none) > 0.01 or (share and len(standing.vague_years))
    if given is None and len(industries) > 1 and worth:
        kinds = ["have no estimate"] * bool(len(none)) + ["are weak"] * bool(len(weak))
        reason = (
            f"Let the {standing.cell_nouns[1]} that {' or '.join(kinds)} borrow from "
            f"{'their wider groups' if levels else 'the others'}."
        )
        yield Step(share, reason, ("pooling",), {"levels": levels} if levels else {}, is_new=True)
    borrowed = sales_in(standing.graded("borrowed"))
    if given is not None and not given["levels"] and levels and borrowed > NOTABLE:
        reason = "Let industries borrow from their neighbours before the whole economy."
        yield Step(borrowed, reason, ("pooling",), {"levels": levels})


def pooling_levels(industries: Collection[str]) -> list[int]:
    """The counts of leading characters that nest these codes in markedly fewer groups."""
    codes = [_CODE.fullmatch(name) for name in industries]
    letters = {len(code[1]) if code else None for code in codes}
    if letters not in ({0}, {1}) or min(map(len, industries)) < 3:
        return []
    levels, groups = [], len(industries)
    for length in range(min(map(len, industries)) - 1, 1 + (letters == {1}), -1):
        prefixes = {name[:length] for name in industries}
        if 1 < len(prefixes) <= 0.75 * groups and not any(p.endswith(".") for p in prefixes):
            levels.append(length)
            groups = len(prefixes)
    return levels[-2:]


def _of_model(standing: Standing) -> Iterator[Step]:
    """Each must suit the model as the steps before it leave it."""
    taken: dict[str, Any] = {}
    for remedies in (_for_identification, _for_revenue, _for_trend, _for_demand, _for_weakness):
        for step in remedies(standing):
            own = step.table == ("models", standing.model)
            changes = dict(step.settings) if own else {}
            # What would strengthen this method says nothing of another.
            moot = remedies in (_for_demand, _for_weakness) and "method" in taken and own
            if moot or changes.keys() & taken.keys():
                continue
            if fits(
                standing.findings.job, replace(step, settings=taken | changes) if own else step
            ):
                taken |= changes
                yield step
                break


def _change(standing: Standing, share: float, reason: str, **settings: Any) -> Step:
    return Step(share, reason, ("models", standing.model), settings)


def _for_revenue(standing: Standing) -> Iterator[Step]:
    settings, models = standing.settings, standing.findings.job["models"]
    methods = [model["method"] for model in models.values()]
    for key, values in (standing.findings.job.get("sweep") or {}).items():
        methods += values if key.endswith(".method") else []
        methods += [value.get("method") for value in values if isinstance(value, dict)]
    # Beside the model and not in its place: on a short panel kmt can be far less precise.
    share = doubts.concerns(standing, faults.REVENUE)
    if share and settings["fixed"] and "kmt" not in (*methods, *models):
        roles = {key: settings[key] for key in ("output", "flexible", "fixed", "spending")}
        # It is identified only by something beside the inputs that moves markups.
        kmt = {"method": "kmt"} | roles | {"firm_effects": True}
        reason = "Check the level with the method made for revenue data."
        yield Step(share, reason, ("models", "kmt"), kmt, is_new=True)


def _for_identification(standing: Standing) -> Iterator[Step]:
    settings = standing.settings
    if share := doubts.concerns(standing, faults.ABSORBED):
        key = standing.cells["warnings"].str.extract(r"(\w+) absorbs it")[0].dropna().iloc[0]
        off = [key, *["year_slopes"] * bool(key == "year_effects" and settings.get("year_slopes"))]
        reason = "Leave the yearly variation to identify the model."
        if settings.get(key):
            yield _change(standing, share, reason, **dict.fromkeys(off, False))
    if share := doubts.concerns(standing, faults.UNIDENTIFIED):
        if settings["method"] == "acf" and not settings["returns_to_scale"]:
            reason = "Identify the elasticity by assuming constant returns to scale."
            yield _change(standing, share, reason, method="fgt")
        if settings.get("returns_to_scale", 1) is None and standing.warned(_WANTS_RETURNS):
            reason = "Identify the elasticity by assuming constant returns to scale."
            yield _change(standing, share, reason, returns_to_scale=1.0)
        if settings["method"] == "kmt" and not (settings["firm_effects"] or settings["controls"]):
            reason = "Identify the elasticity from lasting differences in firms' markups."
            yield _change(standing, share, reason, firm_effects=True)


def _for_trend(standing: Standing) -> Iterator[Step]:
    share = doubts.concerns(standing, faults.YEAR_TERMS)
    if doubts.predates_year_terms(standing):
        share = standing.coverage
    lacking = [
        key for key in ("year_effects", "year_slopes") if standing.settings.get(key) is False
    ]
    # Year terms that were switched off to keep the model identified must stay off.
    needed = standing.warned("varies only by year") > NOTABLE
    if share and lacking and not needed:  # The other year terms follow the first.
        reason = "Keep what changes from year to year out of the trend."
        yield _change(standing, share, reason, **{lacking[0]: True})
    if (share := doubts.concerns(standing, faults.COMMON_GROWTH)) and not needed:
        key = "time_shifts" if standing.warned("Set time_shifts = true") else "year_effects"
        if standing.settings.get(key) is False:
            yield _change(standing, share, "Allow for growth that all firms share.", **{key: True})
    if share := doubts.concerns(standing, faults.GROWTH_AS_MARKUP):
        yield _change(standing, share, "Allow for productivity growth.", constant=True)


def _for_demand(standing: Standing) -> Iterator[Step]:
    if share := doubts.concerns(standing, faults.DEMAND):
        settings = standing.settings
        controls = list(dict.fromkeys([*settings["controls"], *settings["demand_shifter"]]))
        if controls != settings["controls"]:
            yield _change(standing, share, "Control for demand.", controls=controls)


def _for_weakness(standing: Standing) -> Iterator[Step]:
    """The remedy that assumes least comes first."""
    settings, job = standing.settings, standing.findings.job
    shaky = standing.graded("weak", "borrowed", "none")
    rivals = sales_in(shaky[shaky["status"].isin(["ambiguous", "no_root"])])
    share = sales_in(shaky)
    if rivals > max(NOTABLE, share / 2) and settings.get("overidentify") is False:
        reason = "Let spare instruments decide among rival solutions."
        yield _change(standing, rivals, reason, overidentify=True)
    if share <= NOTABLE:
        return
    years = standing.findings.years
    widest = years[-1] - years[0] + 1
    if standing.model in standing.findings.industry_models:  # Its trend lies between the windows.
        widest = 2 * widest // 3
    if job.get("windows") and (width := job["windows"]["width"]) < widest:
        wider = min(width + 2 * max(width // 4, 1), widest)
        reason = f"Give each estimate {counted(wider, standing.findings.period)} of data."
        yield Step(share, reason, ("windows",), {"width": wider})
    if settings.get("form") == "translog" and not settings.get("variable_returns"):
        reason = "Estimate fewer coefficients; firms then share their industry's elasticity."
        yield _change(standing, share, reason, form="cobb-douglas")
    if settings.get("returns_to_scale", 1) is None and settings["fixed"]:
        reason = "Sharpen the estimates by assuming constant returns to scale."
        yield _change(standing, share, reason, returns_to_scale=1.0)


def _windows(standing: Standing) -> Iterator[Step]:
    """One markup for all years has no trend. Weak cells would be weaker still in windows."""
    findings, years = standing.findings, len(standing.series)
    is_constant = standing.model in findings.industry_models and not findings.job.get("windows")
    if is_constant and years >= 2 * SHORTEST_WINDOW and standing.grades.get("sound", 0) > 0.5:
        width = {"width": max(SHORTEST_WINDOW, years // 3)}
        reason = "Let each industry's markup change over time."
        yield Step(standing.coverage, reason, ("windows",), width, is_new=True)


def _trimming(standing: Standing) -> Iterator[Step]:
    """Only for a small firm with a markup near zero. A giant's weight is real."""
    prepare, rows = standing.findings.job["prepare"], standing.influence
    rows = rows[(rows["unit"] == "firm") & (rows["own"] < rows["without"] / 4)]
    if len(rows) and "markup" not in prepare["trim"] | prepare["winsorize"]:
        share = standing.coverage * len(rows) / len(standing.series)
        reason = "Leave the most extreme markups out of the aggregates."
        tails = {"markup": [0.01, 0.99]}
        if prepare["trim"]:  # It may be written inline, which no later line can add to.
            yield Step(share, reason, ("prepare",), {"trim": prepare["trim"] | tails})
        else:
            yield Step(share, reason, ("prepare", "trim"), tails, is_new=True)

"""Checks of one year's firm-level results: who is covered, bounds, signs and markups by input."""

from itertools import permutations

import numpy as np

from distmark.aggregate.rows.comparisons import correlation, pair_moments
from distmark.aggregate.rows.distribution import percentiles
from distmark.aggregate.run_reader import Rows, Section, look_up
from distmark.aggregate.tables import Sheets
from distmark.spec.job import Job
from distmark.spec.methods.model import ModelSpec

Findings = dict[str, tuple[float, int]]
"""For each statistic, its value and the number of firms behind it."""


def elasticity_columns(model: ModelSpec) -> list[str]:
    return ["elasticity", *(f"elasticity[{name}]" for name in model.inputs)]


def input_columns(model: ModelSpec) -> list[str]:
    """The firm-level columns of a model whose flexible inputs each give a markup."""
    several = model.flexible if len(model.flexible) > 1 and model.spending else ()
    return [f"{column}[{name}]" for name in several for column in ("markup", "spending")]


def bounding_model(job: Job, name: str) -> str | None:
    """The unrestricted `ols` model that gives this one its upper bound: the one most like it."""
    model = job.models[name]
    likeness = {
        other: (
            set(spec.inputs) == set(model.inputs),
            getattr(spec, "form", None) == getattr(model, "form", None),
        )
        for other, spec in job.models.items()
        if spec.method == "ols" != model.method
        and not (getattr(spec, "firm_effects", False) or getattr(spec, "returns_to_scale", None))
        and (spec.output, set(spec.flexible)) == (model.output, set(model.flexible))
    }
    return max(likeness, key=likeness.__getitem__, default=None)


def add_coverage(sheets: Sheets, section: Section) -> None:
    rows, kept = section.rows, section.kept
    estimated, priced = np.isfinite(rows["elasticity"]), np.isfinite(rows["markup"])
    sales = kept["sales"].sum()
    sheets.add(
        "coverage",
        **section.place,
        status=section.status,
        rows=len(priced),
        included=len(kept["sales"]),
        no_estimate=np.sum(~estimated & ~priced),
        no_data=np.sum(estimated & ~priced),
        not_positive=np.sum(priced & (rows["markup"] <= 0)),
        trimmed=np.sum(priced & (rows["markup"] > 0) & ~rows["kept"]),
        winsorized=np.sum(kept["used"] != kept["markup"]),
        sales=section.panel_sales,
        coverage=min(sales / section.panel_sales, 1) if sales else 0,
        flagged_share=kept["sales"] @ kept["flagged"] / sales,
    )


def add_diagnostics(
    sheets: Sheets, section: Section, model: ModelSpec, least_squares: Section | None
) -> None:
    rows = section.rows
    found = _violations("below_one", 1 - rows["markup"], rows["cost"])
    if least_squares is not None:
        known = least_squares.rows
        elasticity = look_up(rows["_key"], known["_key"], known["elasticity"])
        bound = rows["markup"] * elasticity / rows["elasticity"]
        found |= _violations("above_bound", rows["markup"] - bound, rows["cost"])
        found["upper_bound"] = _mean(bound, rows["cost"])
    for name in elasticity_columns(model):
        found[f"negative_{name}"] = _mean(_positive(-rows[name]), rows["weight"])
    if input_columns(model):
        found |= _by_input(section.kept, model.flexible)
    values, firms = zip(*found.values(), strict=True)
    sheets.add("diagnostics", **section.place, statistic=list(found), value=values, firms=firms)


def _positive(values: np.ndarray) -> np.ndarray:
    """1 or 0, and NaN where the value is NaN."""
    return np.heaviside(values, 0)


def _mean(values: np.ndarray, weights: np.ndarray) -> tuple[float, int]:
    known = np.isfinite(values)
    if not known.all():
        values, weights = values[known], weights[known]
    return weights @ values / weights.sum(), len(values)


def _violations(name: str, excess: np.ndarray, cost: np.ndarray) -> Findings:
    """Flynn, Gandhi and Traina's tables 1 and 2. Within the bound, the distance counts as zero."""
    return {
        f"{name}_share": _mean(_positive(excess), cost),
        f"{name}_size": _mean(np.maximum(excess, 0), cost),
    }


def _by_input(rows: Rows, flexible: tuple[str, ...]) -> Findings:
    """Markups from each input alone, on the firms where all are positive, and their ratios."""
    valid = np.all([rows[f"markup[{name}]"] > 0 for name in flexible], axis=0)
    if not valid.any():
        return {}
    markups = {name: rows[f"markup[{name}]"][valid] for name in flexible}
    weight, sales = rows["weight"][valid], rows["sales"][valid]
    found = {}
    for name, markup in markups.items():
        found[f"harmonic[{name}]"] = sales.sum() / (sales @ (1 / markup))
        found[f"sales_weighted[{name}]"] = sales @ markup / sales.sum()
    for name, other in permutations(flexible, 2):
        ratio, pair = markups[name] / markups[other], f"[{name}/{other}]"
        cost, order = weight * rows[f"spending[{name}]"][valid], np.argsort(ratio)
        found[f"markdown{pair}"] = cost @ ratio / cost.sum()
        found[f"median_markdown{pair}"] = percentiles(ratio[order], weight[order], [50])[0]
        logs = np.log(markups[name]), np.log(markups[other])
        found[f"correlation{pair}"] = correlation(pair_moments(*logs, weight))
    return {name: (value, len(sales)) for name, value in found.items()}

"""A model's point estimate on one cell, with the checks that hold for every method."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from numpy.linalg import LinAlgError

from distmark.fitting.estimator import BORROWS, Estimator, NoEstimate, Point, TooSmall
from distmark.fitting.output_kind import output_warnings
from distmark.fitting.year_terms import NEEDS_SHIFTS, given_up, guard, simpler, varies_only_by_year
from distmark.panel.cell import Cell
from distmark.spec.methods.model import ModelSpec

Solved = tuple[Estimator[Any], Point]


def fit_cell(method: type[Estimator[Any]], spec: ModelSpec, cell: Cell, min_firms: int) -> Solved:
    """Estimate on the sample, or raise `NoEstimate`. The estimator's `spec` is the one it used."""
    if method.needs_firms and cell.firms < max(min_firms, 2):
        raise TooSmall(
            f"{cell.firms} firms are fewer than the {max(min_firms, 2)} that a cell needs "
            f"(min_firms). {BORROWS}"
        )
    identified, warnings = _keep_identified(method, spec, cell)
    estimator, point = _solve(method, identified, cell)
    diagnostics = point.diagnostics
    if spec.spending and estimator.needs_quantities:
        warnings += output_warnings(spec, cell)
    is_whole = getattr(spec, "year_effects", True) and getattr(spec, "year_slopes", True)
    if (
        spec.spending
        and not is_whole
        and (residual := estimator.first_stage_residual(point.fit)) is not None
    ):
        test, missed = guard(spec, cell, residual)
        diagnostics, warnings = diagnostics | test, warnings + missed
        if missed and "time_shifts" not in spec.model_fields_set:  # They follow year_effects.
            point = replace(point, warnings=[w for w in point.warnings if w != NEEDS_SHIFTS])
    return estimator, replace(point, warnings=point.warnings + warnings, diagnostics=diagnostics)


def _keep_identified(
    method: type[Estimator[Any]], spec: ModelSpec, cell: Cell
) -> tuple[ModelSpec, list[str]]:
    """Give up a default that would absorb what identifies the model."""
    key = method.absorbing
    if not (getattr(spec, key, False) and varies_only_by_year(cell, method.outside(spec, cell))):
        return spec, []
    what = "An instrument, or another variable that identifies the model, varies only by year"
    if key not in getattr(spec, "simplify", ()):
        return spec, [f"{what}, so {key} absorbs it. Set {key} = false."]
    off = [key, *["year_slopes"] * (key == "year_effects" and hasattr(spec, "year_slopes"))]
    return spec.with_settings(**dict.fromkeys(off, False)), [
        f"{what}. The default {key} would absorb it, and is left out, so growth that all firms "
        "share can bias the elasticities."
    ]


def _attempt(method: type[Estimator[Any]], spec: ModelSpec, cell: Cell) -> Solved:
    estimator = method.on(spec, cell)
    return estimator, estimator.solve()


def _solve(method: type[Estimator[Any]], spec: ModelSpec, cell: Cell) -> Solved:
    """The fullest model that the cell can carry. One that cannot carry the plainest has none."""
    try:
        return _attempt(method, spec, cell)
    except (NoEstimate, LinAlgError):
        if not (options := list(simpler(spec))):
            raise
    estimator, point = _attempt(method, options[-1], cell)
    for option in options[:-1]:
        with suppress(NoEstimate, LinAlgError):
            estimator, point = _attempt(method, option, cell)
            break
    return estimator, replace(point, warnings=[*point.warnings, given_up(spec, estimator.spec)])

"""Year terms: their columns, what a cell gives up that cannot carry them, and the test for them."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, TypeVar

import numpy as np

from distmark.kernels.basis import centred
from distmark.kernels.gmm import chi_square_tail
from distmark.kernels.linalg import solve_normal
from distmark.panel.cell import Cell
from distmark.spec.methods.model import ModelSpec

S = TypeVar("S", bound=ModelSpec)

SIZE = 0.001
"""Of the test for year terms."""
NEGLIGIBLE = 1e-3
"""Year terms that would move the shock by less than this, in logs, are not worth a warning."""
ONLY_BY_YEAR = 1e-4
"""A column with less than this part of its variance within years varies only by year."""
NEEDS_SHIFTS = (
    "Productivity or prices move from year to year in all firms alike (the test rejects at 0.1%), "
    "which biases the elasticities. Set time_shifts = true."
)


def year_terms(spec: Any) -> int:
    """How many of [constant, inputs] have a coefficient for each year in the first stage."""
    return spec.year_effects * (1 + len(spec.inputs) * getattr(spec, "year_slopes", False))


def year_columns(spec: Any, cell: Cell) -> np.ndarray:
    """(columns, rows) the first stage's year terms, for each year but the first."""
    if not (count := year_terms(spec)):
        return np.empty((0, cell.rows))
    own = np.vstack([np.ones(cell.rows), centred(cell.logs(spec.inputs))])[:count]
    return (own[:, None] * cell.year_dummies()).reshape(-1, cell.rows)


def varies_only_by_year(cell: Cell, columns: np.ndarray) -> bool:
    """Whether any of `columns` (columns, rows) does, so that year terms absorb it."""
    for column in columns:
        years = [values[np.isfinite(values)] for values in cell.split(column)]
        years = [values for values in years if len(values)]
        if len(years) > 1 and np.ptp([values[0] for values in years]) > 0:
            sizes, means = np.array([(len(values), values.mean()) for values in years]).T
            between = sizes @ (means - np.average(means, weights=sizes)) ** 2
            if sizes @ [values.var() for values in years] < ONLY_BY_YEAR * between:
                return True
    return False


def simpler(spec: S) -> Iterator[S]:
    """The model without more and more of what `simplify` lists, ending with the plainest.

    The first stage gives up its year slopes, then degrees of its polynomial, and its intercepts
    last. The law of motion has its own rows, so each step is tried with and without time shifts.
    """
    may = {key for key in getattr(spec, "simplify", ()) if getattr(spec, key, False)}
    stages: list[dict[str, Any]] = [{}]
    if "year_slopes" in may:
        stages.append({"year_slopes": False})
    last = stages[-1]
    if "degree" in may:
        lowest = 1 if getattr(spec, "form", "") == "cobb-douglas" else 2
        stages += [last | {"degree": d} for d in range(vars(spec)["degree"] - 1, lowest - 1, -1)]
    if "year_effects" in may and not last.get("year_slopes", getattr(spec, "year_slopes", False)):
        stages.append(last | {"year_effects": False})
    shifts = [{}, {"time_shifts": False}][: 1 + ("time_shifts" in may)]
    for stage, shift in list(product(stages, shifts))[1:]:
        yield spec.with_settings(**stage, **shift)


def given_up(asked: ModelSpec, used: ModelSpec) -> str:
    """The warning for a cell that runs a `simpler` model."""
    changes = [
        f"{key} = {str(value).lower()}" for key, value in used if value != getattr(asked, key)
    ]
    return (
        f"The cell is too small for the default year terms, so its model was simplified to "
        f"{', '.join(changes)}. Its markups' trend is less safe."
    )


def year_test(
    cell: Cell, inputs: Sequence[str], residual: np.ndarray, intercepts: bool
) -> tuple[float, float]:
    """Test that the `residual` (rows,) has the same slopes on the inputs in all years, and with
    `intercepts` the same mean. Returns the p-value, and the root mean square of the differences.

    It is a score test, robust to heteroskedasticity. The polynomial is not swept out of the year
    terms, which makes it conservative.
    """
    logs, parts = cell.logs(inputs), []
    logs -= logs.mean(axis=1, keepdims=True)
    for values, shock, weight in zip(*map(cell.split, (logs, residual, cell.weight)), strict=True):
        if len(shock) > len(values) + 1:
            if intercepts:
                values = np.vstack([np.ones(len(shock)), values])
            else:
                values = values - np.average(values, axis=1, weights=weight, keepdims=True)
            scores = values * (weight * shock)
            parts.append(
                (scores.sum(axis=1)[:, None], (values * weight) @ values.T, scores @ scores.T)
            )
    if len(parts) < 2:
        return np.nan, 0.0
    score, gram, variance = map(np.array, zip(*parts, strict=True))
    weighted = solve_normal(variance, gram).mT
    common = solve_normal((weighted @ gram).sum(axis=0)[None], (weighted @ score).sum(axis=0)[None])
    score = score - gram @ common
    statistic = np.sum(score * solve_normal(variance, score))
    size = np.sqrt(abs(np.sum(score * solve_normal(gram, score))) / cell.weight.sum())
    return float(chi_square_tail(statistic, (len(parts) - 1) * gram.shape[1])), float(size)


def guard(spec: Any, cell: Cell, residual: np.ndarray) -> tuple[dict[str, float], list[str]]:
    """The diagnostic and any warning for a first stage that lacks year terms."""
    p_value, size = year_test(cell, spec.inputs, residual, intercepts=not spec.year_effects)
    key = "year_slopes" if spec.year_effects else "year_effects"
    warning = (
        "The first stage misses changes from year to year (its residual's test rejects at 0.1%), "
        f"and they end up in the markups' trend. Set {key} = true."
    )
    return {"year_pvalue": p_value}, [warning] * (p_value < SIZE and size > NEGLIGIBLE)

"""Minimise a sum of squares for a whole batch of draws at once."""

from collections.abc import Callable
from typing import NamedTuple

from distmark.kernels.device import Array, namespace
from distmark.kernels.linalg import apply, finite, identity, select, update

MAX_ITERATIONS = 100
TOLERANCE = 1e-11
"""A Newton step this short ends the search."""
ROUNDING = 1e-6
"""Steps this short change the criterion by less than its rounding error."""
ROOT = 1e-17
"""A criterion this small is zero."""
RUNAWAY = 1e4


class Surface(NamedTuple):
    """Half a sum of squared residuals near the parameters (draws, k)."""

    criterion: Array
    """(draws,)"""
    gradient: Array
    """(draws, k)"""
    curvature: Array
    """(draws, k, k) the Gauss-Newton part of the Hessian."""

    @classmethod
    def of(cls, residuals: Array, jacobian: Array) -> "Surface":
        """From residuals (draws, m) and their derivatives (draws, m, k)."""
        criterion = namespace(residuals).sum(residuals * residuals, axis=-1) / 2
        return cls(criterion, apply(jacobian.mT, residuals), jacobian.mT @ jacobian)


Objective = Callable[[Array, Array], Surface]
"""Takes parameters (some, k) and the places (some,) of these draws in the batch."""


class Minimum(NamedTuple):
    parameters: Array
    """(draws, k)"""
    criterion: Array
    """(draws,)"""
    ok: Array
    """(draws,) true at an isolated local minimum; false where singular, adrift or at a saddle."""


class _Search(NamedTuple):
    """The state of each draw's search."""

    parameters: Array
    criterion: Array
    gradient: Array
    curvature: Array
    radius: Array
    last_step: Array
    stalled: Array
    ok: Array
    active: Array


def minimise(
    objective: Objective, start: Array, radius: float = 0.1, exact: bool = False
) -> Minimum:
    """Walk downhill from `start` (draws, k) to each draw's nearest minimum.

    Gauss-Newton steps reach a root fast. Where the criterion stops falling the residuals are not
    zero, and Newton steps on the full Hessian take over. Steps begin no longer than `radius`, which
    keeps a draw in the basin of its start. Each draw's path depends on that draw alone.
    `exact` says that the objective's curvature is the full Hessian already.
    """
    xp = namespace(start)
    surface = objective(start, xp.arange(start.shape[0], device=start.device))
    ones = xp.ones_like(surface.criterion)
    sound = xp.isfinite(surface.criterion)
    search = _Search(start, *surface, radius * ones, xp.inf * ones, ones < 0, ones < 0, sound)
    for _ in range(MAX_ITERATIONS):
        index = xp.nonzero(search.active)[0]
        if index.shape[0] == 0:
            break
        some = _Search(*(select(part, index) for part in search))
        hessian = some.curvature if exact else _hessian(objective, some, index)
        moved = _step(objective, some, hessian, index)
        search = _Search(
            *(update(old, search.active, new) for old, new in zip(search, moved, strict=True))
        )
    return Minimum(search.parameters, search.criterion, search.ok)


def _step(objective: Objective, search: _Search, hessian: Array, index: Array) -> _Search:
    xp = namespace(index)
    sound = finite(hessian) & finite(search.gradient)
    values, vectors = xp.linalg.eigh(xp.where(sound[:, None, None], hessian, identity(hessian)))
    floor = 1e-14 * xp.max(xp.abs(values), axis=-1, keepdims=True) + 1e-200
    newton = -apply(vectors.mT, search.gradient) / xp.maximum(xp.abs(values), floor)
    full = xp.max(xp.abs(newton), axis=-1)
    # Near the end, a step that no longer shrinks is rounding noise.
    short = (full < TOLERANCE) | ((full < ROUNDING) & (full > search.last_step / 2))
    arrived = short & (search.stalled | (search.criterion < ROOT))
    limit = search.radius[:, None]
    step = xp.minimum(xp.maximum(newton, -limit), limit)
    trial = search.parameters + apply(vectors, step)
    going = sound & ~arrived & (xp.max(xp.abs(trial), axis=-1) < RUNAWAY) & (search.radius > 1e-9)

    old = Surface(search.criterion, search.gradient, search.curvature)
    new = _evaluate_some(objective, trial, index, going, old)
    better = sound & ((new.criterion < old.criterion) | (full < ROUNDING))
    length = xp.max(xp.abs(step), axis=-1)
    return _Search(
        parameters=xp.where(better[:, None], trial, search.parameters),
        criterion=xp.where(better, new.criterion, old.criterion),
        gradient=xp.where(better[:, None], new.gradient, old.gradient),
        curvature=xp.where(better[:, None, None], new.curvature, old.curvature),
        radius=xp.where(better, xp.maximum(search.radius, 2 * length), length / 4),
        last_step=xp.where(search.stalled | (search.criterion < ROOT), full, xp.inf),
        stalled=(new.criterion > 0.8 * old.criterion) & (new.criterion >= ROOT),
        ok=sound & arrived & (values[:, 0] > 10 * floor[:, 0]),
        active=going,
    )


def _evaluate_some(
    objective: Objective, parameters: Array, index: Array, mask: Array, otherwise: Surface
) -> Surface:
    some = namespace(mask).nonzero(mask)[0]
    if some.shape[0] == 0:
        return otherwise
    found = objective(select(parameters, some), select(index, some))
    return Surface(*(update(old, mask, new) for old, new in zip(otherwise, found, strict=True)))


def _hessian(objective: Objective, search: _Search, index: Array) -> Array:
    """Gauss-Newton curvature; for stalled draws, differences of the analytic gradient instead."""
    xp = namespace(index)
    some = xp.nonzero(search.stalled)[0]
    if some.shape[0] == 0:
        return search.curvature
    parameters, gradient = select(search.parameters, some), select(search.gradient, some)
    nudges, places = 1e-7 * identity(search.curvature), select(index, some)
    columns = [
        objective(parameters + nudges[term, :], places).gradient - gradient
        for term in range(parameters.shape[1])
    ]
    hessian = xp.stack(columns, axis=-1) / 1e-7
    return update(search.curvature, search.stalled, (hessian + hessian.mT) / 2)

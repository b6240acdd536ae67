"""Minimise a sum of squares for a whole batch of draws at once."""

from collections.abc import Callable
from typing import NamedTuple

from distmark.kernels.device import Array, namespace
from distmark.kernels.linalg import apply, finite, identity, select, update

MAX_ITERATIONS = 100
TOLERANCE = 1e-11
"""The error in the parameters at which the search ends."""
ROUNDING = 1e-6
"""Steps this short change the criterion by less than its rounding error."""
ROOT = 1e-17
"""A criterion this small is zero."""
FIRST_STEP = 0.1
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
    """The length of the last step; 0 unless it was taken, and with the same kind of Hessian."""
    stalled: Array


class _Step(NamedTuple):
    trial: Array
    length: Array
    full: Array
    """The length before it was cut."""
    expected: Array
    """The criterion after a last step, which is not worth evaluating."""
    arrived: Array
    going: Array


def minimise(
    objective: Objective, start: Array, radius: float = FIRST_STEP, exact: bool = False
) -> Minimum:
    """Walk downhill from `start` (draws, k) to each draw's nearest minimum.

    Gauss-Newton steps reach a root fast. Where the criterion stops falling the residuals are not
    zero, and Newton steps on the full Hessian take over. Steps begin no longer than `radius`, which
    keeps a draw in the basin of its start. Each draw's path depends on that draw alone.
    `exact` says that the objective's curvature is the full Hessian already. An objective whose
    attribute `newton` is true never reuses derivatives, so it nears a root quadratically.
    """
    xp = namespace(start)
    index = xp.arange(start.shape[0], device=start.device)
    surface = objective(start, index)
    ones = xp.ones_like(surface.criterion)
    search = _Search(start, *surface, radius * ones, 0.0 * ones, ones < 0)
    ended: list[tuple[Array, Minimum]] = []
    for iteration in range(MAX_ITERATIONS + 1):
        hessian = search.curvature if exact else _hessian(objective, search, index)
        step = _propose(search, hessian, getattr(objective, "newton", False))
        going = step.going & (iteration < MAX_ITERATIONS)
        some, others = xp.nonzero(going)[0], xp.nonzero(~going)[0]
        if others.shape[0]:  # Draws that have ended leave the batch.
            end = Minimum(step.trial, step.expected, step.arrived)
            ended.append(
                (xp.take(index, others), Minimum(*(xp.take(a, others, axis=0) for a in end)))
            )
            if not some.shape[0]:
                break
            index = xp.take(index, some)
            search = _Search(*(xp.take(part, some, axis=0) for part in search))
            step = _Step(*(xp.take(part, some, axis=0) for part in step))
        search = _move(search, step, objective(step.trial, index))
    order = xp.argsort(xp.concat([places for places, _ in ended]))
    columns = zip(*(minimum for _, minimum in ended), strict=True)
    return Minimum(*(xp.take(xp.concat(column), order, axis=0) for column in columns))


def _propose(search: _Search, hessian: Array, quadratic: bool) -> _Step:
    """Newton's step, cut to the radius along each axis of curvature, and whether it is the last."""
    xp = namespace(hessian)
    sound = finite(hessian) & finite(search.gradient) & xp.isfinite(search.criterion)
    values, vectors = xp.linalg.eigh(xp.where(sound[:, None, None], hessian, identity(hessian)))
    floor = 1e-14 * xp.max(xp.abs(values), axis=-1, keepdims=True) + 1e-200
    slopes = xp.where(sound[:, None], apply(vectors.mT, search.gradient), 0.0)
    newton = -slopes / xp.maximum(xp.abs(values), floor)
    limit = search.radius[:, None]
    step = xp.minimum(xp.maximum(newton, -limit), limit)
    trial = search.parameters + apply(vectors, step)
    full, last = xp.max(xp.abs(newton), axis=-1), search.last_step
    # The error left after this step is about its length times the rate at which steps shrink.
    short = (full < TOLERANCE) | ((full < ROUNDING) & (full * full < TOLERANCE * last))
    short |= (full < ROUNDING) & (last > 0) & (full > last / 2)  # Then it is rounding noise.
    gain = xp.sum(slopes * newton, axis=-1) / 2
    if quadratic:  # Then that rate itself shrinks as the steps do.
        at_root = (full < ROUNDING) & (search.criterion + gain < ROOT) & ~search.stalled
        short |= at_root & (full**3 < TOLERANCE * last * last)
    expected = search.criterion + xp.where(short, gain, 0.0)
    ended = short & (search.stalled | (expected < ROOT))
    return _Step(
        trial=trial,
        length=xp.max(xp.abs(step), axis=-1),
        full=full,
        expected=xp.maximum(expected, 0.0),
        arrived=sound & ended & (values[:, 0] > 10 * floor[:, 0]),
        going=sound & ~ended & (xp.max(xp.abs(trial), axis=-1) < RUNAWAY) & (search.radius > 1e-9),
    )


def _move(search: _Search, step: _Step, new: Surface) -> _Search:
    """Take each step that helps, and shorten the next where it did not."""
    xp = namespace(new.criterion)
    better = (new.criterion < search.criterion) | (step.full < ROUNDING)
    stalled = (new.criterion > 0.8 * search.criterion) & (new.criterion >= ROOT)
    return _Search(
        parameters=xp.where(better[:, None], step.trial, search.parameters),
        criterion=xp.where(better, new.criterion, search.criterion),
        gradient=xp.where(better[:, None], new.gradient, search.gradient),
        curvature=xp.where(better[:, None, None], new.curvature, search.curvature),
        radius=xp.where(better, xp.maximum(search.radius, 2 * step.length), step.length / 4),
        last_step=xp.where(better & (stalled == search.stalled), step.length, 0.0),
        stalled=stalled,
    )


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

"""A second stage that passes over pairs of consecutive years, as in `op`, `lp` and `gnr`."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from distmark.fitting.choice import Candidate, Choice, choose, distinct
from distmark.fitting.estimator import Estimator, Fit, require_rows
from distmark.fitting.least_squares import cragg_donald
from distmark.fitting.roots import RHO_GRID
from distmark.kernels.ar1 import Ar1Moments, contrast, every_rho, given_rho
from distmark.kernels.device import Array, Resident, namespace, pieces
from distmark.kernels.gmm import net_of
from distmark.kernels.linalg import join
from distmark.kernels.minimise import ROOT, Minimum, Surface, minimise
from distmark.panel.cell import Cell
from distmark.spec.methods.moments import ChoiceSpec

C = TypeVar("C", bound=ChoiceSpec)

LINEAR = 0.02
"""Changes in theta up to this are well foreseen by its derivatives."""


class Pairs(NamedTuple):
    """The second stage's rows. Any `draws` may be 1."""

    now: Array
    """(draws, 1 + k, pairs) this year's [outcome, terms], as `before` is last year's."""
    before: Array
    shifts: Array
    """(shifts, pairs) the constant, then any dummies for years."""
    instruments: Array
    """(draws, m, pairs)"""
    weights: Array
    """(draws, pairs) adding up to one."""


class Moments(Protocol):
    def __call__(self, theta: Array, index: Array) -> Surface: ...

    def persistence(self, theta: Array) -> Array: ...


class YearPairs:
    """The rows that follow a row of the same firm, and that have all `needed` (columns, rows)."""

    def __init__(self, cell: Cell, needed: np.ndarray, time_shifts: bool, degree: int) -> None:
        lag = cell.lag()
        now = np.flatnonzero((lag >= 0) & np.isfinite(needed).all(axis=0))
        year = cell.year[now]
        dummies = np.unique(year)[1:] if time_shifts else year[:0]
        require_rows(len(now), 1 + len(dummies) + degree + len(needed), "rows with their lags")
        self.count, self.now, self.before = len(now), Resident(now), Resident(lag[now])
        edges = np.append(np.unique(year, return_index=True)[1], len(now)).tolist()
        self.firms = cell.firms
        self.years = [slice(*span) for span in pairwise(edges)]
        self.shifts = Resident(np.vstack([np.ones(len(now)), year == dummies[:, None]]))
        self.firm, self.weight = Resident(cell.firm[now]), Resident(cell.weight[now])

    def split(self, values: Array) -> tuple[Array, Array]:
        """This year's and last year's of `values` (..., rows)."""
        xp = namespace(values)
        now, before = self.now.on(values), self.before.on(values)
        return xp.take(values, now, axis=-1), xp.take(values, before, axis=-1)

    def weights(self, counts: Array) -> Array:
        """(draws, pairs) adding up to one."""
        xp = namespace(counts)
        weights = xp.astype(xp.take(counts, self.firm.on(counts), axis=1), xp.float64)
        weights *= self.weight.on(counts)
        return weights / xp.sum(weights, axis=1, keepdims=True)

    def search(
        self, moments: Callable[[Array], Moments], start: Array, size: int
    ) -> tuple[Minimum, Array]:
        """The minima and their rho from `start` (draws, k), about `size` draws x pairs at a time.

        `moments` builds the objective of some draws from their places.
        """
        xp, parts = namespace(start), []
        for draws in pieces(0, start.shape[0], size // self.count):
            objective = moments(xp.arange(draws.start, draws.stop, device=start.device))
            theta = start[draws, :]
            if theta.shape[1]:
                found = minimise(objective, theta)
            else:  # Known returns to scale can leave nothing to search for.
                nothing = xp.sum(theta, axis=1)
                found = Minimum(theta, nothing, nothing == 0)
            parts.append((*found, objective.persistence(found.parameters)))
        *minimum, rho = (xp.concat(column, axis=0) for column in zip(*parts, strict=True))
        return Minimum(*minimum), rho


def ar1_starts(pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
    """Starts (starts, k) for the sample: its solutions under an AR(1), and a grid in rho."""
    if pairs.now.shape[1] == 1:
        return np.zeros((1, 0)), np.zeros((0, 0))
    known = join([pairs.shifts, pairs.instruments, pairs.before], axis=1)
    products = (known * pairs.weights) @ join([known, pairs.now], axis=1).mT
    moments = Ar1Moments.of(
        net_of(products, len(pairs.shifts)), pairs.instruments.shape[-2], noisy=False
    )
    roots = every_rho(moments)
    stable = roots.real[(roots.imag >= 0) & (roots.imag < 0.1) & (abs(roots.real) < 1.1)]
    return given_rho(moments, stable), given_rho(moments, RHO_GRID)


def pick(
    estimator: Estimator[C],
    found: Minimum,
    fits: Fit,
    exact: bool,
    p_values: np.ndarray | None = None,
) -> tuple[int, Choice]:
    """The chosen one among searches on the sample. `exact` equations should have a root."""
    searched = found.parameters.size > 0
    places = distinct(found._replace(ok=fits.ok & found.ok)) if searched else [0]
    each = [estimator.elasticity(fits, [name], slice(None)) for name in estimator.spec.inputs]
    smallest = np.min(each, axis=0)
    weight = estimator.cell.weight[: smallest.shape[1]]
    candidates = [
        Candidate(
            dict(zip(estimator.terms, fits.estimates[at].tolist(), strict=True)),
            2 * float(found.criterion[at]),
            solves=not exact or bool(found.criterion[at] < 1e3 * ROOT),
            p_value=np.nan if p_values is None else float(p_values[at]),
            smallest=float(np.average(smallest[at], weights=weight)),
        )
        for at in places
    ]
    choice = choose(candidates, estimator.spec)
    return places[choice.index], choice


def strength(pairs: Pairs, theta: np.ndarray, rho: float, degree: int) -> float:
    """The sample's Cragg-Donald F for the rho-differenced terms, given last year's productivity."""
    if not theta.size:
        return np.nan
    lag = (contrast(theta) @ pairs.before[0])[0]
    given = np.vstack([pairs.shifts, lag ** np.arange(1, degree + 1)[:, None]])
    terms = pairs.now[0, 1:] - rho * pairs.before[0, 1:]
    columns = join([given, pairs.instruments, terms], axis=1)
    net = net_of((columns * pairs.weights) @ columns.mT, len(given))
    excluded = pairs.instruments.shape[-2]
    total = net[0, excluded:, excluded:]
    explained = total - net_of(net, excluded)[0]
    return cragg_donald(explained, total, excluded, len(lag) - len(given) - excluded)


class FirstOrder:
    """Where to start each draw's search, if the terms are their own instruments, as in `gnr`.

    The draw's first-order change in theta is linear in its counts and in its first stage, and
    saves the search its dearest step. `slopes` (first-stage parameters, rows) are the derivatives
    of the outcome.
    """

    def __init__(
        self, years: YearPairs, pairs: Pairs, theta: np.ndarray, degree: int, slopes: np.ndarray
    ) -> None:
        u, weights, terms = contrast(theta)[0], pairs.weights[0], pairs.now[0, 1:]
        now, lag, orders = u @ pairs.now[0], u @ pairs.before[0], np.arange(1, degree + 1)[:, None]
        law = np.vstack([pairs.shifts, lag**orders])
        bends = orders * lag ** (orders - 1)
        fitted = np.linalg.lstsq((law * weights) @ law.T, law @ (weights * now))[0]
        innovation, slope = now - fitted @ law, fitted[-degree:] @ bends
        instruments = np.vstack([terms, law]) * weights

        def moved(now: np.ndarray, before: np.ndarray) -> np.ndarray:
            """The moments' derivatives, for those of this and last year's productivity."""
            change = instruments @ (now - slope * before).T
            change[-degree:] += (bends * weights * innovation) @ before.T
            return change

        jacobian = np.hstack([moved(terms, pairs.before[0, 1:]), instruments @ law.T])
        response = np.linalg.pinv(jacobian)[: len(terms)]
        effects = (response @ instruments) * innovation
        by_firm = [np.bincount(years.firm.host, effect, years.firms) for effect in effects]
        self._on_counts = Resident(np.array(by_firm).reshape(len(terms), years.firms).T)
        self._on_stage = Resident((response @ moved(*years.split(slopes))).T)

    def __call__(self, counts: Array, stage: Array) -> Array:
        """(draws, k) for the changes `stage` in the first stage; zero where it is not small."""
        xp = namespace(counts)
        change = xp.astype(counts, xp.float64) @ self._on_counts.on(counts)
        change += stage @ self._on_stage.on(counts)
        return xp.where(xp.all(xp.abs(change) < LINEAR, axis=1, keepdims=True), change, 0.0)

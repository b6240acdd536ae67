"""Demirer (2025), section 5: y = f(k, v) + neutral productivity + shock, with v = m + h(q).

1. Rank each firm's materials among firms with the same capital, input mix q and state W a year
   before. That rank, u2, is the control variable for neutral productivity.
2. Choose f and h to minimise the squared residuals of y - f - c2(W, q, u2), plus the squared
   moments of y - f - c3(W) with polynomials in k and W.
3. The derivative of f in v is the summed elasticity of labour and materials. Their spending
   splits it between them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distmark.estimators.base import Cost, Estimator, Fit, Point, mean_elasticity_terms
from distmark.estimators.choice import Candidate, choose, distinct, weakness
from distmark.estimators.demirer.criterion import Criterion
from distmark.estimators.demirer.forms import FORMS, Inputs
from distmark.estimators.demirer.sieve import Observables, Regression, Sieve, polynomial
from distmark.kernels.basis import centred
from distmark.kernels.device import (
    HOST_MEMORY,
    Array,
    Resident,
    namespace,
    pieces,
    tile,
    to_device,
    work_memory,
)
from distmark.kernels.linalg import finite, solve_normal
from distmark.kernels.minimise import Minimum, minimise
from distmark.panel.cell import Cell
from distmark.spec.methods.demirer import DemirerSpec

PAIR_BYTES = 1500
"""Of work arrays, for each pair and draw."""
NOT_IDENTIFIED = (
    "With neither returns_to_scale nor exogenous input prices, capital is all that moves the "
    "flexible inputs apart from productivity. Their elasticity then rests on curvature alone and "
    "tends to be far too high, whatever the intervals say. Impose returns_to_scale."
)
PRICES_ASSUMED = (
    "Without returns_to_scale the elasticities rest on input prices being unrelated to news about "
    "productivity. Set exogenous_prices = true if they are; otherwise impose returns_to_scale."
)


class Parameters(NamedTuple):
    theta: Array
    """(draws, k)"""
    beta: Array
    """(draws, p)"""
    planned: Array
    """(draws, terms) the coefficients of planned output."""


class Demirer(Estimator[DemirerSpec]):
    def __init__(self, spec: DemirerSpec, cell: Cell) -> None:
        super().__init__(spec, cell)
        self.form = form = FORMS[spec.form](spec)
        self.terms = (*form.names, "returns_to_scale", *mean_elasticity_terms(spec.inputs))
        self._seen = seen = Observables.of(spec, cell)
        self._sieve = Sieve(spec, cell, seen)
        self._output = output = cell.logs([spec.output])
        # The shock of equation 5.3 needs a lag. This regression gives the same shock in every row.
        regressors = polynomial(seen.groups(spec.degree), spec.degree)
        self._planned = Regression(regressors, output, cell, np.arange(cell.rows))
        powers = seen.mix ** np.arange(1, form.powers + 1)[:, None]
        data = centred(np.vstack([output, seen.capital, seen.materials, powers]))
        self._inputs, self._pairs = Resident(data[1:]), Resident(data[:, self._sieve.rows.host])
        self._pair_weight = Resident(cell.weight[self._sieve.rows.host])
        self._materials_share = Resident(np.exp(-seen.mix[0]))

    @classmethod
    def cost(cls, spec: DemirerSpec, rows: int) -> Cost:
        basis = math.comb(5 + spec.degree, 5) + 20 * len(spec.proxy)
        search = 0.01 + rows * (2e-6 if "ces" in spec.form else 5e-6)
        ranks = rows * 5e-11 * basis**2 * (8 * spec.grid if spec.control_variable == "logit" else 1)
        peak = rows * (32 * basis + PAIR_BYTES) + min(rows * basis**2, HOST_MEMORY)
        return Cost(0.1 + 12 * search + 5 * ranks, search / 2 + ranks, peak)

    def solve(self) -> Point:
        ones, starts = self.cell.ones, self.form.starts()
        criterion = self._criterion(ones, self._sieve.demand.products(None))
        searches = [
            minimise(criterion, starts[some], radius=0.5)
            for some in self._chunks(len(starts), ones)
        ]
        found = Minimum(*map(np.concatenate, zip(*searches, strict=True)))
        # Where no search ends at a minimum, the lowest point reached is the nearest miss.
        ends = np.flatnonzero(np.isfinite(found.criterion))
        places = distinct(found) or sorted(ends, key=lambda at: found.criterion[at])[:1]
        planned = self._plan(None)
        fits = [self._fit(criterion, found.parameters[[at]], ones, planned) for at in places]
        choice = choose(self._candidates(fits, found, places), self.spec)
        fit = fits[choice.index]
        strength = self._strength(criterion, fit.parameters)
        return Point(
            fit,
            choice.status,
            [*choice.warnings, *weakness(strength), *self._caveats()],
            {"strength": strength, "second_stage_rows": len(self._sieve.rows.host)},
            candidates=choice.table,
        )

    def _candidates(self, fits: list[Fit], found: Minimum, places: list[int]) -> list[Candidate]:
        """Each minimum, with a likelihood-ratio test against the best admissible one."""
        from scipy.special import chdtrc

        candidates = [
            Candidate(
                dict(zip(self.terms, fit.estimates[0].tolist(), strict=True)),
                2 * float(found.criterion[at]),
                solves=bool(found.ok[at]),
            )
            for fit, at in zip(fits, places, strict=True)
        ]
        best = min((one.criterion for one in candidates if one.admissible), default=np.nan)
        pairs, freedom = len(self._sieve.rows.host), found.parameters.shape[1]
        return [
            replace(one, p_value=float(chdtrc(freedom, pairs * (one.criterion / best - 1))))
            if one.criterion > best
            else one
            for one in candidates
        ]

    def _strength(self, criterion: Criterion, at: Parameters) -> float:
        """Sanderson and Windmeijer's conditional F, for the mean flexible elasticity in equation 5.4.

        Of the changes in f that raise that mean, take the one that the instruments see least; the
        statistic is how well they predict it. Equation 5.3 is left out because it takes error in
        the control variable for information.
        """
        inputs, k = Inputs.of(self._inputs.host), at.theta.shape[1]
        centre = np.hstack([at.theta, at.beta])

        def mean(moved: np.ndarray) -> float:
            flexible = self.form.elasticities(moved[:, :k], moved[:, k:], inputs)[0]
            return np.average(flexible[0], weights=self.cell.weight)

        nudges = 1e-6 * np.eye(centre.shape[1])
        gradient = np.array([mean(centre + step) - mean(centre - step) for step in nudges])
        products = criterion.products(criterion.concentrate(at.theta, None)[1][1:], None)
        change = solve_normal(products.moments, gradient[None, :, None])[0, :, 0]
        instruments = len(self._sieve.instruments.host)
        spare = instruments - len(self._sieve.expected.host) - len(gradient) + 1
        if spare < 1:
            return 0.0
        ratio = (change @ products.moments[0] @ change) / (
            change @ products.unexplained[0] @ change
        )
        return float(np.nan_to_num(ratio * (len(self._sieve.rows.host) - instruments) / spare))

    def _caveats(self) -> list[str]:
        spec = self.spec
        if spec.returns_to_scale is not None:
            return []
        if not (spec.prices_are_instruments and centred(self._seen.prices).any()):
            return [NOT_IDENTIFIED]
        return [] if spec.exogenous_prices else [PRICES_ASSUMED]

    def refit(self, point: Point, counts: Array) -> Fit:
        xp, parts = namespace(counts), []
        start = to_device(point.fit.parameters.theta, counts)
        gram, planned = self._sieve.demand.products(counts), self._plan(counts)
        for draws in self._chunks(counts.shape[0], counts):
            criterion = self._criterion(counts[draws, :], gram[draws, ...])
            found = minimise(criterion, xp.repeat(start, draws.stop - draws.start, axis=0))
            fit = self._fit(criterion, found.parameters, counts[draws, :], planned[draws, :])
            parts.append((fit.estimates, fit.ok & found.ok, *fit.parameters))
        estimates, ok, *parameters = (xp.concat(part, axis=0) for part in zip(*parts, strict=True))
        return Fit(estimates, ok, Parameters(*parameters))

    def _chunks(self, draws: int, like: Array) -> list[slice]:
        elements = min(tile(like), work_memory(like) // PAIR_BYTES)
        return pieces(0, draws, elements // self.cell.rows)

    def _criterion(self, counts: Array, gram: Array) -> Criterion:
        pairs = namespace(counts).take(
            self.cell.row_counts(counts), self._sieve.rows.on(counts), axis=1
        )
        data, weight = self._pairs.on(counts), self._pair_weight.on(counts)
        return Criterion(self.spec, self.form, self._sieve, data, gram, pairs, weight)

    def _plan(self, counts: Array | None) -> Array:
        gram = self._planned.products(counts)
        return solve_normal(gram[:, :-1, :-1], gram[:, :-1, -1:])[:, :, 0]

    def _fit(self, criterion: Criterion, theta: Array, counts: Array, planned: Array) -> Fit:
        xp = namespace(theta)
        parameters = Parameters(theta, criterion.concentrate(theta, None)[0], planned)
        weights = self.cell.row_weights(counts)
        weights = weights / xp.sum(weights, axis=1, keepdims=True)
        flexible, fixed = self.form.elasticities(theta, parameters.beta, self._at(theta))
        materials = flexible * self._materials_share.on(theta)
        values = (flexible + fixed, flexible - materials, materials, fixed)
        means = [xp.vecdot(weights, value) for value in values]
        estimates = xp.stack([*self.form.report(theta), *means], axis=1)
        return Fit(estimates, finite(estimates), parameters)

    def _at(self, like: Array, rows: slice = slice(None)) -> Inputs:
        return Inputs.of(self._inputs.on(like)[:, rows])

    def elasticity(self, fit: Fit, inputs: Sequence[str], rows: slice) -> Array:
        theta, beta, _ = fit.parameters
        flexible, fixed = self.form.elasticities(theta, beta, self._at(theta, rows))
        labour, materials, capital = (float(name in inputs) for name in self.spec.inputs)
        total = flexible * (labour + (materials - labour) * self._materials_share.on(theta)[rows])
        return total + fixed if capital else total

    def _shock(self, fit: Fit, rows: slice) -> Array:
        columns = self._planned.columns.on(fit.estimates)
        return columns[-1, rows] - fit.parameters.planned @ columns[:-1, rows]

    def shock(self, fit: Fit, rows: slice) -> Array | None:
        return self._shock(fit, rows) if self.spec.correct_shock else None

    def productivity(self, fit: Fit) -> np.ndarray:
        theta, beta, _ = fit.parameters
        known, terms = self.form.terms(theta, self._at(theta))
        explained = known + sum(slope * term for slope, term in zip(beta[0], terms, strict=True))
        return self._demeaned((self._output - self._shock(fit, slice(None)) - explained)[0])

    @classmethod
    def extra_columns(cls, spec: DemirerSpec) -> tuple[str, ...]:
        return ("labour_productivity",)

    def extras(self, fit: Fit) -> dict[str, np.ndarray]:
        """Log labour-augmenting productivity (proposition 4.4).

        Log effective labour over materials rises by h'(q) with the log ratio of their spending.
        """
        ratio = np.log(np.expm1(self._seen.mix[0]))
        grid = np.linspace(ratio.min(), ratio.max(), 4001)
        h = np.polynomial.Polynomial([0.0, *self.form.h(fit.parameters.theta)[0]])
        steps = h.deriv()(np.logaddexp(0.0, (grid[1:] + grid[:-1]) / 2)) * np.diff(grid)
        effective = np.interp(ratio, grid, np.cumulative_sum(steps, include_initial=True))
        labour, materials = self.cell.logs(self.spec.flexible)
        return {"labour_productivity": self._demeaned(effective + materials - labour)}

    def _demeaned(self, values: np.ndarray) -> np.ndarray:
        """Both productivities are identified only up to a constant."""
        return values - np.average(values, weights=self.cell.weight)

"""Demirer (2025), section 5: y = f(k, v) + neutral productivity + shock, with v = m + h(q).

1. Rank each firm's materials among firms with the same capital, input mix q and state W a year
   before. That rank, u2, is the control variable for neutral productivity.
2. Choose f and h to minimise the squared residuals of y - f - c2(W, q, u2), plus the squared
   moments of y - f - c3(W) with polynomials in k and W.
3. The derivative of f in v is the summed elasticity of labour and materials. Their spending
   splits it between them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distmark.estimators.demirer.criterion import Criterion, Nodes
from distmark.estimators.demirer.diagnostics import (
    VERDICTS,
    against_best,
    caveats,
    strength,
    verdict,
)
from distmark.estimators.demirer.forms import FORMS, Inputs
from distmark.estimators.demirer.projections import Projections
from distmark.estimators.demirer.sieve import Observables, Sieve, core_terms, polynomial
from distmark.fitting.choice import Candidate, choose, distinct, weakness
from distmark.fitting.estimator import Cost, Estimator, Fit, Point, mean_elasticity_terms
from distmark.fitting.least_squares import Regression
from distmark.fitting.output_shock import OutputShock, Stage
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
from distmark.kernels.linalg import finite, select
from distmark.kernels.minimise import Minimum
from distmark.panel.cell import Cell
from distmark.spec.methods.demirer import DemirerSpec

PAIR_BYTES = 1500
"""Of work arrays, for each pair and draw."""


class Parameters(NamedTuple):
    theta: Array
    """(draws, k)"""
    beta: Array
    """(draws, p)"""
    planned: Stage
    """The regression whose residual is the shock."""


class Demirer(Estimator[DemirerSpec]):
    def __init__(self, spec: DemirerSpec, cell: Cell) -> None:
        super().__init__(spec, cell)
        self.form = form = FORMS[spec.form](spec)
        self._seen = seen = Observables.of(spec, cell)
        self._sieve = Sieve(spec, cell, seen)
        self._output = output = cell.logs([spec.output])
        # The shock of equation 5.3 needs a lag. This regression gives the same shock in every row.
        regressors = polynomial(seen._replace(years=output[:0]).groups(spec.degree), spec.degree)
        state = np.vstack([seen.capital, seen.materials, seen.mix])[
            : None if spec.year_slopes else 0
        ]
        yearly = state if spec.year_effects else None
        regression = Regression(cell, output[0], output[:0], regressors, yearly=yearly)
        self._planned = OutputShock(spec, cell, regression)
        means = "returns_to_scale", *mean_elasticity_terms(spec.inputs)
        self.terms = (*form.names, *means, *self._planned.terms)
        powers = seen.mix ** np.arange(1, form.powers + 1)[:, None]
        data = centred(np.vstack([output, seen.capital, seen.materials, powers]))
        self._inputs, self._pairs = Resident(data[1:]), Resident(data[:, self._sieve.rows.host])
        span = form.span(Inputs.of(self._pairs.host[1:]))
        self._nodes = None if span is None else Nodes.of(self._pairs.host, span)
        self._materials_share = Resident(np.exp(-seen.mix[0]))

    @classmethod
    def outside(cls, spec: DemirerSpec, cell: Cell) -> np.ndarray:
        return cell.logs(spec.proxy if spec.prices_are_instruments else ())

    @classmethod
    def cost(cls, spec: DemirerSpec, rows: int) -> Cost:
        # Whether unit values vary is not known yet; in most real panels the wage does.
        basis = core_terms(spec.degree) + 17 * (len(spec.proxy) or spec.unit_values)
        logits = 7 * spec.grid if spec.control_variable == "logit" else 0
        ranks = 1.2e-3 + rows * (6e-7 + 4e-11 * basis**2 * (1 + logits))
        search = 4e-3 + rows * 2e-6 if "ces" in spec.form else 0.0
        peak = rows * (24 * basis + PAIR_BYTES // 2) + min(rows * basis**2, HOST_MEMORY)
        return Cost(0.06 + rows * 6e-6 + ranks + 4 * search, ranks + search, peak)

    def solve(self) -> Point:
        ones, planned = self.cell.ones, self._planned(None)
        projections = self._projections(ones, self._sieve.demand.products(None))
        on_rows = self._on_rows(projections, ones)
        fits, candidates, products = [], [], []
        for theta, criterion, converged in self._minima(projections):
            beta, columns = on_rows.concentrate(theta[None])
            fits.append(self._fit(Parameters(theta[None], beta, planned), ones))
            candidates.append(self._candidate(fits[-1], 2 * criterion, converged))
            products.append(projections.products(columns))
        pairs, freedom = len(self._sieve.rows.host), self.form.starts().shape[1]
        choice = choose(against_best(candidates, products, pairs, freedom), self.spec)
        fit, warnings = fits[choice.index], choice.warnings
        if choice.status in VERDICTS:  # The usual remedies are settings that this method lacks.
            warnings = [verdict(choice.status, self.spec), *warnings[1:]]
        statistic = 0.0
        if candidates[choice.index].solves:
            statistic = strength(self._sieve, products[choice.index], self._gradient(fit))
        return Point(
            fit,
            choice.status,
            [
                *warnings,
                *weakness(statistic, self.spec),
                *caveats(self.spec, self.cell, self._seen),
            ],
            {"strength": statistic, "second_stage_rows": pairs},
            candidates=choice.table,
        )

    def _minima(self, projections: Projections) -> list[tuple[np.ndarray, float, bool]]:
        """The sample's different minima, or else the lowest point that any search reached."""
        ones, starts, nodes = self.cell.ones, self.form.starts(), self._nodes
        if nodes:
            criterion = self._on_nodes(nodes, projections.objective(nodes.weights.host), ones)
        else:
            criterion = self._on_rows(projections, ones)
        chunks = [slice(None)] if nodes else self._chunks(len(starts), ones)
        searches = [criterion.search(starts[some], radius=0.5) for some in chunks]
        found = Minimum(*map(np.concatenate, zip(*searches, strict=True)))
        ends = np.flatnonzero(np.isfinite(found.criterion))
        places = distinct(found) or sorted(ends, key=lambda at: found.criterion[at])[:1]
        return [(found.parameters[at], found.criterion[at], found.ok[at]) for at in places]

    def _candidate(self, fit: Fit, criterion: float, converged: bool) -> Candidate:
        each = [self.elasticity(fit, [name], slice(None))[0] for name in self.spec.inputs]
        return Candidate(
            dict(zip(self.terms, fit.estimates[0].tolist(), strict=True)),
            float(criterion),
            solves=bool(converged),
            smallest=float(np.average(np.min(each, axis=0), weights=self.cell.weight)),
        )

    def _gradient(self, fit: Fit) -> np.ndarray:
        """(k + p,) of the mean flexible elasticity in theta and beta, up to a factor."""
        theta, beta, _ = fit.parameters
        centre, k = np.hstack([theta, beta]), theta.shape[1]

        def total(moved: np.ndarray) -> float:
            flexible = self.form.elasticities(moved[:, :k], moved[:, k:], self._at(moved))[0]
            return flexible[0] @ self.cell.weight

        nudges = 1e-5 * np.eye(centre.shape[1])
        return np.array([total(centre + nudge) - total(centre - nudge) for nudge in nudges])

    def refit(self, point: Point, counts: Array) -> Fit:
        xp, solved = namespace(counts), []
        start = to_device(point.fit.parameters.theta, counts)
        for draws, criterion in self._criteria(counts):
            found = criterion.search(xp.repeat(start, draws, axis=0), radius=0.2)
            solved.append((found.ok, found.parameters, criterion.concentrate(found.parameters)[0]))
        ok, theta, beta = (xp.concat(part, axis=0) for part in zip(*solved, strict=True))
        fit = self._fit(Parameters(theta, beta, self._planned(counts)), counts)
        return replace(fit, ok=fit.ok & ok)

    def _criteria(self, counts: Array) -> Iterator[tuple[int, Criterion]]:
        """The draws in order, as many at a time as can be searched together, with their number."""
        gram, compressed = self._sieve.demand.products(counts), []
        for draws in self._chunks(counts.shape[0], counts):
            projections = self._projections(counts[draws, :], gram[draws, ...])
            if self._nodes:
                compressed.append(projections.objective(self._nodes.weights.on(counts)))
            else:
                yield draws.stop - draws.start, self._on_rows(projections, counts[draws, :])
        if self._nodes:
            gram = namespace(counts).concat(compressed, axis=0)
            yield counts.shape[0], self._on_nodes(self._nodes, gram, counts)

    def _chunks(self, draws: int, like: Array) -> list[slice]:
        elements = min(tile(like), work_memory(like) // PAIR_BYTES)
        return pieces(0, draws, elements // self.cell.rows)

    def _projections(self, counts: Array, gram: Array) -> Projections:
        rows = self._sieve.rows.on(counts)
        weights = namespace(counts).take(self.cell.row_weights(counts), rows, axis=1)
        return Projections(self.spec, self._sieve, gram, weights)

    def _on_rows(self, projections: Projections, counts: Array) -> Criterion:
        data = self._pairs.on(counts)
        return Criterion(self.form, data, projections.objective, self._sieve.pairs(counts))

    def _on_nodes(self, nodes: Nodes, gram: Array, counts: Array) -> Criterion:
        def quadratic(columns: Array, index: Array | None) -> Array:
            return columns @ select(gram, index) @ columns.mT

        return Criterion(self.form, nodes.data.on(counts), quadratic, self._sieve.pairs(counts))

    def _fit(self, parameters: Parameters, counts: Array) -> Fit:
        xp, (theta, beta, planned), means = namespace(counts), parameters, []
        for draws in self._chunks(counts.shape[0], counts):
            weights = self.cell.row_weights(counts[draws, :])
            weights /= xp.sum(weights, axis=1, keepdims=True)
            flexible, fixed = self.form.elasticities(
                theta[draws, :], beta[draws, :], self._at(theta)
            )
            materials = flexible * self._materials_share.on(theta)
            values = (flexible + fixed, flexible - materials, materials, fixed)
            means.append(xp.stack([xp.vecdot(weights, value) for value in values], axis=1))
        reported = [value[:, None] for value in self.form.report(theta)]
        estimates = xp.concat([*reported, xp.concat(means, axis=0), planned.share], axis=1)
        return Fit(estimates, finite(estimates), parameters)

    def _at(self, like: Array, rows: slice = slice(None)) -> Inputs:
        return Inputs.of(self._inputs.on(like)[:, rows])

    def elasticity(self, fit: Fit, inputs: Sequence[str], rows: slice) -> Array:
        theta, beta, _ = fit.parameters
        flexible, fixed = self.form.elasticities(theta, beta, self._at(theta, rows))
        labour, materials, capital = (float(name in inputs) for name in self.spec.inputs)
        total = flexible * (labour + (materials - labour) * self._materials_share.on(theta)[rows])
        return total + fixed if capital else total

    def shock(self, fit: Fit, rows: slice) -> Array | None:
        return self._planned.in_revenue(fit.parameters.planned, rows)

    def first_stage_residual(self, fit: Fit) -> np.ndarray:
        return self._planned.residual(fit.parameters.planned)[0]

    def productivity(self, fit: Fit) -> np.ndarray:
        theta, beta, _ = fit.parameters
        known, terms, _ = self.form.expand(theta, self._at(theta))
        explained = known + sum(slope * term for slope, term in zip(beta[0], terms, strict=True))
        return self._demeaned((self._output - self.first_stage_residual(fit) - explained)[0])

    @classmethod
    def extra_columns(cls, spec: DemirerSpec) -> tuple[str, ...]:
        return ("labour_productivity",)

    def extras(self, fit: Fit) -> dict[str, np.ndarray]:
        """Log labour-augmenting productivity (proposition 4.4).

        Log effective labour over materials rises by h'(q) with the log ratio of their spending.
        """
        if self._seen.unit_substitution:
            return {"labour_productivity": np.full(self.cell.rows, np.nan)}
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

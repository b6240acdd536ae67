"""Gandhi, Navarro and Rivers's estimator of a gross-output technology.

1. With a known markup, the flexible input's revenue share reveals its elasticity:
   log share = log P(x) - shock, for a polynomial P, and elasticity = markup P / E[exp(shock)].
2. Integrate the elasticity over the flexible input. Output less that and the shock is productivity
   plus a polynomial C in the fixed inputs.
3. Choose C so that productivity's innovation is uncorrelated with C's terms.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from distmark.fitting.choice import weakness
from distmark.fitting.estimator import (
    Cost,
    Estimator,
    Fit,
    NoEstimate,
    Point,
    mean_elasticity_terms,
    require_rows,
)
from distmark.fitting.least_squares import Means
from distmark.fitting.parametric import common_changes, require_identified
from distmark.fitting.second_stage import FirstOrder, Pairs, YearPairs, ar1_starts, pick, strength
from distmark.kernels.basis import Monomial, centred, derivatives, evaluate, monomials
from distmark.kernels.device import Array, Resident, namespace, to_device, work_memory
from distmark.kernels.linalg import apply, finite, full_rank, join, select, whitener
from distmark.kernels.minimise import Minimum
from distmark.kernels.powers import tiles
from distmark.kernels.products import Columns, CrossProducts
from distmark.kernels.shared_law import SharedMoments, Tile
from distmark.kernels.single_index import IndexRegression, log_gap, log_squares
from distmark.panel.cell import Cell
from distmark.spec.methods.classic import GnrSpec


class Shares(NamedTuple):
    """The fitted share regression."""

    gamma: Array
    """(draws, basis) P, relative to the cell's typical share."""
    mean_shock: Array
    """(draws, 1) E[exp(shock)]."""
    ok: Array


class Parameters(NamedTuple):
    shares: Shares
    theta: Array
    """(draws, k) C."""
    slopes: Array
    """(draws, inputs, monomials) each input's elasticity polynomial."""


def _whitened(columns: np.ndarray) -> np.ndarray:
    """(terms, terms) the matrix that makes `columns` orthonormal."""
    if not len(columns):
        return np.zeros((0, 0))
    gram = (columns @ columns.T)[None] / columns.shape[1]
    require_identified(full_rank(gram))
    return whitener(gram)[0]


class Gnr(Estimator[GnrSpec]):
    needs_quantities = False

    def __init__(self, spec: GnrSpec, cell: Cell) -> None:
        super().__init__(spec, cell)
        self.terms = (*mean_elasticity_terms(spec.inputs), "rho")
        self._output = cell.logs([spec.output])[0]
        self._centred_output = Resident(self._output - self._output.mean())
        logs = cell.logs(spec.inputs)
        lower = [(), *monomials(range(len(logs)), spec.degrees[0])]
        require_rows(cell.rows, len(lower), "rows")
        powers = evaluate(lower, centred(logs))
        self._powers, self._means = Resident(powers), Means(cell, powers)

        share = np.log(cell.levels(spec.spending_columns)[0] / cell.revenue)
        self._share = Resident(share - share.mean())
        to_basis = _whitened(powers)
        self._regression = IndexRegression(
            log_squares, to_basis @ powers, self._share.host, cell.firm, cell.weight
        )
        self._over_share = Means(cell, self._regression.basis.host * np.exp(-self._share.host))
        self._build_technology(logs, lower, spec.markup * np.exp(share.mean()) * to_basis)

        self.pairs = YearPairs(cell, self._constant, spec.shifts, spec.markov_degree)
        now, before = self.pairs.split(self._constant)
        shifts, firm, weight = self.pairs.shifts.host, self.pairs.firm.host, self.pairs.weight.host
        self._terms, self._lagged = Resident(np.vstack([shifts[:1], now])), Resident(before)
        known = Columns(Resident(np.hstack([shifts.T, now.T])))
        self._known = CrossProducts([known], [], firm, cell.firms, weight)

    def _build_technology(self, logs: np.ndarray, lower: list[Monomial], basis: np.ndarray) -> None:
        """Its terms: the integrals of the elasticity's `basis` (basis, lower), and those of C."""
        inputs, values, origin = len(logs), centred(logs), -logs.mean(axis=1, keepdims=True)
        # The integral raises each term's power of the flexible input, which is variable 0, by one.
        raised = [(0, *term) for term in lower]
        integrate = basis / [term.count(0) for term in raised]
        self._integrals = Resident(integrate @ evaluate(raised, values))

        fixed = monomials(range(1, inputs), self.spec.degrees[1])
        constant = evaluate(fixed, values)
        whiten = _whitened(centred(constant))
        self._constant = whiten @ centred(constant)

        at_origin = evaluate(fixed, origin) - constant.mean(axis=1, keepdims=True)
        self._at_origin = np.vstack([integrate @ evaluate(raised, origin), whiten @ at_origin])
        on_gamma = integrate @ derivatives(raised, lower, inputs)
        on_theta = whiten @ derivatives(fixed, lower, inputs)
        self._slopes = Resident(np.concatenate([on_gamma, on_theta], axis=1).mT)

    @classmethod
    def cost(cls, spec: GnrSpec, rows: int) -> Cost:
        basis = math.comb(len(spec.inputs) + spec.degrees[0], len(spec.inputs))
        draw = 5e-4 + rows * (4e-8 + 5e-9 * basis)
        return Cost(0.15 + 110 * draw, draw, rows * (300 + 70 * basis))

    def _shock(self, gamma: Array, rows: slice) -> Array:
        """(draws, rows); finite also in rows that a draw leaves out, where P may be negative."""
        basis = self._regression.basis.on(gamma)
        return log_gap(gamma, basis[:, rows], self._share.on(gamma)[rows])

    def _share_regression(self, counts: Array, start: Array) -> Shares:
        gamma, _, ok = self._regression.fit(counts, start, radius=0.1)
        mean_shock = namespace(counts).sum(gamma * self._over_share(counts), axis=1, keepdims=True)
        return Shares(gamma, mean_shock, ok)

    def _rest(self, shares: Shares) -> Array:
        """(draws, rows) output less the shock and the integral."""
        gamma = shares.gamma
        shape, basis = (gamma.shape[0], self.cell.rows), self._regression.basis.on(gamma)
        rest = namespace(gamma).empty(shape, dtype=gamma.dtype, device=gamma.device)
        for rows in tiles(self.cell.rows, gamma.shape[0], gamma):
            part = (-gamma / shares.mean_shock) @ self._integrals.on(gamma)[:, rows]
            known = self._share.on(gamma)[rows] + self._centred_output.on(gamma)[rows]
            part -= log_gap(gamma, basis[:, rows], known)
            rest[:, rows] = part
        return rest

    def _rest_slopes(self, shares: Shares) -> np.ndarray:
        """(basis + 1, rows) the sample's derivatives of `_rest` in gamma and the mean shock."""
        basis, integrals = self._regression.basis.host, self._integrals.host / shares.mean_shock
        in_gamma = -basis / (shares.gamma @ basis) - integrals
        return np.vstack([in_gamma, shares.gamma @ integrals / shares.mean_shock])

    def _sample_pairs(self, shares: Shares) -> Pairs:
        now, before = self.pairs.split(np.vstack([self._rest(shares), self._constant]))
        weights = self.pairs.weights(self.cell.ones)
        return Pairs(now[None], before[None], self.pairs.shifts.host, now[1:], weights)

    def _tiles(self, shares: Shares, counts: Array) -> Iterator[Tile]:
        xp, pairs, rest = namespace(counts), self.pairs, self._rest(shares)
        parts = (pairs.firm, pairs.weight, pairs.now, pairs.before, self._terms, self._lagged)
        for year, span in enumerate(pairs.years):
            for rows in tiles(span.stop - span.start, counts.shape[0], counts):
                firm, weight, *both, terms, lagged = (
                    part.on(counts)[..., span][..., rows] for part in parts
                )
                now, before = (xp.take(rest, places, axis=1) for places in both)
                yield Tile(year, firm, weight, now, before, terms, lagged)

    def _second_stage(self, shares: Shares, counts: Array, start: Array) -> tuple[Minimum, Fit]:
        xp, gram = namespace(counts), self._known(counts)

        def moments(index: Array) -> SharedMoments:
            own, some = Shares(*(select(part, index) for part in shares)), select(counts, index)
            rows = list(self._tiles(own, some))
            return SharedMoments(rows, some, select(gram, index), self.spec.markov_degree)

        found, rho = self.pairs.search(moments, start, work_memory(counts) // 48)
        slopes = apply(self._slopes.on(counts), _stacked(shares, found.parameters))
        estimates = xp.concat([apply(slopes, self._means(counts)), rho[:, None]], axis=1)
        ok = found.ok & shares.ok & finite(estimates)
        return found, Fit(estimates, ok, Parameters(shares, found.parameters, slopes))

    def solve(self) -> Point:
        spec, ones = self.spec, self.cell.ones
        shares = self._share_regression(ones, self._regression.constant(1.0))
        if not shares.ok[0]:
            raise NoEstimate(
                "The share regression did not converge. Trim extreme shares, or lower degree."
            )
        pairs = self._sample_pairs(shares)
        found, fits = self._second_stage(shares, ones, np.vstack(ar1_starts(pairs)))
        place, choice = pick(self, found, fits, exact=True)
        theta = found.parameters[[place]]
        self._first_order = FirstOrder(
            self.pairs, pairs, theta, spec.markov_degree, self._rest_slopes(shares)
        )
        parameters = Parameters(shares, theta, fits.parameters.slopes[[place]])
        fit = Fit(fits.estimates[[place]], np.array([True]), parameters)
        diagnostics = {
            "strength": strength(pairs, theta, fit.estimates[0, -1], spec.markov_degree),
            "second_stage_rows": self.pairs.count,
        }
        assumed = (
            f"This method assumes that every firm's markup is {spec.markup:g}, and reads all other "
            "variation in the share as a shock. It estimates elasticities and productivity, not "
            "markups; if the true markup is higher, the flexible input's elasticity is too low."
        )
        warnings = [*choice.warnings, *weakness(diagnostics["strength"], self.spec), assumed]
        warnings += [] if spec.shifts or spec.year_effects else common_changes(self, fit)
        return Point(fit, choice.status, warnings, diagnostics, candidates=choice.table)

    def refit(self, point: Point, counts: Array) -> Fit:
        xp, sample = namespace(counts), point.fit.parameters
        shares = self._share_regression(counts, sample.shares.gamma)
        moved = xp.concat(shares[:2], axis=1) - to_device(np.hstack(sample.shares[:2]), counts)
        start = to_device(sample.theta, counts) + self._first_order(counts, moved)
        return self._second_stage(shares, counts, start)[1]

    def elasticity(self, fit: Fit, inputs: Sequence[str], rows: slice) -> Array:
        slopes = sum(fit.parameters.slopes[:, self.spec.inputs.index(name), :] for name in inputs)
        return slopes @ self._powers.on(fit.estimates)[:, rows]

    def shock(self, fit: Fit, rows: slice) -> Array | None:
        """Firms plan on expected revenue, so this is the shock relative to E[exp(shock)]."""
        if not self.spec.correct_shock:
            return None
        gamma, mean_shock, _ = fit.parameters.shares
        return self._shock(gamma, rows) - namespace(gamma).log(mean_shock)

    def first_stage_residual(self, fit: Fit) -> None:
        """The share regression has no year terms to miss: its elasticity is the technology's."""

    def productivity(self, fit: Fit) -> np.ndarray:
        shares, theta, _ = fit.parameters
        terms = np.vstack([self._integrals.host, self._constant]) - self._at_origin
        explained = _stacked(shares, theta)[0] @ terms
        return self._output - (self._shock(shares.gamma, slice(None)) + explained)[0]


def _stacked(shares: Shares, theta: Array) -> Array:
    """(draws, 1, basis + k) the technology's coefficients: the integral's, then C's."""
    return join([(shares.gamma / shares.mean_shock)[:, None, :], theta[:, None, :]], axis=2)

"""Levinsohn and Petrin's estimator, with an intermediate input as the proxy for productivity.

1. The first stage gives the free inputs' coefficients and phi, the rest of planned output.
2. With `exit`, a logit on the same polynomial gives each firm's chance of leaving.
3. For the other coefficients b, productivity is phi - b x. Regress it on a polynomial in its lag
   and that chance. Choose b to minimise the squares of innovation plus shock; or, where b includes
   a flexible input, to make them uncorrelated with its lag and the fixed inputs.
"""

from typing import NamedTuple

import numpy as np

from distmark.fitting.choice import weakness
from distmark.fitting.design import Pairs
from distmark.fitting.estimator import ROWS_PER_TERM, Cost, Fit, NoEstimate, Point
from distmark.fitting.least_squares import Coefficients
from distmark.fitting.parametric import Parameters, require_identified
from distmark.fitting.proxy_stage import Proxy
from distmark.fitting.second_stage import YearPairs, ar1_starts, pick, strength
from distmark.kernels.basis import centred, orthonormal
from distmark.kernels.device import Array, Resident, namespace, tile, to_device
from distmark.kernels.linalg import join, select
from distmark.kernels.minimise import Minimum
from distmark.kernels.selection import SurvivorResiduals
from distmark.kernels.single_index import IndexRegression, logistic, logit
from distmark.panel.cell import Cell
from distmark.spec.methods.classic import LpSpec

DEPENDENT = 0.02
"""Free inputs that keep less of their variance than this, given the polynomial, get a warning."""


class Stages(NamedTuple):
    first: Coefficients
    exit: Minimum | None
    theta: Array = None
    """(draws, k) the second stage's free parameters."""


class Lp(Proxy[LpSpec]):
    def __init__(self, spec: LpSpec, cell: Cell) -> None:
        super().__init__(spec, cell)
        self.terms = (*self.technology.names, "rho")
        self.span = Resident(self._span_by_stage())
        self._columns = Resident(centred(self.restricted()))
        self._free = int(self.is_free.sum())
        technology = self.technology
        later = [t for t, free in zip(technology.monomials, self.is_free, strict=True) if not free]
        instruments = self.instruments(later, cell.lagged(technology.values[: len(spec.flexible)]))
        if spec.overidentify:
            instruments = np.vstack([instruments, cell.lagged(technology.columns())])
        self._by_moments = bool(spec.free != spec.flexible or len(instruments) > len(later))
        self.pairs = YearPairs(cell, instruments, spec.time_shifts, spec.markov_degree)
        self._instruments = Resident(orthonormal(centred(instruments[:, self.pairs.now.host])))
        # Who leaves after the cell's last year is not seen, or not needed.
        at_risk = slice(cell.rows_of(cell.years[-1]).start)
        self._leaves = (cell.frame["_last_year"].to_numpy() == cell.year)[at_risk]
        self._exit = self._exit_regression(at_risk) if spec.exit else None

    def _span_by_stage(self) -> np.ndarray:
        """(terms, 1 + k) with the first stage's terms first. Known returns fix the last term."""
        order = np.argsort(~self.is_free, kind="stable")
        span = np.eye(len(order), 1 + len(order), k=1)[np.argsort(order)]
        if self.spec.returns_to_scale is None:
            return span
        span[order[-1]] = [self.spec.returns_to_scale, *-np.ones(len(order))]
        return span[:, :-1]

    def _exit_regression(self, rows: slice) -> IndexRegression | None:
        """None where too few firms leave, or stay, to tell which do."""
        basis = orthonormal(np.vstack([self.polynomial, self.years])[:, rows])
        if min(self._leaves.sum(), (~self._leaves).sum()) < ROWS_PER_TERM * len(basis):
            return None
        cell, target = self.cell, self._leaves.astype(np.float64)
        return IndexRegression(logit, basis, target, cell.firm[rows], cell.weight[rows])

    @classmethod
    def cost(cls, spec: LpSpec, rows: int) -> Cost:
        draw = 5e-4 + 1e-7 * rows * (1 + len(spec.fixed)) * (spec.markov_degree + 6 * spec.exit)
        return Cost(0.1 + 3e-6 * rows + 15 * draw, draw, 1500 * rows)

    def _rows(self, first: Coefficients, counts: Array, index: Array | None) -> tuple[Pairs, Array]:
        """The second stage's rows for the draws `index`, and their shocks (draws, 1, pairs)."""
        columns, free = self._columns.on(counts), 1 + self._free
        shock = self.first_stage.residuals(select(first.residual, index))[:, None, :]
        phi = columns[:1, :] - shock - select(first.terms, index)[:, None, :] @ columns[1:free, :]
        now, before = self.pairs.split(join([phi, columns[free:, :]], axis=1))
        instruments = self._instruments.on(counts)
        if self.spec.overidentify:
            instruments = join([instruments, before[:, :1, :]], axis=1)
        weights = self.pairs.weights(select(counts, index))
        pairs = Pairs(now, before, self.pairs.shifts.on(counts), instruments, weights)
        return pairs, self.pairs.split(shock)[0]

    def _second_stage(self, stages: Stages, counts: Array, start: Array) -> tuple[Minimum, Fit]:
        xp, (first, exit, _) = namespace(counts), stages

        def residuals(index: Array) -> SurvivorResiduals:
            pairs, shock = self._rows(first, counts, index)
            leaving = None
            if self._exit and exit:
                odds = select(exit.parameters, index) @ self._exit.basis.on(counts)
                leaving = logistic(xp.take(odds, self.pairs.before.on(counts), axis=1))[:, None, :]
            if not self._by_moments:
                pairs = pairs._replace(instruments=None)
            return SurvivorResiduals(*pairs, self.spec.markov_degree, shock, leaving)

        found, rho = self.pairs.search(residuals, start, tile(counts))
        free = xp.broadcast_to(first.terms, (start.shape[0], self._free))
        beta = self.coefficients(xp.concat([free, found.parameters], axis=1))
        ok = found.ok & first.ok & (exit.ok if exit else first.ok)
        parameters = Parameters(beta, Stages(first, exit, found.parameters))
        return found, self.assemble(counts, parameters, ok, rho[:, None])

    def solve(self) -> Point:
        spec, ones, first = self.spec, self.cell.ones, self.first_stage.sample
        require_identified(first.ok)
        stages = Stages(first, self._sample_exit())
        pairs = self._rows(first, ones, None)[0]
        found, fits = self._second_stage(stages, ones, np.vstack(ar1_starts(pairs)))
        exact = self._by_moments and pairs.instruments.shape[-2] == found.parameters.shape[1]
        place, choice = pick(self, found, fits, exact)
        theta, beta = found.parameters[[place]], fits.parameters.beta[[place]]
        parameters = Parameters(beta, stages._replace(theta=theta))
        fit = Fit(fits.estimates[[place]], np.array([True]), parameters)
        diagnostics = {
            "strength": strength(pairs, theta, fit.estimates[0, -1], spec.markov_degree),
            "variation_left": self.first_stage.variation_left(),
            "second_stage_rows": self.pairs.count,
            "exit_rate": float(self._leaves.mean()),
        }
        warnings = [*choice.warnings, *weakness(diagnostics["strength"]), *self.caveats()]
        return Point(fit, choice.status, warnings, diagnostics, self._errors(beta), choice.table)

    def _sample_exit(self) -> Minimum | None:
        if self._exit is None:
            return None
        odds = np.log(self._leaves.sum() / (~self._leaves).sum())
        found = self._exit.fit(self.cell.ones, self._exit.constant(odds), radius=1.0)
        if not found.ok[0]:
            raise NoEstimate("The logit of exit did not converge. Lower degree, or remove exit.")
        return found

    def _errors(self, beta: np.ndarray) -> dict[str, float]:
        """Of what the first stage alone estimates; the rest needs the bootstrap."""
        influence = self.span.host[:, 1 : 1 + self._free] @ self.first_stage.influence()
        known = [*self.is_free, *(name in self.spec.free for name in self.spec.inputs)]
        errors = self.errors(beta, influence).items()
        return dict(item for item, keep in zip(errors, known, strict=True) if keep)

    def caveats(self) -> list[str]:
        caveats = super().caveats()
        if self.first_stage.variation_left() < DEPENDENT:
            caveats.append(
                "The fixed inputs and the proxy all but determine a flexible input, so the first "
                "stage cannot identify its elasticity (Ackerberg, Caves and Frazer). Use acf."
            )
        if self.spec.exit and self._exit is None:
            caveats.append(
                f"{self._leaves.sum()} exits in {len(self._leaves)} firm-years are too few, or too "
                "many, to model. The estimate is not corrected for exit; try a lower degree."
            )
        return caveats

    def refit(self, point: Point, counts: Array) -> Fit:
        xp, sample = namespace(counts), point.fit.parameters.rest
        exit = None
        if self._exit:
            exit = self._exit.fit(counts, sample.exit.parameters, radius=1.0)
        start = xp.repeat(to_device(sample.theta, counts), counts.shape[0], axis=0)
        return self._second_stage(Stages(self.first_stage(counts), exit), counts, start)[1]

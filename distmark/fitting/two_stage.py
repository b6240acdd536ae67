"""The searches and bookkeeping of `op` and `lp`, whose equations are in `estimators/lp.py`."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from distmark.fitting.choice import weakness
from distmark.fitting.estimator import Cost, Fit, Point
from distmark.fitting.exit import ExitLogit, leavers
from distmark.fitting.output_shock import Stage
from distmark.fitting.parametric import Parameters, require_identified
from distmark.fitting.proxy_stage import Proxy
from distmark.fitting.second_stage import Pairs, YearPairs, ar1_starts, pick, strength
from distmark.kernels.basis import centred, orthonormal
from distmark.kernels.device import Array, Resident, namespace, tile, to_device
from distmark.kernels.linalg import join, select
from distmark.kernels.minimise import Minimum
from distmark.kernels.selection import SurvivorResiduals
from distmark.panel.cell import Cell
from distmark.spec.methods.classic import LpSpec


class Stages(NamedTuple):
    """`Parameters.rest`"""

    first: Stage
    theta: Array
    """(draws, k) the second stage's free parameters."""


class TwoStage(Proxy[LpSpec]):
    def __init__(self, spec: LpSpec, cell: Cell) -> None:
        super().__init__(spec, cell)
        self.terms = (*self.technology.names, "rho", *self.first_stage.terms)
        self.span = Resident(self._span_by_stage())
        self._columns, self._free = Resident(centred(self.restricted())), int(self.is_free.sum())
        instruments = self.second_stage_instruments()
        self._by_moments = self.by_moments(len(instruments))
        self.pairs = YearPairs(cell, instruments, spec.time_shifts, spec.markov_degree)
        self._instruments = Resident(orthonormal(centred(instruments[:, self.pairs.now.host])))
        self.exit = self.exit_model()

    @abstractmethod
    def phi(self, output: Array, shock: Array, free_part: Array) -> Array: ...

    @abstractmethod
    def exit_model(self) -> ExitLogit | None: ...

    @abstractmethod
    def second_stage_instruments(self) -> np.ndarray: ...

    @abstractmethod
    def by_moments(self, instruments: int) -> bool: ...

    @classmethod
    def cost(cls, spec: LpSpec, rows: int) -> Cost:
        # Spare moments make the search take Hessians by differences, in further passes.
        spare = spec.free != spec.flexible or spec.instruments or spec.overidentify
        terms = len(spec.inputs) - len(spec.free)
        each = (
            (1 + terms) * (1.3 + 0.3 * spec.markov_degree + 3 * spec.exit) * (1.6 if spare else 1)
        )
        draw = 7e-4 + 1e-7 * rows * each
        return Cost(0.05 + 6e-6 * rows + 7 * draw, draw, (400 + 50 * cls.width(spec)) * rows)

    def _span_by_stage(self) -> np.ndarray:
        """(terms, 1 + k) with the first stage's terms first. Known returns fix the last term."""
        order = np.argsort(~self.is_free, kind="stable")
        span = np.eye(len(order), 1 + len(order), k=1)[np.argsort(order)]
        if self.spec.returns_to_scale is None:
            return span
        span[order[-1]] = [self.spec.returns_to_scale, *-np.ones(len(order))]
        return span[:, :-1]

    def _rows(self, stage: Stage, counts: Array, index: Array | None) -> tuple[Pairs, Array]:
        """The second stage's rows for the draws `index`, and their shocks (draws, 1, pairs)."""
        columns, free, first = self._columns.on(counts), 1 + self._free, stage.coefficients
        shock = self.first_stage.regression.residuals(select(first.residual, index))[:, None, :]
        free_part = select(first.terms, index)[:, None, :] @ columns[1:free, :]
        phi = self.phi(columns[:1, :], shock, free_part)
        now, before = self.pairs.split(join([phi, columns[free:, :]], axis=1))
        instruments = self._instruments.on(counts)
        if self.spec.overidentify:
            instruments = join([instruments, before[:, :1, :]], axis=1)
        weights = self.pairs.weights(select(counts, index))
        pairs = Pairs(now, before, self.pairs.shifts.on(counts), instruments, weights)
        return pairs, self.pairs.split(shock)[0]

    def _search(
        self, stage: Stage, exit: Minimum | None, counts: Array, start: Array
    ) -> tuple[Minimum, Fit]:
        xp, first, searches = namespace(counts), stage.coefficients, start.shape[0]

        def residuals(index: Array) -> SurvivorResiduals:
            (pairs, shock), leaving = self._rows(stage, counts, index), None
            if self.exit and exit:
                before = self.pairs.before.on(counts)
                leaving = self.exit.chance(select(exit.parameters, index), before)[:, None, :]
            if not self._by_moments:
                pairs = pairs._replace(instruments=None)
            return SurvivorResiduals(*pairs, self.spec.markov_degree, shock, leaving)

        found, rho = self.pairs.search(residuals, start, tile(counts))
        free, share = (
            xp.broadcast_to(v, (searches, v.shape[1])) for v in (first.terms, stage.share)
        )
        beta = self.coefficients(xp.concat([free, found.parameters], axis=1))
        ok = found.ok & first.ok & (exit.ok if exit else first.ok)
        parameters = Parameters(beta, Stages(stage, found.parameters))
        return found, self.assemble(counts, parameters, ok, rho[:, None], share)

    def solve(self) -> Point:
        spec, ones = self.spec, self.cell.ones
        stage = self.first_stage(None)
        require_identified(stage.coefficients.ok)
        pairs, exit = self._rows(stage, ones, None)[0], self.exit.sample if self.exit else None
        found, fits = self._search(stage, exit, ones, np.vstack(ar1_starts(pairs)))
        exact = self._by_moments and pairs.instruments.shape[-2] == found.parameters.shape[1]
        place, choice = pick(self, found, fits, exact)
        theta, beta = found.parameters[[place]], fits.parameters.beta[[place]]
        fit = Fit(fits.estimates[[place]], np.array([True]), Parameters(beta, Stages(stage, theta)))
        rho = fit.estimates[0, self.terms.index("rho")]
        diagnostics = {
            "strength": strength(pairs, theta, rho, spec.markov_degree),
            "variation_left": self.first_stage.regression.variation_left(),
            "second_stage_rows": self.pairs.count,
            "exit_rate": float(leavers(self.cell).mean()),
        }
        warnings = [
            *choice.warnings,
            *weakness(diagnostics["strength"], self.spec),
            *self.caveats(),
        ]
        return Point(fit, choice.status, warnings, diagnostics, self._errors(beta), choice.table)

    def _errors(self, beta: np.ndarray) -> dict[str, float]:
        """Of what the first stage alone estimates; the rest needs the bootstrap."""
        influence = self.span.host[:, 1 : 1 + self._free] @ self.first_stage.regression.influence()
        known = [*self.is_free, *(name in self.spec.free for name in self.spec.inputs)]
        errors = self.errors(beta, influence).items()
        return dict(item for item, keep in zip(errors, known, strict=True) if keep)

    def refit(self, point: Point, counts: Array) -> Fit:
        theta = to_device(point.fit.parameters.rest.theta, counts)
        start = namespace(counts).repeat(theta, counts.shape[0], axis=0)
        exit = self.exit(counts) if self.exit else None
        return self._search(self.first_stage(counts), exit, counts, start)[1]

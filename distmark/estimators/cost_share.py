"""Cost shares: an input's elasticity is returns to scale times its share of total cost.

That holds on average if firms minimise cost over all inputs. The markup is then revenue over cost,
times returns to scale. Where a fixed input's cost is unknown, total cost is taken to be revenue.
"""

from collections.abc import Sequence

import numpy as np

from distmark.fitting.estimator import Cost, Estimator, Fit, Point, mean_elasticity_terms
from distmark.fitting.least_squares import Means, Regression
from distmark.fitting.parametric import require_identified, verdict
from distmark.kernels.device import Array, Resident, namespace, pieces, tile
from distmark.kernels.linalg import finite
from distmark.panel.cell import Cell
from distmark.spec.methods.classic import CostShareSpec


class CostShare(Estimator[CostShareSpec]):
    needs_quantities = False

    def __init__(self, spec: CostShareSpec, cell: Cell) -> None:
        super().__init__(spec, cell)
        self.terms = (*spec.inputs, *mean_elasticity_terms(spec.inputs))
        self._priced = [name for name in spec.inputs if name not in spec.unpriced]
        costs = np.vstack([self._cost(name) for name in self._priced])
        total = cell.revenue if spec.unpriced else costs.sum(axis=0)
        self._amounts = np.vstack([total, costs]) / (1.0 if spec.average == "totals" else total)
        self._means = Means(cell, self._amounts)
        order = [*self._priced, *spec.unpriced]
        self._order = Resident(np.array([order.index(name) for name in spec.inputs]))
        self._splits = self._split_regressions()

    @classmethod
    def on(cls, spec: CostShareSpec, cell: Cell) -> "CostShare":
        return {"own": OwnShares, "median": MedianShares}.get(spec.average, CostShare)(spec, cell)

    def _cost(self, name: str) -> np.ndarray:
        if name in self.spec.user_cost:
            return self.spec.user_cost[name] * self.cell.levels([name])
        return self.cell.levels([self.spec.spending[name]])

    def _split_regressions(self) -> list[Regression]:
        """Several unpriced inputs divide what is left of returns to scale by least squares.

        Its outcome is output less the priced inputs' part, all relative to the last unpriced input.
        That is linear in the shares, so each of its parts is regressed on its own.
        """
        spec, cell = self.spec, self.cell
        if len(spec.unpriced) < 2:
            return []
        last = cell.logs(spec.unpriced[-1:])
        output = cell.logs([spec.output]) - spec.returns_to_scale * last
        parts = np.vstack([output, cell.logs(self._priced) - last])
        terms = cell.logs(spec.unpriced[:-1]) - last
        return [Regression(cell, part, terms, terms[:0]) for part in parts]

    @classmethod
    def cost(cls, spec: CostShareSpec, rows: int) -> Cost:
        return Cost(0.002 + 2e-7 * rows, 1e-5 + 5e-10 * rows, 300 * rows)

    def _fit(self, counts: Array) -> Fit:
        xp, returns = namespace(counts), self.spec.returns_to_scale
        means = self._means(counts)
        beta = returns * means[:, 1:] / means[:, :1]
        ok = finite(beta)
        if self._splits:
            output, *inputs = (regression(counts) for regression in self._splits)
            known = sum(beta[:, at : at + 1] * part.terms for at, part in enumerate(inputs))
            beta, ok = xp.concat([beta, output.terms - known], axis=1), ok & output.ok
        if self.spec.unpriced:
            beta = xp.concat([beta, returns - xp.sum(beta, axis=1, keepdims=True)], axis=1)
        beta = xp.take(beta, self._order.on(counts), axis=1)
        return Fit(xp.concat([beta, beta], axis=1), ok, beta)

    def solve(self) -> Point:
        fit = self._fit(self.cell.ones)
        require_identified(fit.ok)
        status, warnings = verdict(self.terms, fit, self.spec)
        return Point(fit, status, [*warnings, self._caveat()], {"strength": np.nan}, self._errors())

    def _errors(self) -> dict[str, float]:
        """Clustered errors of the elasticities that are ratios of means."""
        spec, cell = self.spec, self.cell
        means = self._means(cell.ones)[0]
        deviations = self._amounts[1:] - means[1:, None] / means[0] * self._amounts[0]
        effects = cell.firm_sums(deviations * cell.weight) / (means[0] * cell.weight.sum())
        by_input = dict(zip(self._priced, effects, strict=True))
        if len(spec.unpriced) == 1:
            by_input[spec.unpriced[0]] = -effects.sum(axis=0)
        return {
            term: spec.returns_to_scale * float(np.linalg.norm(by_input[name]))
            for term, name in zip(self.terms, 2 * spec.inputs, strict=True)
            if name in by_input
        }

    def _caveat(self) -> str:
        spec = self.spec
        if spec.unpriced:
            return (
                f"No cost is given for {', '.join(spec.unpriced)}, so profits are taken to be "
                f"zero. The mean markup is then {spec.returns_to_scale:g} by assumption, and only "
                "differences between firms and years are measured. Give spending or a user_cost."
            )
        return (
            f"Cost shares assume returns to scale of {spec.returns_to_scale:g}, and that every "
            "input is on average at its cheapest level. The markups' level moves one for one with "
            "that figure, and with any cost that is left out or mispriced."
        )

    def refit(self, point: Point, counts: Array) -> Fit:
        return self._fit(counts)

    def elasticity(self, fit: Fit, inputs: Sequence[str], rows: slice) -> Array:
        return sum(fit.parameters[:, self.spec.inputs.index(name), None] for name in inputs)

    def productivity(self, fit: Fit) -> np.ndarray:
        spec, cell = self.spec, self.cell
        return cell.logs([spec.output])[0] - fit.estimates[0, : len(spec.inputs)] @ cell.logs(
            spec.inputs
        )


class OwnShares(CostShare):
    """Each firm's elasticities are its own cost shares, and the estimates are their means."""

    def __init__(self, spec: CostShareSpec, cell: Cell) -> None:
        super().__init__(spec, cell)
        self._shares = Resident(spec.returns_to_scale * self._amounts[1:])

    def elasticity(self, fit: Fit, inputs: Sequence[str], rows: slice) -> Array:
        like = fit.parameters
        own = sum(self._shares.on(like)[self.spec.inputs.index(name), rows] for name in inputs)
        return namespace(like).ones_like(like[:, :1]) * own


class MedianShares(CostShare):
    """Elasticities are each year's median shares. The parameters are (draws, inputs, years)."""

    def __init__(self, spec: CostShareSpec, cell: Cell) -> None:
        super().__init__(spec, cell)
        shares = spec.returns_to_scale * self._amounts[1:]
        order = np.array([np.lexsort((share, cell.year)) for share in shares])
        self._shares = Resident(np.take_along_axis(shares, order, axis=1))
        self._firms, self._weights = Resident(cell.firm[order]), Resident(cell.weight[order])
        self._year = Resident(np.searchsorted(cell.years, cell.year))
        self._year_weights = Means(cell, cell.year == cell.years[:, None])

    def _medians(self, counts: Array, place: int, rows: slice) -> Array:
        """(draws,) halfway between the two middle shares, where the weight divides evenly."""
        xp, shares = namespace(counts), self._shares.on(counts)[place, rows]
        drawn = xp.astype(xp.take(counts, self._firms.on(counts)[place, rows], axis=1), xp.float64)
        reached = xp.cumulative_sum(drawn * self._weights.on(counts)[place, rows], axis=1)
        below, above = (
            xp.count_nonzero(reached < reached[:, -1:] * (0.5 + slack), axis=1)
            for slack in (-1e-12, 1e-12)
        )
        return (xp.take(shares, below) + xp.take(shares, above)) / 2

    def _fit(self, counts: Array) -> Fit:
        xp, cell, inputs = namespace(counts), self.cell, len(self.spec.inputs)
        found = [
            self._medians(counts[draws, :], place, rows)
            for place in range(inputs)
            for rows in map(cell.rows_of, cell.years)
            for draws in pieces(0, counts.shape[0], tile(counts) // (rows.stop - rows.start))
        ]
        medians = xp.permute_dims(
            xp.reshape(xp.concat(found), (inputs, len(cell.years), -1)), (2, 0, 1)
        )
        beta = xp.sum(medians * self._year_weights(counts)[:, None, :], axis=2)
        return Fit(xp.concat([beta, beta], axis=1), finite(beta), medians)

    def _errors(self) -> dict[str, float]:
        return {}

    def elasticity(self, fit: Fit, inputs: Sequence[str], rows: slice) -> Array:
        yearly = sum(fit.parameters[:, self.spec.inputs.index(name), :] for name in inputs)
        return namespace(yearly).take(yearly, self._year.on(yearly)[rows], axis=1)

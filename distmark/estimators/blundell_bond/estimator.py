"""Blundell and Bond's GMM estimator: a firm effect, and AR(1) productivity differenced out.

    y = rho y[-1] + pi x + kappa x[-1] + year effect + firm effect + error

Lagged levels instrument the equation's first difference; in the system, lagged differences also
instrument its level. The model implies the common-factor restriction kappa = -rho pi, which is
tested, and on request imposed, by minimum distance.
"""

from typing import NamedTuple

import numpy as np

from distmark.estimators.blundell_bond.moments import LEVELS, PanelMoments
from distmark.estimators.dynamic_panel import SHOCK_STAYS
from distmark.fitting.choice import weakness
from distmark.fitting.estimator import Cost, Fit, Point, TooSmall
from distmark.fitting.least_squares import cragg_donald, hansen
from distmark.fitting.parametric import (
    Parameters,
    Parametric,
    common_changes,
    require_identified,
    verdict,
)
from distmark.fitting.roots import RHO_GRID
from distmark.fitting.second_stage import pick
from distmark.kernels.basis import evaluate
from distmark.kernels.common_factor import CommonFactor
from distmark.kernels.device import Array, Resident, namespace, pieces, to_device, work_memory
from distmark.kernels.gmm import Projection, chi_square_tail, net_of, project, rank
from distmark.kernels.linalg import apply
from distmark.kernels.minimise import Minimum, minimise
from distmark.panel.cell import Cell
from distmark.spec.methods.classic import BlundellBondSpec

LEVEL = 0.05
FINDINGS = {
    "j_pvalue": "Hansen's test rejects at 5%: some instruments are invalid. "
    "Try first_lag = {later}.",
    "levels_pvalue": "The moments in levels are rejected at 5%, as when firms start far from their "
    'steady state. Try variant = "difference".',
    "serial_pvalue": "The errors are correlated with those that the nearest instruments hold, as "
    "when output has a transitory shock. That biases the estimate. Raise first_lag by one.",
    "common_factor_pvalue": "The common-factor restriction is rejected at 5%: productivity is no "
    "AR(1), or some instruments are invalid.",
}


class Step(NamedTuple):
    projection: Projection
    residual: Array
    """(draws, columns) the residual as a combination of the moments' columns."""


class BlundellBond(Parametric[BlundellBondSpec]):
    absorbing = "year_effects"

    def __init__(self, spec: BlundellBondSpec, cell: Cell) -> None:
        super().__init__(spec, cell)
        monomials = self.technology.monomials
        lags = (f"lag({name})" for name in self.technology.names[: len(monomials)])
        self.terms = (*self.technology.names, "rho", *lags)
        now = self.restricted()
        now[0] -= now[0].mean()
        before = cell.lagged(now)
        years = np.unique(cell.year[np.isfinite(before[0])])
        shifts = cell.year == years[:, None] if spec.year_effects else np.ones((1, cell.rows))
        if spec.variant == "difference":  # Which takes out the constant.
            shifts = shifts[1:]
        self._regressors = np.vstack([shifts, before[0], now[1:], before[1:], now[0]])
        self._shifts = len(shifts)
        # Instruments are not centred: a missing one is zero, so their origin is part of the model.
        lagged = np.vstack([self.output, evaluate(monomials, cell.logs(spec.inputs))])
        self.moments = PanelMoments(spec, cell, lagged, self._regressors)
        m = self.moments.instruments
        self._z, self._x = slice(m), slice(m, self.moments.width - 1)
        self._slopes = slice(m + self._shifts, self.moments.width - 1)
        # The moments difference a firm's years, so the firm has one weight for all of them.
        weight = cell.firm_sums(cell.weight[None])[0] / np.bincount(cell.firm)
        self._weight = Resident(weight / weight.mean())

    @classmethod
    def cost_in_years(
        cls, spec: BlundellBondSpec, rows: int, years: int, run: tuple[int, int] | None
    ) -> Cost:
        terms = len(spec.inputs) ** (1 + (spec.form == "translog"))
        lags = max(min(spec.last_lag or years, years - 1) - spec.first_lag + 1, 1)
        each = lags + 2 if spec.collapse else lags * (years - 1 - lags / 2) + years / 2
        width = round((1 + terms) * max(each, 4))
        passes = 1 + 2 * (spec.steps == 2 or spec.common_factor)
        draw = 1e-3 + passes * width**2 * (1e-7 + 5e-11 * rows / max(years, 1))
        return Cost(0.05 + 3e-8 * width * rows, draw, 2**27 + 12 * width * rows)

    def _step(self, products: Array, spread: Array) -> Step:
        xp, cross = namespace(products), products[:, self._z, :]
        projection = project(spread, cross[:, :, self._x], self._shifts)
        slopes = apply(projection.matrix, cross[:, :, -1])
        parts = [xp.zeros_like(cross[:, :, 0]), -slopes, xp.ones_like(slopes[:, :1])]
        return Step(projection, xp.concat(parts, axis=1))

    def _spread(self, weights: Array, residual: Array) -> Array:
        """(draws, instruments, instruments) the moments' covariance, clustered by firm."""
        xp, total = namespace(weights), 0.0
        for firms, scores in self.moments.scores(residual):
            rooted = scores[:, :, self._z] * xp.sqrt(weights[:, firms])[:, :, None]
            total += rooted.mT @ rooted
        return total

    def _estimate(self, counts: Array) -> tuple[Array, Array, CommonFactor | None]:
        """(draws, 1 + 2 k) rho, pi and kappa; whether they are sound; their restriction."""
        weights = namespace(counts).astype(counts, self._weight.on(counts).dtype)
        weights *= self._weight.on(counts)
        products = self.moments.products(weights)
        step, distance = self._step(products, products[:, self._z, self._z]), None
        if self.spec.steps == 2 or self.spec.common_factor:
            spread = self._spread(weights, step.residual)
            step = self._step(products, spread) if self.spec.steps == 2 else step
        slopes = -step.residual[:, self._slopes]
        if self.spec.common_factor:
            effect = step.projection.matrix[:, self._shifts :, :]
            distance = CommonFactor(slopes, effect @ spread @ effect.mT)
        return slopes, step.projection.ok, distance

    def _fit(self, counts: Array, slopes: Array, ok: Array) -> Fit:
        span, k = self.span.on(counts), (slopes.shape[1] - 1) // 2
        rho, beta = slopes[:, :1], self.coefficients(slopes[:, 1 : 1 + k])
        lags = slopes[:, 1 + k :] @ span[:, 1:].mT - rho * span[:, 0]
        reported = self.technology.report(lags, self.means(counts))[:, : span.shape[0]]
        return self.assemble(counts, Parameters(beta, slopes[:, : 1 + k]), ok, rho, reported)

    def refit(self, point: Point, counts: Array) -> Fit:
        xp, parts = namespace(counts), []
        for draws in pieces(
            0, counts.shape[0], work_memory(counts) // (64 * self.moments.width**2)
        ):
            slopes, ok, distance = self._estimate(counts[draws, :])
            if distance:
                start = to_device(point.fit.parameters.rest, counts)
                found = minimise(distance, xp.repeat(start, ok.shape[0], axis=0))
                slopes, ok = distance.slopes(found.parameters), ok & found.ok
            parts.append((slopes, ok))
        slopes, ok = (xp.concat(column, axis=0) for column in zip(*parts, strict=True))
        return self._fit(counts, slopes, ok)

    def solve(self) -> Point:
        spec, ones = self.spec, self.cell.ones
        crowded = self.moments.instruments >= self.cell.firms
        fewer = "Set a low last_lag." if spec.collapse else "Set collapse = true or a low last_lag."
        if crowded and spec.steps == 2:
            raise TooSmall(
                f"Two steps need more firms than the {self.moments.instruments} instruments. "
                f"{fewer} Or take one step."
            )
        slopes, ok, distance = self._estimate(ones)
        require_identified(ok)
        influence, diagnostics = self._inference(crowded)
        if distance:
            found = _minima(distance)
            fits = self._fit(ones, distance.slopes(found.parameters), found.ok)
            tests = chi_square_tail(2 * found.criterion, slopes.shape[1] // 2)
            place, choice = pick(self, found, fits, exact=False, p_values=tests)
            slopes = distance.slopes(found.parameters[[place]])
            influence = distance.response(found.parameters[[place]]) @ influence
        fit = self._fit(ones, slopes, ok)
        status, warnings = (
            (choice.status, choice.warnings) if distance else verdict(self.terms, fit, self.spec)
        )
        rejected = (text for test, text in FINDINGS.items() if diagnostics[test] < LEVEL)
        warnings += [text.format(later=spec.first_lag + 1) for text in rejected]
        if spec.spending and not spec.year_effects:
            warnings += common_changes(self, fit)
        if crowded:
            warnings.append(
                "There are more instruments than firms. The estimate leans towards least squares, "
                f"and Hansen's test is void. {fewer}"
            )
        warnings += [*weakness(diagnostics["strength"], self.spec), SHOCK_STAYS]
        errors = self._errors(fit, slopes, influence)
        return Point(fit, status, warnings, diagnostics, errors, choice.table if distance else [])

    def _errors(self, fit: Fit, slopes: np.ndarray, influence: np.ndarray) -> dict[str, float]:
        on_theta = influence[1 : 1 + len(influence) // 2]
        errors = self.errors(fit.parameters.beta, self.span.host[:, 1:] @ on_theta)
        # Rho and the lags' coefficients are linear in the slopes.
        moved = self._fit(self.cell.ones, slopes + np.eye(len(influence)), fit.ok).estimates
        rest = np.linalg.norm((moved - fit.estimates).T[len(errors) :] @ influence, axis=1)
        return errors | dict(zip(self.terms[len(errors) :], rest.tolist(), strict=True))

    def _scores(self, combination: np.ndarray) -> np.ndarray:
        """(columns, firms) on the host."""
        return np.vstack([part[0] for _, part in self.moments.scores(combination)]).T

    def _inference(self, crowded: bool) -> tuple[np.ndarray, dict[str, float]]:
        """Each firm's first-order effect on the slopes (slopes, firms), and the tests."""
        weight, z, x = self._weight.host, self._z, self._x
        products = self.moments.products(weight[None])
        first = last = self._step(products, products[:, z, z])
        scores, effect = self._scores(first.residual)[z], first.projection.matrix[0]
        if self.spec.steps == 2:
            last = self._step(products, ((scores * weight) @ scores.T)[None])
            effect = last.projection.matrix[0]
            through_weight = self._windmeijer(products, scores, last)
            effect = effect + effect @ through_weight @ first.projection.matrix[0]
        influence = effect @ (scores * weight)
        slopes = influence[self._shifts :]
        distance = CommonFactor(-last.residual[:, self._slopes], (slopes @ slopes.T)[None])
        statistic = 2 * np.nanmin(_minima(distance).criterion)
        tests = {"strength": self._strength(products, first.projection)}
        tests |= {"instruments": self.moments.instruments}
        tests |= self._hansen(products[0, z, x.start :], scores * weight, crowded)
        tests |= self._serial(last, influence)
        tests["common_factor_statistic"] = statistic
        tests["common_factor_pvalue"] = chi_square_tail(statistic, len(slopes) // 2)
        return slopes, tests

    def _windmeijer(self, products: np.ndarray, scores: np.ndarray, second: Step) -> np.ndarray:
        """(instruments, regressors) how the first step's coefficients act through the weight."""
        weight, z, x, whiten = self._weight.host, self._z, self._x, second.projection.whiten[0]
        pull = np.zeros_like(second.residual)
        pull[0, z] = whiten.T @ whiten @ products[0, z] @ second.residual[0]
        through_left = self.moments.products(weight * (pull[:, z] @ scores))[0, z, x]
        return through_left + (scores * weight) @ self._scores(pull)[x].T

    def _hansen(self, cross: np.ndarray, scores: np.ndarray, crowded: bool) -> dict[str, float]:
        """At the two-step estimate: of all moments, and of those in levels given the others."""
        spread, others = scores @ scores.T, self.moments.kinds != LEVELS
        every = hansen(spread, cross, self._shifts)
        some = hansen(spread[others][:, others], cross[others], self._shifts)
        added = every["j_statistic"] - np.nan_to_num(some["j_statistic"])
        tests = every | {
            "levels_pvalue": chi_square_tail(added, every["j_freedom"] - some["j_freedom"])
        }
        return dict.fromkeys(tests, np.nan) if crowded else tests

    def _serial(self, step: Step, influence: np.ndarray) -> dict[str, float]:
        """Arellano and Bond's statistics: are differenced errors correlated with their lags?"""
        cell, first_lag, weight = self.cell, self.spec.first_lag, self._weight.host
        changes = self._regressors - cell.lagged(self._regressors)
        errors, tests = step.residual[0, self._x.start :] @ changes, {}
        direct = step.projection.matrix[0] @ self._scores(step.residual)[self._z] * weight
        for order in range(1, first_lag + 1):
            earlier = cell.lagged(errors, order) * weight[cell.firm]
            both = np.isfinite(errors * earlier)
            terms = np.bincount(cell.firm[both], (errors * earlier)[both], cell.firms)
            pull = changes[:-1, both] @ earlier[both]
            variance = terms @ (terms - 2 * pull @ direct) + np.sum((pull @ influence) ** 2)
            tests[f"ar{order}_statistic"] = terms.sum() / variance**0.5 if variance > 0 else np.nan
        return tests | {"serial_pvalue": chi_square_tail(tests[f"ar{first_lag}_statistic"] ** 2, 1)}

    def _strength(self, products: np.ndarray, first: Projection) -> float:
        total = products[:, self._x, self._x]
        if self.spec.variant == "difference":  # Only variation within firms is there to predict.
            cell, seen = self.cell, np.isfinite(self._regressors).all(axis=0)
            sums = cell.firm_sums(np.where(seen, np.vstack([self._regressors[:-1], seen]), 0.0))
            total = total - (sums[:-1] * self._weight.host / np.maximum(sums[-1], 1)) @ sums[:-1].T
        used = rank(first.whiten)
        net, freedom = net_of(total, self._shifts)[0], self.moments.equations - used
        return cragg_donald(first.explained[0], net, used - self._shifts, freedom)


def _minima(distance: CommonFactor) -> Minimum:
    return minimise(distance, distance.starts(RHO_GRID))

"""Analytic errors, specification tests and identification strength for the Markov moments.

Everything is clustered by firm and corrected for the first stage, whose error moves productivity
in both years (Doraszelski and Jaumandreu, appendix C). It runs on the host, for the sample only.
Matrices are (columns, pairs), and each is already multiplied by the root of the pair's weight.
"""

from functools import cached_property

import numpy as np

from distmark.fitting.design import Design, Variables
from distmark.kernels.basis import orthonormal
from distmark.kernels.linalg import solve_normal


def _unit(columns: np.ndarray) -> np.ndarray:
    """Rows of length one, at right angles, that span `columns`."""
    return orthonormal(columns) / np.sqrt(columns.shape[1])


class Sample:
    """The rows of both stages, shared by a cell's solutions."""

    def __init__(self, design: Design, variables: Variables, degree: int) -> None:
        self.design, self.degree, cell = design, degree, design.cell
        pairs = design.pairs(variables)
        self.root = np.sqrt(pairs.weights[0])
        self.now, self.before = pairs.now[0], pairs.before[0]
        self.shifts = pairs.shifts * self.root
        self.instruments = _unit(np.vstack([self.shifts, pairs.instruments[0] * self.root]))
        self.regressors = design.basis.host[:, : design.regressors]
        self.shock = cell.weight * (design.basis.host @ variables.shock[0])
        self.first_gram = design.sample_gram[:, : design.regressors, : design.regressors]
        # Last year's productivity instruments rho, and is a new one unless the others span it.
        # Whether they do is the same for almost any theta, so any irregular one serves to check.
        lag = np.sqrt(np.arange(2, len(self.before) + 2)) @ self.before * self.root
        spanned = np.sum((self.instruments @ lag) ** 2) > (1 - 1e-10) * (lag @ lag)
        needed = len(self.shifts) + len(self.before) - (design.regressors > 0 and not spanned)
        self.spare_moments = len(self.instruments) - needed


class Inference:
    """At one solution `theta` of the moments."""

    def __init__(self, sample: Sample, theta: np.ndarray) -> None:
        self._sample, self._k = sample, len(theta)
        root, shifts = sample.root, len(sample.shifts)
        u = np.concatenate([[1.0], -theta])
        productivity, lag = u @ sample.now, u @ sample.before
        powers = np.vander(lag, sample.degree + 1, increasing=True).T
        self._regressors = np.vstack([sample.shifts, powers[1:] * root])
        # Without a first stage last year's productivity holds a shock, and is instrumented.
        self._purged = sample.design.regressors > 0
        self._law_instruments = self._regressors
        if not self._purged:
            self._law_instruments = (self._regressors @ sample.instruments.T) @ sample.instruments
        gram = self._law_instruments @ self._regressors.T
        law = solve_normal(
            gram[None], (self._law_instruments @ (productivity * root))[None, :, None]
        )
        self._innovation = productivity * root - law[0, :, 0] @ self._regressors
        self._bends = np.arange(1, sample.degree + 1)[:, None] * powers[:-1]
        self._slope = law[0, shifts:, 0] @ self._bends
        terms = (sample.now[1:] - self._slope * sample.before[1:]) * root
        self._gradient = np.vstack([terms, self._regressors])
        """Minus the innovation's derivatives in theta, then in the law of motion."""

    def _scores(self, instruments: np.ndarray, bend: np.ndarray | float = 0.0) -> np.ndarray:
        """(instruments, firms) each firm's part in the moments, through both stages.

        `bend` is how the instruments themselves move with last year's productivity, times the
        innovation.
        """
        sample, design = self._sample, self._sample.design
        rows = np.zeros((len(instruments), design.cell.rows))
        if self._purged:
            weighted = instruments * sample.root
            rows[:, design.before] = bend - weighted * self._slope
            if not design.noisy_outcome:
                rows[:, design.now] += weighted
            effect = solve_normal(sample.first_gram, (rows @ sample.regressors).T[None])[0]
            rows = (effect.T @ sample.regressors.T) * sample.shock
        rows[:, design.now] += instruments * self._innovation
        return design.cell.firm_sums(rows)

    @cached_property
    def _all_instruments(self) -> np.ndarray:
        if not self._purged:
            return self._sample.instruments
        powers = self._regressors[len(self._sample.shifts) :]
        return _unit(np.vstack([self._sample.instruments, powers]))

    def test(self, extra: np.ndarray | None = None, lost_rank: int = 0) -> tuple[float, int, float]:
        """Hansen's statistic, its degrees of freedom and p-value; NaN where no moment is spare.

        `extra` (columns, pairs) are further instruments to test. At a minimum that is no root the
        Jacobian is singular, which frees a moment: `lost_rank` says so.
        """
        from scipy.special import chdtrc

        instruments = self._all_instruments
        if extra is not None:
            instruments = _unit(np.vstack([instruments, extra * self._sample.root]))
        used = len(self._gradient) - lost_rank
        if len(instruments) <= used:
            return np.nan, 0, np.nan
        sizes = np.linalg.norm(self._gradient, axis=1)
        spare = np.linalg.svd(instruments @ self._gradient.T / sizes)[0][:, used:].T @ instruments
        scores, moments = self._scores(spare), spare @ self._innovation
        statistic = (
            moments @ solve_normal((scores @ scores.T)[None], moments[None, :, None])[0, :, 0]
        )
        return float(statistic), len(spare), float(chdtrc(len(spare), statistic))

    def strength(self) -> float:
        """The Cragg-Donald F of the linearised moments: how well the instruments predict the worst
        predicted combination of terms, given last year's productivity."""
        exogenous = len(self._regressors if self._purged else self._sample.shifts)
        given = _unit(self._regressors[:exogenous])
        endogenous = np.vstack([self._gradient[: self._k], self._regressors[exogenous:]])
        net = _unit(endogenous - (endogenous @ given.T) @ given)
        excluded = len(self._all_instruments) - len(given)
        if len(net) < len(endogenous) or excluded < len(net):
            return 0.0
        fit = np.linalg.svd(self._all_instruments @ net.T, compute_uv=False)[-1] ** 2
        freedom = net.shape[1] - len(self._all_instruments)
        return float(freedom / excluded * fit / max(1 - fit, 1e-12))

    def influence(self) -> tuple[np.ndarray, np.ndarray]:
        """Each firm's first-order effect on theta (k, firms) and on the law (degree, firms)."""
        sample, k, shifts = self._sample, self._k, len(self._sample.shifts)
        terms, law = self._gradient[:k], self._law_instruments
        explained = solve_normal((law @ self._regressors.T)[None], (law @ terms.T)[None])[0]
        jacobian = sample.instruments @ (terms - explained.T @ self._regressors).T
        instruments = np.vstack([jacobian.T @ sample.instruments, law])
        bend = np.zeros_like(instruments)
        if self._purged:
            bend[k + shifts :] = self._bends * (self._innovation * sample.root)
        derivative = instruments @ self._gradient.T
        derivative[:, :k] += bend @ sample.before[1:].T
        effects = np.linalg.solve(derivative, self._scores(instruments, bend))
        return effects[:k], effects[k + shifts :]

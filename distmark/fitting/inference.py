"""Analytic errors, specification tests and identification strength for the Markov moments.

Everything is clustered by firm and corrected for the first stage, whose error moves productivity
in both years (Doraszelski and Jaumandreu, appendix C). It runs on the host, for the sample only,
and passes over the rows in chunks. Variables are net of the constant or the time shifts.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distmark.fitting.design import Design, Variables
from distmark.kernels.gmm import chi_square_tail
from distmark.kernels.linalg import solve_normal
from distmark.kernels.yearly.algebra import independent


class Chunk(NamedTuple):
    """Some pairs of one year. Matrices are (columns, pairs)."""

    year: int
    """Its place in the design's `pair_years`."""
    firm: np.ndarray
    weight: np.ndarray
    """Adds up to one over all pairs."""
    basis: np.ndarray
    instruments: np.ndarray
    before: np.ndarray
    """[outcome, terms], as is `now`."""
    now: np.ndarray


class Sample:
    """The second stage's rows, shared by a cell's solutions.

    `extra` (columns, rows) are further instruments to test; a missing value counts as the mean.
    """

    def __init__(
        self, design: Design, variables: Variables, degree: int, extra: np.ndarray | None = None
    ) -> None:
        self.design, self.variables, self.degree = design, variables, degree
        products, net, sums = (part[0] for part in design.products(variables, None))
        self._total, self._means = products[0, 0], products[0, 1:, None] / products[0, 0]
        self.net = net
        """Covariances of [instruments, before, now], net of the shifts."""
        self.group_means = sums[:, 1:] / np.where(sums[:, :1] > 0, sums[:, :1], 1) - self._means.T
        """(years or 1, variables) what the shifts take out of the chunks' values."""
        self.is_linear = degree == 1 and extra is None
        """Then the moments need nothing but those."""
        m, self.each = design.instruments, variables.span.shape[2]
        self.gross = np.diag(products)[1 : 1 + m] / self._total
        """Each instrument's mean square, against which what is left of it is judged."""
        whiten = independent(net[:m, :m], self.gross)
        # Last year's productivity instruments rho, and is a new one unless the others span it.
        # Whether they do is the same for almost any theta, so any irregular one serves to check.
        before, u = slice(m, m + self.each), np.sqrt(np.arange(2, self.each + 2))
        explained = np.sum((whiten @ net[:m, before] @ u) ** 2)
        spanned = explained > (1 - 1e-10) * (u @ net[before, before] @ u)
        self.spare_moments = len(whiten) - self.each + bool(design.data.purged and not spanned)
        self._extra = None if extra is None else self._about_mean(extra)

    def _about_mean(self, extra: np.ndarray) -> np.ndarray:
        design, edges = self.design, self.design.data.pairs.edges
        rows = design.data.now.host[edges[design.pair_years.start] : edges[design.years.stop]]
        paired = extra[:, rows - design.start]
        seen = np.isfinite(paired)
        means = np.where(seen, paired, 0).sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
        self.gross = np.concatenate([self.gross, 1e-6 * means**2])
        return np.where(np.isfinite(extra), extra - means[:, None], 0)

    def __iter__(self) -> Iterator[Chunk]:
        design, pairs, m = self.design, self.design.data.pairs, self.design.instruments
        for place, year in enumerate(design.pair_years):
            coordinates = design.in_pair_year(self.variables.pair, place)[0, :, 1:].T
            for rows in pairs.chunks(year):
                basis = pairs.columns(rows, coordinates)
                values = coordinates @ basis - self._means
                instruments = values[:m]
                if self._extra is not None:
                    own = self._extra[:, design.data.now.host[rows] - design.start]
                    instruments = np.vstack([instruments, own])
                weight = pairs.weighted(np.full(basis.shape[1], 1 / self._total), rows)
                before, now = values[m : m + self.each], values[m + self.each :]
                yield Chunk(place, pairs.firm.host[rows], weight, basis, instruments, before, now)


class Inference:
    """At one solution `theta` of the moments.

    A variable is a row of coordinates in the columns that `_columns` makes.
    """

    def __init__(self, sample: Sample, theta: np.ndarray) -> None:
        self._sample, self._u = sample, np.concatenate([[1.0], -theta])
        self._k, self._m, degree = len(theta), len(sample.gross), sample.degree
        self._purged = sample.design.data.purged
        gross = self._map_products() if sample.is_linear else self._sum_products()
        columns, base = np.eye(len(gross)), self._m + degree
        gross[: self._m] = np.maximum(gross[: self._m], sample.gross)

        def span(count: int) -> np.ndarray:
            return independent(self._net[:count, :count], gross[:count]) @ columns[:count]

        self._instruments, self._powers = span(self._m), columns[self._m : base]
        self._all_instruments = span(base) if self._purged else self._instruments
        # Without a first stage last year's productivity holds a shock, and is instrumented.
        self._law_instruments = self._powers
        if not self._purged:
            self._law_instruments = self._inner(self._powers, self._instruments) @ self._instruments
        law = self._on_law(columns[base : base + 1])[0]
        self._innovation = columns[base] - law @ self._powers
        self._slope = law * np.arange(1, degree + 1)
        now, *before = np.split(columns[base + 1 :], degree + 1)
        self._terms = now - np.tensordot(self._slope, before, axes=1)
        self._gradient = np.vstack([self._terms, self._powers])
        """Minus the innovation's derivatives in theta, then in the law of motion."""

    def _columns(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        """With L for last year's productivity: [instruments, L^j from 1, productivity, terms, last
        year's terms x L^j from 0]; and those L^j from 0."""
        lag, powers = self._u @ chunk.before, [np.ones(len(chunk.weight))]
        for _ in range(self._sample.degree):
            powers.append(powers[-1] * lag)
        lagged = [chunk.before[1:] * power for power in powers[:-1]]
        columns = [chunk.instruments, *powers[1:], self._u @ chunk.now, chunk.now[1:], *lagged]
        return np.vstack(columns), np.array(powers[:-1])

    def _map_products(self) -> np.ndarray:
        sample, m = self._sample, self._m
        instruments, before, now = np.split(np.eye(len(sample.net)), [m, m + sample.each])
        columns = np.vstack([instruments, self._u @ before, self._u @ now, now[1:], before[1:]])
        self._net, self._means = columns @ sample.net @ columns.T, sample.group_means @ columns.T
        return np.diag(self._net) + np.mean(self._means**2, axis=0)

    def _sum_products(self) -> np.ndarray:
        design, size = self._sample.design, self._m + (1 + self._k) * (1 + self._sample.degree)
        products, years = np.zeros((size, size)), len(design.pair_years)
        sums, weights = np.zeros((years, size)), np.zeros((years, 1))
        for chunk in self._sample:
            values, group = self._columns(chunk)[0], chunk.year * design.time_shifts
            products += (values * chunk.weight) @ values.T
            sums[group] += values @ chunk.weight
            weights[group] += chunk.weight.sum()
        self._means = sums / np.where(weights > 0, weights, 1)
        self._net = products - sums.T @ self._means
        return np.diag(products).copy()

    def _inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return left @ self._net @ right.T

    def _on_law(self, variables: np.ndarray) -> np.ndarray:
        """(variables, degree) their coefficients on the powers of last year's productivity."""
        gram = self._inner(self._law_instruments, self._powers)
        return solve_normal(gram[None], self._inner(self._law_instruments, variables)[None])[0].T

    @cached_property
    def _scores(self) -> tuple[np.ndarray, np.ndarray]:
        """(instruments + 2 degree, firms) each firm's part in the moments, through both stages.

        The moments are those of the instruments and the powers. Then come the powers' own moves
        with last year's productivity, whose derivatives in theta (degree, k) are returned too.
        """
        design, degree = self._sample.design, self._sample.degree
        data, base, width = design.data, self._m + degree, design.data.basis.width
        scores, bends = np.zeros((base + degree, data.rows.firms)), np.zeros((degree, self._k))
        self._by_year = np.zeros((len(design.pair_years), 3))
        moves = np.zeros((len(design.years), width, base + degree))
        for chunk in self._sample:
            values, powers = self._columns(chunk)
            values -= self._means[chunk.year * design.time_shifts, :, None]
            innovation, weighted = self._innovation @ values, values[:base] * chunk.weight
            _add(scores, chunk.firm, weighted * innovation)
            parts = innovation * chunk.weight
            self._by_year[chunk.year] += chunk.weight.sum(), parts.sum(), parts @ parts
            if self._purged:
                year = design.pair_years[chunk.year] - design.years.start
                bend = np.arange(1, degree + 1)[:, None] * powers * (innovation * chunk.weight)
                bends += bend @ chunk.before[1:].T
                lagged = np.vstack([weighted * (-self._slope @ powers), bend])
                moves[year - 1] += chunk.basis[width : 2 * width] @ lagged.T
                if not data.noisy_outcome:
                    moves[year, :, :base] += chunk.basis[:width] @ weighted.T
        if design.regression and (shock := self._sample.variables.shock):
            effect = design.regression.solve(moves.sum(axis=0), moves[:, : data.year_terms])
            for year, rows in design.by_year(slice(None)):
                both = np.hstack([shock.in_year(year)[0], effect.in_year(year)[0]])
                values = both.T @ data.basis(rows, both)
                residual = data.rows.weighted(values[0], rows)
                _add(scores, data.rows.firm.host[rows], values[1:] * residual)
        return scores, bends

    def test(self, lost_rank: int = 0) -> tuple[float, int, float]:
        """Hansen's statistic, its degrees of freedom and p-value; NaN where no moment is spare.

        At a minimum that is no root the Jacobian is singular, which frees a moment: `lost_rank`
        says so.
        """
        instruments, used = self._all_instruments, len(self._gradient) - lost_rank
        if len(instruments) <= used:
            return np.nan, 0, np.nan
        sizes = np.sqrt(np.abs(np.diag(self._inner(self._gradient, self._gradient))))
        jacobian = self._inner(instruments, self._gradient) / np.where(sizes > 0, sizes, 1)
        spare = np.linalg.svd(jacobian)[0][:, used:].T @ instruments
        base = self._m + self._sample.degree
        scores, moments = (
            spare[:, :base] @ self._scores[0][:base],
            self._inner(spare, self._innovation[None]),
        )
        statistic = np.sum(moments * solve_normal((scores @ scores.T)[None], moments[None])[0])
        return float(statistic), len(spare), float(chi_square_tail(statistic, len(spare)))

    def shift_test(self) -> float:
        """The p-value of the test that the innovation has the same mean in all years."""
        _ = self._scores
        weights, sums, squares = self._by_year[self._by_year[:, 2] > 0].T
        if len(weights) < 2:
            return np.nan
        common = (weights * sums / squares).sum() / (weights**2 / squares).sum()
        statistic = np.sum((sums - common * weights) ** 2 / squares)
        # A shock in both years' outcome can at most double the variance of a contrast.
        return float(chi_square_tail(statistic / (1 if self._purged else 2), len(weights) - 1))

    def strength(self) -> float:
        """The Cragg-Donald F of the linearised moments: how well the instruments predict the worst
        predicted combination of terms, given last year's productivity."""
        endogenous, design = self._gradient, self._sample.design
        excluded = len(self._all_instruments)
        gross = np.diag(self._inner(endogenous, endogenous))
        if self._purged:
            endogenous = self._terms - self._on_law(self._terms) @ self._powers
            excluded -= len(self._powers)
        net = (
            independent(self._inner(endogenous, endogenous), gross[: len(endogenous)]) @ endogenous
        )
        if len(net) < len(endogenous) or excluded < len(net):
            return 0.0
        fit = np.linalg.svd(self._inner(self._all_instruments, net), compute_uv=False)[-1] ** 2
        freedom = design.pairs - design.shifts - len(self._all_instruments)
        return float(freedom / excluded * fit / max(1 - fit, 1e-12))

    def influence(self) -> tuple[np.ndarray, np.ndarray]:
        """Each firm's first-order effect on theta (k, firms) and on the law (degree, firms)."""
        k, base, (scores, bends) = self._k, self._m + self._sample.degree, self._scores
        terms = self._terms - self._on_law(self._terms) @ self._powers
        used = self._inner(terms, self._instruments) @ self._instruments
        instruments = np.vstack([used, self._law_instruments])
        derivative, parts = (
            self._inner(instruments, self._gradient),
            instruments[:, :base] @ scores[:base],
        )
        derivative[k:, :k] += bends
        parts[k:] += scores[base:]
        effects = np.linalg.inv(derivative) @ parts
        return effects[:k], effects[k:]


def _add(totals: np.ndarray, firm: np.ndarray, values: np.ndarray) -> None:
    firm = firm.astype(np.intp, copy=False)
    for total, column in zip(totals, values, strict=False):
        np.add.at(total, firm, column)

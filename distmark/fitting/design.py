"""A cell's two stages as coordinates in one basis, so that a draw needs only cross-products.

The first-stage fit, the technology's terms and the instruments are all linear in a few fixed
columns. A draw changes their coordinates, never the columns.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from distmark.fitting.estimator import require_rows
from distmark.fitting.technology import Technology
from distmark.kernels.ar1 import Ar1Moments, contrast
from distmark.kernels.basis import centred, extend, orthonormal
from distmark.kernels.device import Array, Resident, namespace
from distmark.kernels.linalg import apply, join, select, solve_normal
from distmark.kernels.polynomial_law import PolynomialMoments, Tile
from distmark.kernels.products import Columns, CrossProducts
from distmark.panel.cell import Cell


@dataclass(frozen=True)
class FirstStage:
    """A regression whose residual is the output shock."""

    regressors: np.ndarray
    """(terms, rows), with a constant unless firm effects are swept out."""
    target: np.ndarray
    """(rows,)"""
    swept: np.ndarray | None = None
    """(rows,) the target with firm effects swept out, where they are swept out of `regressors`."""


@dataclass(frozen=True)
class Instruments:
    columns: np.ndarray
    """(columns, rows) NaN where one is missing, which keeps the row out of the second stage."""
    lagged_terms: list[int] = field(default_factory=list)
    """Terms of the technology whose lags are instruments."""
    lagged_fit: bool = False


class Variables(NamedTuple):
    """Coordinates in a `Design`'s basis. Any `draws` may be 1."""

    now: Array
    """(draws, basis, 1 + k) the outcome less what restrictions fix, then the free terms."""
    before: Array
    """The same for last year, whose outcome is net of the shock where there is a first stage."""
    instruments: Array
    """(draws, basis, m) instruments that are lags of the basis."""
    shock: Array
    """(draws, basis)"""
    means: Array
    """(draws, lower terms) means of the technology's lower terms."""
    span: Array
    """(draws, terms, 1 + k)"""


class Pairs(NamedTuple):
    """The second stage's rows. `now` and `before` (draws, 1 + k, pairs) hold [outcome, terms];
    `shifts` (shifts, pairs) begin with the constant; `instruments` are (draws, m, pairs); `weights`
    (draws, pairs) add up to one. Any `draws` may be 1."""

    now: Array
    before: Array
    shifts: Array
    instruments: Array
    weights: Array


class Design:
    """`noisy_outcome` leaves this year's shock in the second stage's outcome."""

    def __init__(
        self,
        cell: Cell,
        output: np.ndarray,
        technology: Technology,
        first_stage: FirstStage | None,
        instruments: Instruments,
        time_shifts: bool,
        noisy_outcome: bool,
    ) -> None:
        self.cell, self.technology = cell, technology
        self.noisy_outcome, self._lagged_fit = noisy_outcome, instruments.lagged_fit
        self._build_basis(output, first_stage, instruments.lagged_terms)
        self._build_pairs(instruments, time_shifts)
        self.first_products = CrossProducts(
            [Columns(self.basis)], [], cell.firm, cell.firms, cell.weight
        )
        self.sample_gram = self.first_products(None)
        self.second_products = CrossProducts(
            [Columns(self._known), Columns(self.basis, self.before)],
            [Columns(self.basis, self.now)],
            cell.firm[self.now],
            cell.firms,
            cell.weight[self.now],
        )

    def _build_basis(self, output: np.ndarray, stage: FirstStage | None, lagged: list[int]) -> None:
        ones = np.ones(self.cell.rows)
        regressors = (
            np.empty((0, self.cell.rows)) if stage is None else orthonormal(stage.regressors)
        )
        self.regressors = len(regressors)
        """So many leading columns of the basis are the first stage's."""
        require_rows(self.cell.rows, self.regressors, "rows")
        fitted = 0.0 * ones if stage is None else stage.target - stage.target.mean()
        target = fitted if stage is None or stage.swept is None else stage.swept
        terms = self.technology.columns()
        named = [ones, output - output.mean(), target, fitted]
        added, coordinates = extend(
            regressors, np.vstack([*named, terms, self.technology.lower.host])
        )
        self.basis = Resident(np.ascontiguousarray(np.vstack([regressors, added]).T))
        """(rows, basis)"""
        parts = np.split(coordinates, [1, 2, 3, 4, 4 + len(terms)], axis=1)
        self._one, self._output, self._target, self._fitted, self._terms, self._lower = map(
            Resident, parts
        )
        self._lagged_terms = Resident(parts[4][:, lagged])
        self._regressors = Resident(np.eye(len(coordinates), self.regressors))

    def _build_pairs(self, instruments: Instruments, time_shifts: bool) -> None:
        lag = self.cell.lag()
        self.now = np.flatnonzero((lag >= 0) & np.isfinite(instruments.columns).all(axis=0))
        self.before = lag[self.now]
        moments = len(instruments.columns) + len(instruments.lagged_terms) + instruments.lagged_fit
        year = self.cell.year[self.now]
        dummies = np.unique(year)[1:] if time_shifts else year[:0]
        self.shifts = 1 + len(dummies)
        require_rows(len(self.now), self.shifts + moments + 1, "rows with the lags they need")
        columns = orthonormal(centred(instruments.columns[:, self.now]))
        known = np.vstack([np.ones(len(year)), year == dummies[:, None], columns])
        self._known = Resident(np.ascontiguousarray(known.T))
        self._now, self._before = Resident(self.now), Resident(self.before)
        self._pair_firm = Resident(self.cell.firm[self.now])
        self._pair_weight = Resident(self.cell.weight[self.now, None])

    def variables(self, counts: Array | None) -> Variables:
        """Run the first stage for firm counts (draws, firms), or for the sample itself."""
        gram = self.sample_gram if counts is None else self.first_products(counts)
        p, target, one = self.regressors, self._target.on(gram), self._one.on(gram)
        shock = target[None, ...]
        if p:
            coefficients = solve_normal(gram[:, :p, :p], gram[:, :p, :] @ target)
            shock = target - self._regressors.on(gram) @ coefficients
        totals = (one.mT @ gram)[:, 0, :]
        means = (totals @ self._lower.on(gram)) / (totals @ one)
        span = self.technology.span(means)
        terms = self._terms.on(gram) @ span
        output = self._output.on(gram) - terms[:, :, :1]
        before = join([output - shock, terms[:, :, 1:]], axis=2)
        now = join([output, terms[:, :, 1:]], axis=2) if self.noisy_outcome else before
        fit = [self._fitted.on(gram) - shock] if self._lagged_fit else []
        instruments = join([self._lagged_terms.on(gram), *fit], axis=2)
        return Variables(now, before, instruments, shock[:, :, 0], means, span)

    def ar1(self, variables: Variables, counts: Array | None) -> Ar1Moments:
        """The second stage from cross-products."""
        gram = self.second_products(counts)
        gram = gram / gram[:, :1, :1]
        known, height = self._known.host.shape[1], gram.shape[1]
        lagged = join([variables.instruments, variables.before], axis=2)
        rows = join([gram[:, :known, :], lagged.mT @ gram[:, known:, :]], axis=1)
        products = join(
            [
                rows[:, :, :known],
                rows[:, :, known:height] @ lagged,
                rows[:, :, height:] @ variables.now,
            ],
            axis=2,
        )
        instruments = known - self.shifts + variables.instruments.shape[2]
        return Ar1Moments.of(products, self.shifts, instruments, noisy=self.regressors == 0)

    def pairs(self, variables: Variables) -> Pairs:
        """The second stage's rows in the sample itself."""

        def at(coordinates: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return np.take(coordinates.mT @ self.basis.host.T, rows, axis=2)

        known, weights = self._known.host.T, self.cell.weight[None, self.now]
        return Pairs(
            at(variables.now, self.now),
            at(variables.before, self.before),
            known[: self.shifts],
            join([known[self.shifts :], at(variables.instruments, self.before)], axis=1),
            weights / weights.sum(),
        )

    def polynomial(
        self, variables: Variables, counts: Array, start: Array, degree: int
    ) -> PolynomialMoments:
        """The second stage under a polynomial law. All starts may share one row of `counts`."""
        xp, basis, terms = namespace(counts), self.basis.on(counts), self._terms.on(counts)
        now, before, known = (part.on(counts) for part in (self._now, self._before, self._known))
        firm, weight = self._pair_firm.on(counts), self._pair_weight.on(counts)
        lags = xp.concat([self._lagged_terms.on(counts), terms], axis=1)
        instruments = lags.shape[1] - terms.shape[1]

        def tiles(theta: Array, index: Array) -> Callable[[slice], Tile]:
            u = contrast(theta)
            productivity = apply(select(variables.now, index), u).mT
            lag = apply(select(variables.before, index), u).mT
            fit = select(variables.instruments, index)[:, :, -1].mT if self._lagged_fit else None
            some = xp.broadcast_to(select(counts, index), (theta.shape[0], counts.shape[1]))
            # Flattening copies, so that each firm's counts lie together and are quick to pick.
            by_firm = xp.reshape(xp.reshape(some.mT, (-1,)), some.mT.shape)

            def make(rows: slice) -> Tile:
                this, last = xp.take(basis, now[rows], axis=0), xp.take(basis, before[rows], axis=0)
                weights = xp.astype(xp.take(by_firm, firm[rows], axis=0), xp.float64)
                weights *= weight[rows, :]
                lagged = last @ lags
                return Tile(
                    weights,
                    this @ productivity,
                    last @ lag,
                    None if fit is None else last @ fit,
                    xp.concat([known[rows, :], lagged[:, :instruments]], axis=1),
                    this @ terms,
                    lagged[:, instruments:],
                )

            return make

        free = variables.span[:, :, 1:]
        return PolynomialMoments(tiles, len(self.now), self.shifts, degree, free, start)

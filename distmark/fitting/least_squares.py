"""Least squares and two-stage least squares on a cell, compressed to sums by firm."""

from typing import NamedTuple

import numpy as np

from distmark.fitting.estimator import require_rows
from distmark.kernels.basis import centred, orthonormal
from distmark.kernels.device import Array, Resident, namespace
from distmark.kernels.gmm import Projection, net_of, project, rank
from distmark.kernels.linalg import apply, whitener
from distmark.kernels.products import Columns, CrossProducts
from distmark.panel.cell import Cell


class Means:
    """Weighted means of `columns` (columns, rows) in each draw."""

    def __init__(self, cell: Cell, columns: np.ndarray) -> None:
        self._sums = Resident(cell.firm_sums(np.vstack([cell.weight, columns * cell.weight])).T)

    def __call__(self, counts: Array) -> Array:
        """(draws, columns)"""
        xp = namespace(counts)
        sums = xp.astype(counts, xp.float64) @ self._sums.on(counts)
        return sums[:, 1:] / sums[:, :1]


class Coefficients(NamedTuple):
    terms: Array
    """(draws, terms)"""
    residual: Array
    """(draws, columns) the residual as a combination of the regression's columns."""
    ok: Array


class Regression:
    """`outcome` (n,) on `terms` (terms, n) and on `controls`, whose coefficients are not reported.

    The n observations are the cell's `rows`, or all of them. With `instruments` (instruments, n)
    for the terms, this is two-stage least squares.
    """

    def __init__(
        self,
        cell: Cell,
        outcome: np.ndarray,
        terms: np.ndarray,
        controls: np.ndarray,
        instruments: np.ndarray | None = None,
        rows: np.ndarray | slice = slice(None),
    ) -> None:
        self._cell, self._rows = cell, rows
        controls = orthonormal(np.vstack([np.ones(len(outcome)), centred(controls)]))
        excluded = terms[:0] if instruments is None else orthonormal(centred(instruments))
        self._controls, width = len(controls), len(controls) + len(terms)
        require_rows(len(outcome), max(width, len(controls) + len(excluded)), "rows")
        # The instruments lead and the regressors end the columns; they share the controls.
        columns = np.vstack([excluded, controls, centred(np.vstack([terms, outcome]))])
        self._z = slice(width if instruments is None else len(excluded) + len(controls))
        self._x = slice(len(excluded), len(columns) - 1)
        self._columns = Resident(np.ascontiguousarray(columns.T))
        self._products = CrossProducts(
            [Columns(self._columns)], [], cell.firm[rows], cell.firms, cell.weight[rows]
        )
        self._gram = self._products(None)
        self._projection, self.sample = self._solve(self._gram)

    def _solve(self, gram: Array) -> tuple[Projection, Coefficients]:
        xp, z = namespace(gram), self._z
        projection = project(gram[:, z, z], gram[:, z, self._x], self._controls)
        slopes = apply(projection.matrix, gram[:, z, -1])
        unused, one = xp.zeros_like(gram[:, 0, : self._x.start]), xp.ones_like(slopes[:, :1])
        residual = xp.concat([unused, -slopes, one], axis=1)
        return projection, Coefficients(slopes[:, self._controls :], residual, projection.ok)

    def __call__(self, counts: Array) -> Coefficients:
        return self._solve(self._products(counts))[1]

    def residuals(self, residual: Array, rows: slice = slice(None)) -> Array:
        """(draws, rows) from `Coefficients.residual`."""
        return residual @ self._columns.on(residual)[rows, :].mT

    def _scores(self) -> np.ndarray:
        """(instruments, firms) each firm's part in the sample's moments."""
        cell = self._cell
        weighted = self.residuals(self.sample.residual)[0] * cell.weight[self._rows]
        instruments = self._columns.host[:, self._z].T
        return np.array(
            [np.bincount(cell.firm[self._rows], z * weighted, cell.firms) for z in instruments]
        )

    def influence(self) -> np.ndarray:
        """(terms, firms) each firm's first-order effect on the sample's coefficients."""
        return self._projection.matrix[0, self._controls :] @ self._scores()

    def hansen(self) -> dict[str, float]:
        """The over-identification test of the sample, clustered by firm."""
        scores, cross = self._scores(), self._gram[:, self._z, self._x.start :]
        return hansen(scores @ scores.T, cross[0], self._controls)

    def strength(self) -> float:
        """The sample's Cragg-Donald F."""
        total = net_of(self._gram[:, self._x, self._x], self._controls)[0]
        used = rank(self._projection.whiten)
        freedom = len(self._columns.host) - used
        return cragg_donald(self._projection.explained[0], total, used - self._controls, freedom)

    def variation_left(self) -> float:
        """The least share of its variance that a combination of terms keeps, net of controls."""
        terms = slice(self._x.start + self._controls, self._x.stop)
        return least_share(self._projection.explained[0], self._gram[0, terms, terms])


def least_share(part: np.ndarray, total: np.ndarray) -> float:
    """The smallest u' part u / u' total u; NaN where there are no terms."""
    if not len(total):
        return np.nan
    whiten = whitener(total[None])[0]
    return max(float(np.linalg.eigvalsh(whiten @ part @ whiten.T)[0]), 0.0)


def cragg_donald(explained: np.ndarray, total: np.ndarray, excluded: int, freedom: int) -> float:
    """The F statistic of the combination of terms that the instruments predict worst."""
    fit = least_share(explained, total)
    return freedom / max(excluded, 1) * fit / max(1 - fit, 1e-12)


def hansen(spread: np.ndarray, cross: np.ndarray, controls: int) -> dict[str, float]:
    """Hansen's test, from the moments' covariance and instruments' [controls, terms, outcome]."""
    from scipy.special import chdtrc

    best = project(spread[None], cross[None, :, :-1], controls)
    reduced = best.whiten[0] @ cross
    moments = reduced[:, -1] - reduced[:, :-1] @ (best.matrix[0] @ cross[:, -1])
    used = rank(whitener((reduced[:, :-1].T @ reduced[:, :-1])[None]))
    freedom = rank(best.whiten) - used
    statistic = float(moments @ moments) if freedom else np.nan
    return {"j_statistic": statistic, "j_freedom": freedom, "j_pvalue": chdtrc(freedom, statistic)}

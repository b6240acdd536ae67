"""Least squares and two-stage least squares on a cell, compressed to sums by firm."""

from typing import NamedTuple

import numpy as np

from distmark.fitting.estimator import require_rows
from distmark.fitting.year_blocks import YearBlocks
from distmark.kernels.basis import centred, orthonormal
from distmark.kernels.device import Array, Resident, namespace
from distmark.kernels.gmm import COLLINEAR, Projection, chi_square_tail, net_of, project, rank
from distmark.kernels.linalg import apply, solve_normal, whitener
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
    """(draws, blocks, columns) the residual as a combination of the regression's columns."""
    ok: Array
    weight: Array
    """(draws,) the sum of the weights."""
    squares: Array
    """(draws,) the weighted sum of squared residuals."""


class Regression:
    """`outcome` (n,) on `terms` (terms, n) and on `controls`, whose coefficients are not reported.

    The n observations are the cell's `rows`, or all of them. With `instruments` (instruments, n)
    for the terms, this is two-stage least squares. With `yearly` (columns, n), which may be empty,
    each year has its own intercept and its own slopes on those columns. They are swept out of each
    year's cross-products, so many years do not make the regression wide.
    """

    def __init__(
        self,
        cell: Cell,
        outcome: np.ndarray,
        terms: np.ndarray,
        controls: np.ndarray,
        instruments: np.ndarray | None = None,
        rows: np.ndarray | slice = slice(None),
        yearly: np.ndarray | None = None,
    ) -> None:
        self._cell, self._rows = cell, rows
        self.blocks = blocks = YearBlocks(cell, rows, yearly)
        spread = centred(terms)
        self._total = spread * cell.weight[rows] @ spread.T
        controls = orthonormal(blocks.net(controls))
        excluded = terms[:0] if instruments is None else orthonormal(blocks.net(instruments))
        self._controls, width = len(controls), len(controls) + len(terms)
        require_rows(len(outcome), blocks.rank + max(width, len(controls) + len(excluded)), "rows")
        # The instruments lead and the regressors end the columns; they share the controls.
        columns = np.vstack([excluded, controls, blocks.net(np.vstack([terms, outcome]))])
        self._z = slice(width if instruments is None else len(excluded) + len(controls))
        self._x = slice(len(excluded), len(columns) - 1)
        self.own, self.shared = own, shared = [Resident(v.T.copy()) for v in (blocks.own, columns)]
        """(n, columns) what `Coefficients.residual` combines; the first own one is the constant."""
        self._strips = blocks.strips(own, shared)
        # What is needed only in total is summed by firm, which is cheaper by a firm's years.
        self._products = CrossProducts(
            [Columns(shared)], [], blocks.firm, cell.firms, blocks.weight
        )
        self._gram, self._projection, self.sample = self._solve(None)

    def _sweep(self, counts: Array | None) -> tuple[Array, Array, Array]:
        """The columns' products net of the blocks' own terms, their slopes on those in each block,
        and the sum of the weights."""
        own, whole = len(self.blocks.own), self._products(counts)
        xp = namespace(whole)
        strips = xp.stack(list(self._strips(counts)), axis=1)
        flat = xp.reshape(strips, (-1, *strips.shape[2:]))
        slopes = solve_normal(flat[:, :, :own], flat[:, :, own:])
        stacked = (whole.shape[0], -1, whole.shape[2])
        net = whole - xp.reshape(flat[:, :, own:], stacked).mT @ xp.reshape(slopes, stacked)
        # Of a column that the blocks absorb in some draw, only rounding error is left.
        left = xp.linalg.diagonal(net) > COLLINEAR * xp.linalg.diagonal(whole)
        net = xp.where(left[:, :, None] & left[:, None, :], net, 0.0)
        return net, xp.reshape(slopes, (*strips.shape[:3], -1)), xp.sum(strips[:, :, 0, 0], axis=1)

    def _solve(self, counts: Array | None) -> tuple[Array, Projection, Coefficients]:
        gram, by_block, weight = self._sweep(counts)
        xp, z = namespace(gram), self._z
        projection = project(gram[:, z, z], gram[:, z, self._x], self._controls)
        slopes = apply(projection.matrix, gram[:, z, -1])
        unused, one = xp.zeros_like(gram[:, 0, : self._x.start]), xp.ones_like(gram[:, 0, :1])
        shared = xp.concat([unused, -slopes, one], axis=1)
        own = -apply(by_block, shared[:, None, :])
        repeated = xp.broadcast_to(shared[:, None, :], (*own.shape[:2], shared.shape[1]))
        found = Coefficients(
            terms=slopes[:, self._controls :],
            residual=xp.concat([own, repeated], axis=2),
            ok=projection.ok & (weight > 0),
            weight=weight,
            squares=xp.vecdot(shared, apply(gram, shared)),
        )
        return gram, projection, found

    def __call__(self, counts: Array) -> Coefficients:
        return self._solve(counts)[2]

    def residuals(self, residual: Array, rows: slice = slice(None)) -> Array:
        """(draws, rows) from `Coefficients.residual`."""
        own, parts = len(self.blocks.own), []
        for block, part in self.blocks.cut(rows):
            parts.append(residual[:, block, own:] @ self.shared.on(residual)[part, :].mT)
            parts[-1] += residual[:, block, :own] @ self.own.on(residual)[part, :].mT
        return parts[0] if len(parts) == 1 else namespace(residual).concat(parts, axis=1)

    def _scores(self) -> np.ndarray:
        """(instruments, firms) each firm's part in the sample's moments."""
        cell = self._cell
        weighted = self.residuals(self.sample.residual)[0] * cell.weight[self._rows]
        instruments = self.shared.host[:, self._z].T
        scores = [np.bincount(cell.firm[self._rows], z * weighted, cell.firms) for z in instruments]
        return np.array(scores).reshape(-1, cell.firms)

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
        freedom = len(self.shared.host) - used - self.blocks.rank
        return cragg_donald(self._projection.explained[0], total, used - self._controls, freedom)

    def variation_left(self) -> float:
        """The least share of its variance that a combination of terms keeps, net of controls."""
        return least_share(self._projection.explained[0], self._total)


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
    best = project(spread[None], cross[None, :, :-1], controls)
    reduced = best.whiten[0] @ cross
    moments = reduced[:, -1] - reduced[:, :-1] @ (best.matrix[0] @ cross[:, -1])
    used = rank(whitener((reduced[:, :-1].T @ reduced[:, :-1])[None]))
    freedom = rank(best.whiten) - used
    statistic = float(moments @ moments) if freedom else np.nan
    p_value = chi_square_tail(statistic, freedom)
    return {"j_statistic": statistic, "j_freedom": freedom, "j_pvalue": p_value}

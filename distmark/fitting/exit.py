"""Olley and Pakes's model of exit: a logit of leaving on what a firm knew in its last year."""

import numpy as np

from distmark.fitting.estimator import ROWS_PER_TERM, NoEstimate
from distmark.kernels.basis import orthonormal
from distmark.kernels.conditional_cdf import logistic
from distmark.kernels.device import Array, namespace
from distmark.kernels.minimise import Minimum
from distmark.kernels.single_index import IndexRegression, logit
from distmark.panel.cell import Cell


def leavers(cell: Cell) -> np.ndarray:
    """Whether each row is its firm's last, up to the cell's last year but one."""
    at_risk = slice(cell.rows_of(cell.years[-1]).start)
    return (cell.frame["_last_year"].to_numpy() == cell.year)[at_risk]


class ExitLogit:
    def __init__(self, cell: Cell, basis: np.ndarray, leaves: np.ndarray) -> None:
        rows, target = slice(len(leaves)), leaves.astype(np.float64)
        self._logit = IndexRegression(logit, basis, target, cell.firm[rows], cell.weight[rows])
        odds = np.log(leaves.sum() / (~leaves).sum())
        self.sample = self._logit.fit(cell.ones, self._logit.constant(odds), radius=1.0)
        if not self.sample.ok[0]:
            raise NoEstimate("The logit of exit did not converge. Lower degree, or remove exit.")

    @classmethod
    def on_first_of(cls, cell: Cell, *choices: np.ndarray) -> "ExitLogit | None":
        """On the first regressors (columns, rows) for which enough firms leave, and enough stay."""
        leaves = leavers(cell)
        for regressors in choices:
            basis = orthonormal(regressors[:, : len(leaves)])
            if min(leaves.sum(), (~leaves).sum()) >= ROWS_PER_TERM * len(basis):
                return cls(cell, basis, leaves)
        return None

    def __call__(self, counts: Array) -> Minimum:
        return self._logit.fit(counts, self.sample.parameters, radius=1.0)

    def chance(self, coefficients: Array, rows: Array) -> Array:
        """(draws, rows) of leaving after the `rows` of these numbers."""
        odds = coefficients @ self._logit.basis.on(coefficients)
        return logistic(namespace(odds).take(odds, rows, axis=1))

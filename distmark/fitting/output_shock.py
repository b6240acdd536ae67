"""The shock that `op`, `lp`, `wooldridge` and `demirer` take out of revenue.

It is the residual of a first stage, times the part of that residual which is found in revenue.
"""

from typing import NamedTuple

import numpy as np

from distmark.fitting.least_squares import Coefficients, Regression
from distmark.fitting.shock import SHOCK_SHARE, log_ratio, share_in_revenue
from distmark.fitting.year_blocks import BlockProducts
from distmark.kernels.device import Array, Resident, namespace
from distmark.kernels.linalg import apply
from distmark.panel.cell import Cell
from distmark.spec.methods.classic import ProxySpec
from distmark.spec.methods.demirer import DemirerSpec


class Stage(NamedTuple):
    """A first stage in a batch of draws."""

    coefficients: Coefficients
    share: Array
    """(draws, 1) the part of the shock that is in revenue; (draws, 0) unless that is fitted."""


class OutputShock:
    """Of `regression`, whose outcome is log output in all the cell's rows."""

    def __init__(self, spec: ProxySpec | DemirerSpec, cell: Cell, regression: Regression) -> None:
        self.regression, self._rule, self._ones = regression, spec.correct_shock, cell.ones
        ratio = log_ratio(spec, cell) if self._rule == "fitted" else np.empty(0)
        priced = np.isfinite(ratio)
        self.terms = (SHOCK_SHARE,) if priced.any() else ()
        """Names of the estimates in `Stage.share`."""
        if not self.terms:
            return
        blocks, columns = regression.blocks, [regression.own, regression.shared]
        ratio = np.where(priced, ratio - ratio[priced].mean(), 0.0) * cell.weight
        self._gross = float(cell.logs([spec.output]).var())
        # Sums by firm within each block, of the ratio times every column.
        self._with_ratio = []
        for span in blocks.spans:
            firms, place = np.unique(cell.firm[span], return_inverse=True)
            values = np.hstack([part.host[span] for part in columns]) * ratio[span, None]
            sums = [np.bincount(place, column) for column in values.T]
            self._with_ratio.append((Resident(firms), Resident(np.array(sums).T)))
        unpriced = [span.start + np.flatnonzero(~priced[span]) for span in blocks.spans]
        self._gaps = [number for number, rows in enumerate(unpriced) if len(rows)]
        rows = [unpriced[number] for number in self._gaps]
        self._unpriced = BlockProducts(columns, [], cell.firm, cell.weight, rows)

    def __call__(self, counts: Array | None) -> Stage:
        """For firm counts (draws, firms); None is the sample itself."""
        found = self.regression.sample if counts is None else self.regression(counts)
        counts = self._ones if counts is None else counts
        return Stage(found, self._share(found, counts) if self.terms else found.terms[:, :0])

    def _share(self, found: Coefficients, counts: Array) -> Array:
        """The slope of the log ratio on the shock, in the rows that have one."""
        xp, residual = namespace(counts), found.residual
        # Over all rows the shock adds up to zero. Those without a ratio are then taken away.
        size, total, squares = found.weight, 0.0 * found.weight, found.squares
        unpriced = self._unpriced(None if counts is self._ones else counts)
        for block, gram in zip(self._gaps, unpriced, strict=True):
            moments = apply(gram, residual[:, block, :])
            size, total = size - gram[:, 0, 0], total - moments[:, 0]
            squares = squares - xp.vecdot(moments, residual[:, block, :])
        ratio = product = 0.0
        for block, (firms, by_firm) in enumerate(self._with_ratio):
            some = xp.astype(xp.take(counts, firms.on(counts), axis=1), xp.float64)
            sums = some @ by_firm.on(counts)
            ratio, product = ratio + sums[:, 0], product + xp.vecdot(sums, residual[:, block, :])
        covariance, variance = product - ratio * total / size, squares - total * total / size
        return share_in_revenue(covariance / size, variance / size, self._gross)[:, None]

    def residual(self, stage: Stage, rows: slice = slice(None)) -> Array:
        """(draws, rows) the whole shock."""
        return self.regression.residuals(stage.coefficients.residual, rows)

    def in_revenue(self, stage: Stage, rows: slice) -> Array | None:
        """(draws, rows) what the markup takes out."""
        if not self.terms:
            return self.residual(stage, rows) if self._rule else None
        scaled = stage.coefficients.residual * stage.share[:, :, None]
        return self.regression.residuals(scaled, rows)

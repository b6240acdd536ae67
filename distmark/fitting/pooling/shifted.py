"""The estimator of a cell that borrows all its elasticities."""

from collections.abc import Sequence

import numpy as np

from distmark.fitting.estimator import Estimator, Fit, Point
from distmark.kernels.device import Array, namespace
from distmark.spec.methods.model import ModelSpec


class Blank(Estimator[ModelSpec]):
    """Stands in where a cell has no estimate to use: zero elasticities, which pooling shifts."""

    terms = ()

    def solve(self) -> Point:
        return Point(self.refit(None, self.cell.ones))

    def refit(self, point: Point | None, counts: Array) -> Fit:
        xp = namespace(counts)
        zeros = xp.zeros((counts.shape[0], 1), dtype=xp.float64, device=counts.device)
        return Fit(zeros[:, :0], zeros[:, 0] == 0, zeros)

    def elasticity(self, fit: Fit, inputs: Sequence[str], rows: slice) -> Array:
        return fit.parameters

    def productivity(self, fit: Fit) -> np.ndarray:
        return self.cell.logs([self.spec.output])[0]

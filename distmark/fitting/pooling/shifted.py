"""Firm-level values under pooled elasticities."""

from collections.abc import Sequence

import numpy as np

from distmark.fitting.estimator import Estimator, Fit, Point, mean_elasticity_terms
from distmark.kernels.device import Array, namespace
from distmark.panel.cell import Cell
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


def shifted_values(
    values: dict[str, np.ndarray], spec: ModelSpec, cell: Cell, rows: slice, shifts: np.ndarray
) -> dict[str, np.ndarray]:
    """`values` at `rows`, after each input's elasticity has moved by its one of `shifts`."""
    moves = dict(zip(mean_elasticity_terms(spec.inputs), shifts, strict=True))
    moves["elasticity"] = shifts[: len(spec.flexible)].sum()
    moves["productivity"] = -shifts @ cell.logs(spec.inputs)[:, rows]
    return values | {name: values[name] + move for name, move in moves.items()}

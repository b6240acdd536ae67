"""A rough idea of what a cell costs on one CPU core, for sizing tasks and for `distmark check`."""

from distmark.estimators import estimator_class
from distmark.fitting.estimator import Cost
from distmark.spec.methods.model import ModelSpec

SETUP_SECONDS = 0.02
"""For any cell: reading it, and writing its firm-level rows."""
ROW_SECONDS = 5e-7
SUM_SECONDS = 3e-9
"""For each row and draw: the sums for the aggregates, with about a third of the rows served."""
ROW_BYTES = 300


def cost(spec: ModelSpec, rows: int) -> Cost:
    own = estimator_class(spec.method).cost(spec, rows)
    return Cost(
        own.setup_seconds + SETUP_SECONDS + ROW_SECONDS * rows,
        own.draw_seconds + SUM_SECONDS * rows,
        own.peak_bytes + ROW_BYTES * rows,
    )

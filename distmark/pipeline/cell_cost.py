"""A rough idea of what a cell costs on one CPU core, for sizing tasks and for `distmark check`."""

from distmark.estimators import estimator_class
from distmark.fitting.estimator import Cost
from distmark.pipeline.source import HELD_ROWS
from distmark.spec.methods.model import ModelSpec

SETUP_SECONDS = 0.025
"""For any cell: reading it, and writing its firm-level rows."""
ROW_SECONDS = 5e-7
STREAM_SECONDS = 2e-6
"""For each row of a streamed cell: every task reads it, and forms its products, again."""
SUM_SECONDS = 8e-9
"""For each served row and draw: the sums for the aggregates."""
ROW_BYTES = {False: 350, True: 100}
"""For a row that is held, and for one that is streamed."""


def cost(spec: ModelSpec, rows: int, served: int, years: int, run: tuple[int, int] | None) -> Cost:
    """For a cell of so many `rows` in so many `years`, of which it has `served` with markups.

    `run` counts the rows and the windows of the run whose years it shares.
    """
    method = estimator_class(spec.method)
    own = method.cost_in_years(spec, rows, years, run)
    streams = not run and rows > HELD_ROWS
    return Cost(
        own.setup_seconds + SETUP_SECONDS + ROW_SECONDS * served + STREAM_SECONDS * rows * streams,
        own.draw_seconds + SUM_SECONDS * served,
        own.peak_bytes + ROW_BYTES[streams] * (run[0] if run else rows),
    )

"""Solving one first-order condition for every firm and year at once."""

from collections.abc import Callable

import numpy as np

from distmark.errors import JobError
from distmark.simulate.population import Grid

TOLERANCE = 1e-11
MAX_STEPS = 60


def newton(step: Callable[[Grid], Grid], start: Grid) -> Grid:
    """The root of a condition, given `step`: the condition's value over its slope.

    The unknown is a logarithm, so a step is held to one unit: a full step can overshoot far.
    """
    root = start
    for _ in range(MAX_STEPS):
        move = step(root)
        root = root - np.clip(move, -1.0, 1.0)
        if np.abs(move).max() < TOLERANCE:
            return root
    raise JobError(
        "With these options some firms have no best choice of inputs. "
        "Take values nearer the defaults."
    )

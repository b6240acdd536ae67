"""Solving one first-order condition for every firm and year at once."""

from collections.abc import Callable

import numpy as np

from distmark.errors import JobError
from distmark.simulate.population import Grid

TOLERANCE = 1e-11
MAX_STEPS = 200


def newton(condition: Callable[[Grid], tuple[Grid, Grid | float]], start: Grid) -> Grid:
    """The root of a monotone `condition`, which returns its value and its slope.

    The unknown is a logarithm, so a step is held to one unit: a full step can overshoot far.
    """
    root = start
    for _ in range(MAX_STEPS):
        value, slope = condition(root)
        if np.abs(value).max() < TOLERANCE:
            return root
        root = root - np.clip(value / slope, -1.0, 1.0)
    raise JobError(
        "With these options some firms have no best choice of inputs. "
        "Take values nearer the defaults."
    )

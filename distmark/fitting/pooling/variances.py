"""How much true elasticities differ between industries, and between their groups.

An estimate is the economy's mean, plus a deviation for each group that holds the industry, plus
the industry's own, plus sampling error (Fay and Herriot). With few industries maximum likelihood
often puts a variance at zero, and would pool completely. So each variance is a posterior mean.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

PRIOR_SCALE = 0.05
"""Of the half-Cauchy prior on each standard deviation, in units of elasticity."""
SMALLEST, LARGEST = 0.002, 0.4
"""The standard deviations that the grid spans."""
GRID_POINTS = 4096


class Sample(NamedTuple):
    """The usable estimates of one elasticity at one time, one for each industry."""

    estimates: np.ndarray
    """(industries,)"""
    noise: np.ndarray
    """(industries,) sampling variances."""
    groups: np.ndarray
    """(levels, industries) nested group numbers, the narrowest first."""


def deviation_variances(samples: Sequence[Sample], levels: int) -> np.ndarray:
    """(1 + levels,) for industries within their group, then for each level within the next.

    Samples at different times hold the same industries, so together they count as one.
    """
    steps = min(int(GRID_POINTS ** (1 / (1 + levels)) + 0.5), 48)
    deviations = np.array(list(product(np.geomspace(SMALLEST, LARGEST, steps), repeat=1 + levels)))
    log_prior = np.log(deviations / (1 + (deviations / PRIOR_SCALE) ** 2)).sum(axis=1)
    grid = deviations**2
    log_posterior = log_prior + np.mean([log_likelihood(s, grid) for s in samples], axis=0)
    weights = np.exp(log_posterior - log_posterior.max())
    return weights @ grid / weights.sum()


def log_likelihood(sample: Sample, grid: np.ndarray) -> np.ndarray:
    """(points,) restricted, up to a constant, at each row of `grid` (points, 1 + levels).

    Each step up the nesting reduces a group to the weighted mean of its members.
    """
    means, noise = sample.estimates[None, :], sample.noise[None, :]
    total, first = np.zeros(len(grid)), np.arange(len(sample.estimates))
    for level, groups in enumerate([*sample.groups, np.zeros_like(first)]):
        _, chosen, parent = np.unique(groups[first], return_index=True, return_inverse=True)
        members = np.eye(len(chosen))[parent]
        precision = 1 / (noise + grid[:, level, None])
        summed = precision @ members
        centres = (precision * means) @ members / summed
        squares = precision * (means - centres[:, parent]) ** 2
        total += (np.log(precision) - squares).sum(axis=1) / 2 - np.log(summed).sum(axis=1) / 2
        means, noise, first = centres, 1 / summed, first[chosen]
    return total

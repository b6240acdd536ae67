"""The best linear prediction of each industry's elasticity, and what it leaves unknown."""

import hashlib
import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

TAIL_DEGREES = 4
"""Industries' own deviations follow Student's t, so that a true outlier keeps its value."""
_ROUNDS = 8


class Prediction(NamedTuple):
    weights: np.ndarray
    """(industries, industries) each row adds to one; zero on industries without an estimate."""
    own_variance: np.ndarray
    """(industries,) of each industry's own deviation."""


def predict(
    estimates: np.ndarray, noise: np.ndarray, groups: np.ndarray, variances: np.ndarray
) -> Prediction:
    """From (industries,) estimates and sampling variances, the latter infinite where unusable.

    `groups` (levels, industries) and `variances` (1 + levels,) are as in `variances.py`.
    """
    seen = np.flatnonzero(np.isfinite(noise))
    shared = np.tensordot(variances[1:], groups[:, :, None] == groups[:, None, seen], axes=1)
    own = np.full(len(noise), variances[0])
    for remaining in reversed(range(_ROUNDS)):
        inverse = np.linalg.inv(shared[seen] + np.diag((own + noise)[seen]))
        mean = inverse.sum(axis=0) / inverse.sum()
        residual = inverse - np.outer(inverse.sum(axis=1), mean)
        if remaining:  # The expected square of each deviation, given all the estimates.
            square = own[seen] + own[seen] ** 2 * (
                (residual @ estimates[seen]) ** 2 - residual.diagonal()
            )
            own[seen] = (TAIL_DEGREES * variances[0] + square) / (TAIL_DEGREES + 1)
    weights = np.zeros((len(noise), len(noise)))
    weights[:, seen] = mean + (shared + np.diag(own)[:, seen]) @ residual
    return Prediction(weights, own)


def pooled_draws(
    prediction: Prediction, draws: np.ndarray, normals: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """(industries, 1 + draws) from the industries' own `draws` of that shape.

    The weights smooth true deviations away too, and no resampling of firms shows that error. So
    each draw adds what they would remove from deviations simulated with `normals`, which are
    (1 + levels, industries, draws) and equal within a group.
    """
    deviations = np.sqrt(prediction.own_variance)[:, None] * normals[0]
    deviations += np.tensordot(np.sqrt(variances[1:]), normals[1:], axes=1)
    pooled = prediction.weights @ draws
    pooled[:, 1:] += deviations - prediction.weights @ deviations
    return pooled


def hashed_normals(seed: int, name: Sequence[str | int], draws: int) -> np.ndarray:
    """(draws,) standard normal numbers that depend only on the seed, the name and the draw."""
    key = int.from_bytes(hashlib.sha256(json.dumps([seed, *name]).encode()).digest()[:16])
    # A bit generator's stream is stable across NumPy's versions; its distributions are not.
    bits = np.random.Philox(key=key).random_raw(2 * draws).reshape(draws, 2)
    radius, angle = ((bits >> 11).T + 0.5) / 2**53
    return np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)

"""Bootstrap standard errors and percentile intervals, for many series at once."""

import numpy as np

MIN_GOOD_SHARE = 0.1
"""With a smaller share of good draws, or fewer than two, a series gets no interval."""


def good_draws(series: np.ndarray) -> np.ndarray:
    """How many of the draws 1..n of each (..., 1 + draws) series are finite."""
    return np.isfinite(series[..., 1:]).sum(axis=-1)


def intervals(series: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """`se`, `lower` and `upper` of (..., 1 + draws) series, from their finite draws 1..n.

    The percentiles are NumPy's "weibull" ones. `nanquantile` itself loops over series in Python.
    """
    total = series.shape[-1] - 1
    if total < 2:
        return {}
    finite = np.isfinite(series[..., 1:])
    good = finite.sum(axis=-1, keepdims=True)
    count = np.maximum(good, 2)
    draws = np.where(finite, series[..., 1:], 0.0)
    draws -= draws.sum(axis=-1, keepdims=True) / count
    draws *= finite
    found = {"se": np.sqrt(np.vecdot(draws, draws)[..., None] / (count - 1))}

    draws = np.where(finite, series[..., 1:], np.finfo(float).max)
    draws.sort(axis=-1)
    for name, probability in (("lower", (1 - level) / 2), ("upper", (1 + level) / 2)):
        position = np.clip(probability * (count + 1) - 1, 0, count - 1)
        below = np.minimum(position.astype(int), count - 2)
        low, high = (np.take_along_axis(draws, below + step, axis=-1) for step in (0, 1))
        found[name] = low + (position - below) * (high - low)
    enough = good >= max(2, MIN_GOOD_SHARE * total)
    return {name: np.where(enough, values, np.nan)[..., 0] for name, values in found.items()}

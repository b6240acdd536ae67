"""Weighted ranks and quantiles for a batch of draws. A weight of 2 acts as two equal rows."""

from distmark.kernels.device import Array, namespace

TIE = 1e-11
"""Values this close are tied: equal rows can leave a matrix product with different rounding."""


def _cumulative(values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The order (draws, n), the sorted values, and the share (draws, n + 1) of weight before."""
    xp = namespace(values)
    order = xp.argsort(values, axis=1, stable=False)
    below = xp.cumulative_sum(
        xp.take_along_axis(weights, order, axis=1), axis=1, include_initial=True
    )
    return order, xp.take_along_axis(values, order, axis=1), below / below[:, -1:]


def midranks(values: Array, weights: Array) -> Array:
    """(draws, n) the share of weight below each value, plus half of that tied with it."""
    xp = namespace(values)
    order, ordered, below = _cumulative(values, weights)
    edge = xp.ones_like(ordered[:, :1], dtype=xp.bool)
    gaps = ordered[:, 1:] - ordered[:, :-1] > TIE
    opens = xp.reshape(xp.concat([edge, gaps], axis=1), (-1,))
    closes = xp.reshape(xp.concat([gaps, edge], axis=1), (-1,))
    middle = (xp.reshape(below[:, :-1], (-1,))[opens] + xp.reshape(below[:, 1:], (-1,))[closes]) / 2
    ranks = xp.take(middle, xp.cumulative_sum(xp.astype(opens, xp.int64)) - 1)
    places = xp.argsort(order, axis=1, stable=False)
    return xp.take_along_axis(xp.reshape(ranks, values.shape), places, axis=1)


def normal_scores(ranks: Array) -> Array:
    """Tukey's approximation to the normal quantile, which is finite at 0 and 1."""
    return 4.91 * (ranks**0.14 - (1 - ranks) ** 0.14)


def quantiles(values: Array, weights: Array, bins: int) -> Array:
    """(draws, bins - 1) the values (draws, n) that cut the weight into equal bins."""
    xp = namespace(values)
    _, ordered, below = _cumulative(values, weights)
    places = [xp.count_nonzero(below[:, 1:] < cut / bins - TIE, axis=1) for cut in range(1, bins)]
    return xp.take_along_axis(ordered, xp.stack(places, axis=1), axis=1)

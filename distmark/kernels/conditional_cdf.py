"""A conditional distribution function, from a logit at each point of a grid, for many draws."""

from distmark.kernels.device import Array, namespace
from distmark.kernels.linalg import apply, select, solve_normal, update
from distmark.kernels.ranks import quantiles

RIDGE = 1e-6
"""On the mean square of the log odds: the outer logits often separate, and have no maximum."""
MAX_ITERATIONS = 200
TOLERANCE = 1e-7
"""After a Newton step this short, the error is about its square."""


def softplus(values: Array) -> Array:
    """log(1 + exp(values)), without overflow."""
    xp = namespace(values)
    size = xp.abs(values)
    return (values + size) / 2 + xp.log1p(xp.exp(-size))


def logistic(values: Array) -> Array:
    return 0.5 + 0.5 * namespace(values).tanh(values / 2)


def conditional_log_odds(values: Array, basis: Array, weights: Array, bins: int) -> Array:
    """(draws, n) the log odds of a value at or below each row's own, given its regressors.

    `values` is (n,), `basis` (terms, n) and `weights` (draws, n), adding up to one. Log odds are
    interpolated between the grid's points, and extrapolated beyond them. NaN marks a failed draw.
    """
    xp = namespace(weights)
    grid = quantiles(xp.broadcast_to(values, weights.shape), weights, bins)
    coefficients = xp.zeros_like(weights[:, :1] * basis[:, 0])
    result = before = xp.zeros_like(weights)
    for point in range(bins - 1):
        upper, lower = grid[:, point : point + 1], grid[:, max(point - 1, 0) : max(point, 1)]
        coefficients = _logit(xp.astype(values <= upper, xp.float64), basis, weights, coefficients)
        odds = coefficients @ basis
        # Heaped values repeat a grid point, which leaves a bin without width.
        wide = upper > lower
        line = odds + (odds - before) * (values - upper) / xp.where(wide, upper - lower, 1.0)
        inside = (values > lower) | (lower == grid[:, :1])
        result, before = xp.where(wide & inside, line, result), odds
    return xp.where(grid[:, -1:] > grid[:, :1], result, xp.nan)


def _logit(outcome: Array, basis: Array, weights: Array, start: Array) -> Array:
    """(draws, terms) by Newton's method. A draw halves its step until its loss falls."""
    xp = namespace(weights)
    coefficients, active = start, xp.all(xp.isfinite(start), axis=1)
    for _ in range(MAX_ITERATIONS):
        index = xp.nonzero(active)[0]
        if index.shape[0] == 0:
            break
        old = select(coefficients, index)
        new, going = _newton(select(outcome, index), basis, select(weights, index), old)
        coefficients, active = (
            update(coefficients, active, new),
            active & update(active, active, going),
        )
    return xp.where(active[:, None], xp.nan, coefficients)


def _newton(outcome: Array, basis: Array, weights: Array, old: Array) -> tuple[Array, Array]:
    """The coefficients after one step, and whether each draw needs another."""
    xp = namespace(weights)

    def loss(odds: Array) -> Array:
        return xp.vecdot(weights, softplus(odds) + odds * (RIDGE / 2 * odds - outcome))

    odds = old @ basis
    chance = logistic(odds)
    scaled = basis * xp.sqrt(weights * (chance * (1 - chance) + RIDGE))[:, None, :]
    gradient = apply(basis, weights * (outcome - chance - RIDGE * odds))
    step = solve_normal(scaled @ scaled.mT, gradient[:, :, None])[:, :, 0]
    change = step @ basis
    length, limit = xp.ones_like(step[:, :1]), loss(odds) + 1e-13
    for _ in range(30):
        worse = loss(odds + length * change) > limit
        if xp.nonzero(worse)[0].shape[0] == 0:
            break
        length = xp.where(worse[:, None], length / 2, length)
    return old + length * step, xp.vecdot(weights, change * change) > TOLERANCE**2

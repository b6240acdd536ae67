"""Linear algebra on stacks of small matrices, in which one bad matrix never sinks the stack."""

from distmark.kernels.device import Array, namespace

RANK_TOLERANCE = 1e-11
"""An eigenvalue of a correlation matrix below this counts as zero."""


def apply(matrices: Array, vectors: Array) -> Array:
    """(..., a, b) times (..., b), giving (..., a)."""
    return (matrices @ vectors[..., None])[..., 0]


def identity(like: Array) -> Array:
    """The identity matrix that fits the square matrices `like`."""
    return namespace(like).eye(like.shape[-1], dtype=like.dtype, device=like.device)


def finite(stack: Array) -> Array:
    """(draws,) whether all of a draw's entries are finite."""
    xp = namespace(stack)
    return xp.all(xp.isfinite(stack), axis=tuple(range(1, stack.ndim)))


def _correlation(gram: Array) -> tuple[Array, Array]:
    """Scale to a unit diagonal. Empty columns get scale 0; a non-finite matrix gets scale NaN."""
    xp = namespace(gram)
    sound = finite(gram)[:, None]
    gram = xp.where(sound[:, :, None], gram, identity(gram))
    diagonal = xp.linalg.diagonal(gram)
    filled = diagonal > 1e-14 * xp.max(diagonal, axis=-1, keepdims=True)
    filled &= diagonal > 0
    scale = xp.where(filled, 1 / xp.sqrt(xp.where(filled, diagonal, 1.0)), 0.0)
    return gram * scale[:, :, None] * scale[:, None, :], xp.where(sound, scale, xp.nan)


def solve_normal(gram: Array, right: Array) -> Array:
    """Solve normal equations: (draws, p, p) and (draws, p, r) give (draws, p, r).

    A direction without variation, such as a dummy that a draw leaves out, gets no weight, so fitted
    values stay those of least squares. A small ridge does that; refining takes its bias out again.
    """
    xp = namespace(gram)
    scaled, scale = _correlation(gram)
    right = right * scale[:, :, None]
    inverse = xp.linalg.inv(scaled + RANK_TOLERANCE * identity(gram))
    solution = inverse @ right
    for _ in range(2):
        solution = solution + inverse @ (right - scaled @ solution)
    return solution * scale[:, :, None]


def whitener(gram: Array) -> Array:
    """(draws, p, p) matrices W with W gram W' = I, but for a zero row for each lost rank."""
    xp = namespace(gram)
    scaled, scale = _correlation(gram)
    values, vectors = xp.linalg.eigh(scaled)
    kept = values > RANK_TOLERANCE
    root = xp.where(kept, 1 / xp.sqrt(xp.where(kept, values, 1.0)), 0.0)
    return vectors.mT * root[:, :, None] * scale[:, None, :]


def full_rank(gram: Array) -> Array:
    """(draws,) whether each Gram matrix is finite and has an inverse."""
    scaled, scale = _correlation(gram)
    return finite(scale) & (namespace(gram).linalg.eigvalsh(scaled)[:, 0] > RANK_TOLERANCE)


def select(stack: Array, index: Array | None) -> Array:
    """Some draws of a stack. A stack of one serves every draw, and so does `index=None`."""
    if index is None or stack.shape[0] == 1:
        return stack
    return namespace(stack).take(stack, index, axis=0)


def update(stack: Array, mask: Array, values: Array) -> Array:
    """`stack` with the draws in `mask` replaced, in order, by those of `values`."""
    xp = namespace(stack)
    if values.shape[0] == stack.shape[0]:
        return values
    place = xp.cumulative_sum(xp.astype(mask, xp.int64)) - 1
    spread = xp.take(values, xp.where(mask, place, 0), axis=0)
    return xp.where(xp.reshape(mask, (-1,) + (1,) * (stack.ndim - 1)), spread, stack)


def join(blocks: list[Array], axis: int) -> Array:
    """Concatenate matrices of which some are (draws, a, b) and others serve every draw."""
    xp = namespace(blocks[0])
    draws = max(block.shape[0] if block.ndim == 3 else 1 for block in blocks)
    return xp.concat([xp.broadcast_to(b, (draws, *b.shape[-2:])) for b in blocks], axis=axis)

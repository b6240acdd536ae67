"""Bootstrap draws as firm weights.

A firm's weight is a Poisson(1) count that depends only on (seed, draw, firm key). It is therefore
the same in every window, industry, model and task, with no state to share.
"""

import math

import numpy as np

from distmark.kernels.device import Array, Resident, namespace, pieces, tile, to_device

_LANES = 4  # One 64-bit hash holds a 16-bit uniform for each of four draws.
_GOLDEN = 0x9E3779B97F4A7C15
_FACTORS = Resident(np.array([0xBF58476D1CE4E5B9, 0x94D049BB133111EB], dtype=np.uint64))


def _poisson_table() -> np.ndarray:
    cdf = np.cumsum([math.exp(-1) / math.factorial(count) for count in range(12)])
    return np.searchsorted(cdf, (np.arange(2**16) + 0.5) / 2**16).astype(np.int8)


_POISSON = Resident(_poisson_table())


def _mix(bits: Array) -> Array:
    """The SplitMix64 finaliser, in place on uint64."""
    factors = _FACTORS.on(bits)
    bits ^= bits >> 30
    bits *= factors[0]
    bits ^= bits >> 27
    bits *= factors[1]
    bits ^= bits >> 31
    return bits


def scramble(integers: np.ndarray) -> np.ndarray:
    """SplitMix64's output function. It is one to one, so integer ids never collide."""
    return _mix(integers.astype(np.uint64) + _GOLDEN)


def firm_counts(keys: Array, seed: int, draws: range) -> Array:
    """How often each firm stands in each draw: int8 (draws, firms), on the device of `keys`.

    `keys` are the firms' uint64 hashes. Draws count from 1; draw 0 is the sample itself.
    """
    xp = namespace(keys)
    first, skip = divmod(draws.start - 1, _LANES)
    groups = np.arange(first, (draws.stop - 2) // _LANES + 1, dtype=np.uint64)
    streams = _mix(scramble(np.array([seed], dtype=np.uint64)) + (groups + 1) * _GOLDEN)
    streams = to_device(streams[:, None], keys)
    shifts = to_device(16 * np.arange(_LANES)[:, None], keys)
    counts = xp.empty((len(draws), keys.shape[0]), dtype=xp.int8, device=keys.device)
    for firms in pieces(0, keys.shape[0], tile(keys) // (_LANES * len(groups))):
        bits = xp.astype(_mix(streams ^ keys[firms]), xp.int64)
        uniform = bits[:, None, :] >> shifts
        uniform &= 0xFFFF
        drawn = xp.take(_POISSON.on(keys), xp.reshape(uniform, (-1,)))
        counts[:, firms] = xp.reshape(drawn, (_LANES * len(groups), -1))[
            skip : skip + len(draws), :
        ]
    return counts

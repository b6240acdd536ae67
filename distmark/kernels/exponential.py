"""The exponential of arguments near zero."""

import numpy as np
from numpy.lib.introspect import opt_func_info

from distmark.kernels.device import Array, namespace

NEAR_ZERO = 0.3
"""Up to here the approximation's relative error, about x^9 / 25,401,600, is under 1e-12."""
_TARGETS = opt_func_info("^exp$", "float64").get("exp", {}).values()
HAS_AVX_512 = any(target["current"].startswith(("AVX512", "X86_V4")) for target in _TARGETS)


def exp_near_zero(x: Array) -> Array:
    """exp(x) for any x; faster on a CPU when all of x is near zero.

    Without AVX-512, NumPy takes float64 exponentials one at a time. The (4, 4) Pade approximant
    needs only vectorised arithmetic, and half the time.
    """
    if HAS_AVX_512 or not isinstance(x, np.ndarray):
        return namespace(x).exp(x)
    odd = x * x
    if not odd.max(initial=0) <= NEAR_ZERO**2:  # Also where there is a NaN.
        return np.exp(x)
    even = odd + 180
    even *= odd
    even += 1680
    odd += 42
    odd *= x
    odd *= 20
    ratio = even + odd
    even -= odd
    ratio /= even
    return ratio

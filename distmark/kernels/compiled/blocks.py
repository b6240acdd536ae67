"""What the compiled kernels are built from: loops over a block of rows that run on vector units."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit, types

from distmark.kernels.compiled import stamp

BLOCK = 256
"""Rows at a time, so that a draw's work arrays stay in the first-level cache."""
STRIDE = BLOCK + 8
"""Of a work array's rows; a power of two would put them all in the same cache sets."""

# Sums may be reordered, which vectorises them. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_LN2 = math.log(2)
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_TWO_TO_52 = int(np.float64(2.0**52).view(np.int64))
_EVEN = tuple(1 / math.factorial(power) for power in range(12, -1, -2))
_ODD = tuple(1 / math.factorial(power) for power in range(11, 0, -2))
_ATANH = tuple(2 / power for power in range(19, 0, -2))

_INNER: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
part = njit(forceinline=True, **_INNER)
"""Marks a function that only kernels call."""


def reads(dtype: str, dimensions: int) -> Any:
    """The type of a contiguous array argument, which may lie in read-only memory."""
    return types.Array(getattr(types, dtype), dimensions, "C", readonly=True)


def writes(dimensions: int) -> Any:
    return types.Array(types.float64, dimensions, "C")


VECTOR, MATRIX = reads("float64", 1), reads("float64", 2)


def kernel(*arguments: Any) -> Callable[[Callable[..., None]], Any]:
    """Compile for these argument types now, through Numba's cache wherever that works."""

    def compiled(function: Callable[..., None]) -> Any:
        try:
            # Numba would notice a change in the kernel's own file, but not in this one.
            function.__qualname__ += "_" + stamp(function.__module__.rpartition(".")[2])
            return njit(types.void(*arguments), cache=True, nogil=True, **_OPTIONS)(function)
        except Exception:  # No folder can be written, the disk is full or the cache is damaged.
            return njit(types.void(*arguments), nogil=True, **_OPTIONS)(function)

    return compiled


@part
def _horner(coefficients: Any, x: float) -> float:
    total = coefficients[0]
    for place in range(1, len(coefficients)):
        total = total * x + coefficients[place]
    return total


@part
def exp_and_inverse(x: float) -> tuple[float, float]:
    """exp(x) and exp(-x) to about 1e-15; NaN where either overflows. libm's does not vectorise."""
    twos = np.rint(x * (1 / _LN2))
    rest = x - twos * _LN2 if abs(x) < 708 else np.nan
    cosh, sinh = _horner(_EVEN, rest * rest), rest * _horner(_ODD, rest * rest)
    # Adding 2^52 leaves an integer in the low bits, from where it is shifted into the exponent.
    up = np.float64(twos + (2.0**52 + 1023)).view(np.int64) << 52
    down = (2046 << 52) - up
    return (
        (cosh + sinh) * np.int64(up).view(np.float64),
        (cosh - sinh) * np.int64(down).view(np.float64),
    )


@part
def log(x: float) -> float:
    """Of a positive and normal x, to about 1e-15."""
    bits = np.float64(x).view(np.int64)
    exponent = ((bits + ((1023 << 52) - _ROOT_HALF)) >> 52) & 0x7FF
    near_one = np.int64(bits - ((exponent - 1023) << 52)).view(np.float64)
    twos = np.rint(np.int64(exponent | _TWO_TO_52).view(np.float64) - (2.0**52 + 1023))
    ratio = (near_one - 1) / (near_one + 1)
    return twos * _LN2 + ratio * _horner(_ATANH, ratio * ratio)


@njit(inline="always")
def work(rows: int) -> np.ndarray:
    """(at least `rows`, STRIDE) zeros, with room for `add_dots` to round up."""
    return np.zeros((rows + 3, STRIDE))


@part
def pick_counts(counts: Any, draw: int, firm: Any, start: int, n: int, into: Any, at: int) -> None:
    """Row `at` of `into` becomes the draw's counts of the n rows from `start`."""
    first = np.uint64(start)
    for row in range(n):
        into[at, row] = counts[draw, np.uint64(firm[first + np.uint64(row)])]


@part
def copy_block(source: Any, first: int, start: int, n: int, into: Any) -> None:
    """`into` gets the n rows from `start` of the columns of `source` from `first` on."""
    for column in range(first, len(source)):
        for row in range(n):
            into[column, row] = source[column, np.uint64(start) + np.uint64(row)]


@njit(**_INNER)
def multiply_out(
    offset: Any, coefficients: Any, basis: Any, terms: Any, draw: int, start: int, n: int, out: Any
) -> None:
    """Rows 0 and 1 of `out` become a block of a `Linear` for this draw and the next.

    Two draws share each load of the `basis` block, of which `terms` is the span.
    """
    for own in range(2):
        if draw + own < len(offset):
            for row in range(n):
                out[own, row] = offset[draw + own, np.uint64(start) + np.uint64(row)]
        else:
            for row in range(n):
                out[own, row] = 0.0
    c, d, e = coefficients, draw, draw + 1
    for k in range(terms[0], terms[1], 5):
        a0, a1, a2, a3, a4 = c[d, k], c[d, k + 1], c[d, k + 2], c[d, k + 3], c[d, k + 4]
        b0, b1, b2, b3, b4 = c[e, k], c[e, k + 1], c[e, k + 2], c[e, k + 3], c[e, k + 4]
        for row in range(n):
            v, w, x = basis[k, row], basis[k + 1, row], basis[k + 2, row]
            y, z = basis[k + 3, row], basis[k + 4, row]
            one = out[0, row] + a0 * v + a1 * w + a2 * x + a3 * y + a4 * z
            two = out[1, row] + b0 * v + b1 * w + b2 * x + b3 * y + b4 * z
            out[0, row], out[1, row] = one, two


@njit(**_INNER)
def add_dots(left: Any, i: int, right: Any, j: int, n: int, out: Any, a: int, b: int) -> None:
    """out[a:a + 3, b:b + 4] += left[i:i + 3, :n] @ right[j:j + 4, :n].T

    Twelve running sums and their operands fill the sixteen vector registers of most processors.
    """
    s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = s20 = s21 = s22 = s23 = 0.0
    for row in range(n):
        x, y, z = left[i, row], left[i + 1, row], left[i + 2, row]
        column = right[j, row]
        s00, s10, s20 = s00 + x * column, s10 + y * column, s20 + z * column
        column = right[j + 1, row]
        s01, s11, s21 = s01 + x * column, s11 + y * column, s21 + z * column
        column = right[j + 2, row]
        s02, s12, s22 = s02 + x * column, s12 + y * column, s22 + z * column
        column = right[j + 3, row]
        s03, s13, s23 = s03 + x * column, s13 + y * column, s23 + z * column
    sums = (s00, s01, s02, s03, s10, s11, s12, s13, s20, s21, s22, s23)
    for place in range(12):
        out[a + place // 4, b + place % 4] += sums[place]

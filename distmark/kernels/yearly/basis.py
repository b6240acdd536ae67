"""A polynomial basis that is evaluated for a few rows at a time, and never held whole."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from distmark.kernels.basis import Monomial, centred, monomials
from distmark.kernels.device import Array, Resident, namespace
from distmark.kernels.linalg import RANK_TOLERANCE

Rows: TypeAlias = Array
"""A slice, or an array of positions on the device."""


def pick(values: Array, rows: Rows) -> Array:
    """Some entries of the last axis."""
    if isinstance(rows, slice):
        return values[..., rows]
    return namespace(values).take(values, rows, axis=values.ndim - 1)


class Run(NamedTuple):
    """`size` products of one column with consecutive others, which go to consecutive places."""

    target: int
    left: int
    right: int
    size: int


def runs(factors: Sequence[tuple[int, int]], first: int = 0, in_place: bool = False) -> list[Run]:
    """Group the products of `factors`, which go to the places from `first` on, into few steps.

    `in_place` says that products are among the later factors, so a run may not read its own.
    """
    found: list[Run] = []
    for target, (left, right) in enumerate(factors, start=first):
        last = found[-1] if found else Run(0, -1, -1, 0)
        follows = left == last.left and right == last.right + last.size
        if follows and not (in_place and right >= last.target):
            found[-1] = last._replace(size=last.size + 1)
        else:
            found.append(Run(target, left, right, 1))
    return found


def multiply(steps: Sequence[Run], left: Array, right: Array, out: Array, shift: int = 0) -> None:
    """Write the products into `out`. Arrays are (columns, rows); `shift` moves all places."""
    for target, one, other, size in steps:
        factors = left[shift + one, :], right[shift + other : shift + other + size, :]
        if isinstance(out, np.ndarray):
            np.multiply(*factors, out=out[shift + target : shift + target + size])
        else:
            out[shift + target : shift + target + size, :] = factors[0] * factors[1]


class RowBasis:
    """The constant, monomials in some `variables`, and `further` columns, all standardised.

    The monomials are complete up to `degree`, and up to `input_degree` in the first `inputs`
    variables. Each variable is made uncorrelated with those before it, so the first `1 + inputs`
    columns span the constant and the inputs, and the basis is continuous in the data.
    """

    def __init__(
        self,
        variables: Sequence[np.ndarray],
        further: Sequence[np.ndarray],
        inputs: int,
        degree: int,
        input_degree: int,
    ) -> None:
        atoms = np.empty((len(variables) + len(further), len(variables[0])))
        self.means = np.array([values.mean() for values in variables])
        self._loadings = _decorrelate(variables, atoms)
        self.variables = count = self._loadings.shape[1]
        self._scales = [_standardise(v, atoms[count + place]) for place, v in enumerate(further)]
        self._atoms = Resident(atoms[: count + len(further)])

        terms = [(), *monomials(range(count), max(degree, 1))]
        self.complete = len(terms) if degree else 1
        """So many leading columns are the polynomial of `degree`."""
        terms += [t for t in monomials(range(inputs), input_degree) if len(t) > max(degree, 1)]
        self._place = {term: place for place, term in enumerate(terms)}
        higher = [(1 + term[0], self._place[term[1:]]) for term in terms[1 + count :]]
        self._runs = runs(higher, 1 + count, in_place=True)
        self.labels: list[Monomial] = [*terms, *((count + j,) for j in range(len(further)))]
        """Each column as a product of uncorrelated variables and further columns."""
        self.width = len(self.labels)

    def fill(self, out: Array, start: int, rows: Rows) -> None:
        """Write the columns at `rows` into `out`, from its row `start` on."""
        atoms, count = pick(self._atoms.on(out), rows), self.variables
        out[start, :] = 1.0
        out[start + 1 : start + 1 + count, :] = atoms[:count, :]
        multiply(self._runs, out, out, out, start)
        if self._scales:
            out[start + len(self._place) : start + self.width, :] = atoms[count:, :]

    def __call__(self, rows: Rows, like: Array) -> Array:
        """(width, rows) on the device of `like`."""
        out = blank(self.width, rows, like)
        self.fill(out, 0, rows)
        return out

    def further(self, index: int) -> np.ndarray:
        """(width,) the coordinates of a further column, less its mean."""
        return self._scales[index] * (np.arange(self.width) == len(self._place) + index)

    def polynomial(self, terms: Sequence[Monomial], centre: np.ndarray) -> np.ndarray:
        """(width, terms) coordinates of monomials in the first variables, less their `centre`."""
        offsets = self.means.copy()
        offsets[: len(centre)] -= centre
        offsets[len(centre) :] = 0.0
        coordinates = np.zeros((self.width, len(terms)))
        for column, term in zip(coordinates.T, terms, strict=True):
            parts: list[tuple[Monomial, float]] = [((), 1.0)]
            for variable in term:
                factor: list[tuple[Monomial, float]] = [((), offsets[variable])]
                factor += [((j,), load) for j, load in enumerate(self._loadings[variable]) if load]
                parts = [(a + b, x * y) for a, x in parts for b, y in factor]
            for monomial, value in parts:
                column[self._place[tuple(sorted(monomial))]] += value
        return coordinates


def blank(width: int, rows: Rows, like: Array) -> Array:
    xp, size = namespace(like), rows.stop - rows.start if isinstance(rows, slice) else rows.shape[0]
    return xp.empty((width, size), dtype=xp.float64, device=like.device)


def _standardise(values: np.ndarray, out: np.ndarray) -> float:
    out[:] = centred(values[None])[0]
    scale = float(np.sqrt(out @ out / len(out))) or 1.0
    out /= scale
    return scale


def _decorrelate(variables: Sequence[np.ndarray], out: np.ndarray) -> np.ndarray:
    """Gram-Schmidt into the first rows of `out`. Returns the loadings (variables, independent)."""
    loadings, count = np.zeros((len(variables),) * 2), 0
    for own, values in zip(loadings, variables, strict=True):
        rest = out[count]
        scale = _standardise(values, rest)
        for earlier in range(count):
            own[earlier] = out[earlier] @ rest / len(rest)
            rest -= own[earlier] * out[earlier]
        if (left := rest @ rest / len(rest)) > RANK_TOLERANCE:
            own[count] = np.sqrt(left)
            rest /= own[count]
            count += 1
        own *= scale
    return loadings[:, :count]

"""Polynomials and well-conditioned bases, built on the host once for each cell.

Normal equations square the condition number, so raw powers of correlated inputs would lose most
digits. Data matrices here are (columns, rows).
"""

from itertools import combinations_with_replacement

import numpy as np

from distmark.kernels.linalg import whitener

Monomial = tuple[int, ...]
"""The variables multiplied, in order: (0, 0, 2) is x0 * x0 * x2, and () is the constant."""


def monomials(variables: range, degree: int) -> list[Monomial]:
    """Every monomial of degree 1 to `degree`, lowest degree first."""
    return [
        monomial
        for order in range(1, degree + 1)
        for monomial in combinations_with_replacement(variables, order)
    ]


def evaluate(terms: list[Monomial], values: np.ndarray) -> np.ndarray:
    """(terms, rows) from values (variables, rows)."""
    result = np.empty((len(terms), values.shape[1]))
    done: dict[Monomial, np.ndarray] = {}
    for row, term in zip(result, terms, strict=True):
        if term and term[:-1] in done:
            np.multiply(done[term[:-1]], values[term[-1]], out=row)
        else:
            np.prod(values[list(term)], axis=0, out=row)
        done[term] = row
    return result


def derivatives(terms: list[Monomial], lower: list[Monomial], variables: int) -> np.ndarray:
    """(variables, terms, lower) each term's derivative in each variable, as a sum of `lower`."""
    slopes = np.zeros((variables, len(terms), len(lower)))
    for row, term in enumerate(terms):
        for place, variable in enumerate(term):
            slopes[variable, row, lower.index(term[:place] + term[place + 1 :])] += 1
    return slopes


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """(rank, rows) uncorrelated columns of mean square one that span `columns`."""
    if not len(columns):
        return columns
    size = np.sqrt(np.einsum("ij,ij->i", columns, columns) / columns.shape[1])
    scale = np.where(size > 0, size, 1.0)
    whiten = whitener((columns @ columns.T / np.outer(scale, scale))[None] / columns.shape[1])[0]
    return (whiten[whiten.any(axis=1)] / scale) @ columns


def centred(columns: np.ndarray) -> np.ndarray:
    """Columns less their means; exactly zero where only rounding error varies."""
    deviations = columns - columns.mean(axis=1, keepdims=True)
    deviations[np.ptp(columns, axis=1) <= 1e-12 * np.abs(columns[:, 0])] = 0.0
    return deviations


def polynomial(values: np.ndarray, degree: int) -> np.ndarray:
    """(terms, rows) spanning the complete polynomial, with a constant, in (variables, rows)."""
    white = orthonormal(centred(values))
    return evaluate([(), *monomials(range(len(white)), degree)], white)

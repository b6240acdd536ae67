"""A plain NumPy and SciPy bootstrap of Demirer's estimator.

It follows online appendix E.1: resample firms, fit a cubic logit at each of 500 cuts of materials,
then minimise equation 5.5 over h, with least squares inside. To be fair to it, each logit starts
from its neighbour's solution, the search starts from the point estimate, and the projections are
factored once for each draw. Its moments have distmark's weight, so that the estimates compare.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.special import expit, ndtri

MODEL = {
    "method": "demirer",
    "output": "output",
    "flexible": ["labour", "materials"],
    "fixed": ["capital"],
    "spending": {"labour": "labour_cost", "materials": "materials_cost"},
}
MOMENT_WEIGHT = 100
POWERS = [(i, j) for i in range(4) for j in range(4 - i) if i + j]
"""Of k and v in each term of f."""


class Solution(NamedTuple):
    elasticity: float
    """The mean of labour's and materials' together."""
    h: np.ndarray


def cubic(*variables: np.ndarray) -> np.ndarray:
    """(rows, terms) an orthonormal basis of the complete cubic."""
    scaled = [(one - one.mean()) / one.std() for one in variables]
    terms = [
        np.prod(factors, axis=0)
        for degree in (1, 2, 3)
        for factors in combinations_with_replacement(scaled, degree)
    ]
    return np.linalg.qr(np.column_stack([np.ones(len(scaled[0])), *terms]))[0]


def logit(x: np.ndarray, outcome: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Newton's method. A slight ridge and a cap on the step carry it through separation."""
    beta, ridge = start, 1e-6
    for _ in range(100):
        chance = expit(x @ beta)
        scaled = x * np.sqrt(chance * (1 - chance))[:, None]
        hessian = scaled.T @ scaled + ridge * np.eye(len(beta))
        gradient = x.T @ (outcome - chance) - ridge * beta
        step = cho_solve(cho_factor(hessian), gradient)
        decrement = step @ gradient
        beta = beta + step / max(1.0, np.sqrt(decrement) / 10)
        if decrement < 1e-2:  # The step just taken was a tenth of a standard error.
            break
    return beta


def conditional_rank(values: np.ndarray, x: np.ndarray, bins: int) -> np.ndarray:
    """Each row's conditional distribution function, interpolated between its two nearest cuts."""
    cuts = np.unique(np.quantile(values, np.arange(1, bins) / bins))
    betas = np.zeros((len(cuts), x.shape[1]))
    for place, cut in enumerate(cuts):
        betas[place] = logit(x, values <= cut, betas[max(place - 1, 0)])
    upper = np.searchsorted(cuts, values).clip(1, len(cuts) - 1)
    part = ((values - cuts[upper - 1]) / (cuts[upper] - cuts[upper - 1])).clip(0, 1)
    low, high = (expit(np.einsum("ij,ij->i", x, betas[at])) for at in (upper - 1, upper))
    return low + part * (high - low)


def plain_draw(
    frame: pd.DataFrame, counts: np.ndarray, start: Solution | None = None, bins: int = 500
) -> Solution:
    """One draw. `frame` is sorted by firm and year; `counts` says how often each firm is drawn."""
    firm = pd.factorize(frame["firm"])[0]
    follows = (np.diff(firm, prepend=-1) == 0) & (np.diff(frame["year"], prepend=0) == 1)
    rows = np.repeat(np.arange(len(frame)), counts[firm])
    now = rows[follows[rows]]
    logs = np.log(frame[["output", "capital", "labour", "materials"]].to_numpy())
    output, capital, labour, materials = (logs - logs.mean(axis=0)).T
    ratio = materials - labour
    state = (capital[now - 1], labour[now - 1], materials[now - 1])

    rank = conditional_rank(materials[now], cubic(capital[now], ratio[now], *state), bins)
    control = cubic(ratio[now], ndtri(rank.clip(1e-4, 1 - 1e-4)), *state)
    expected, instruments = cubic(*state), cubic(capital[now], *state)
    k, powers = capital[now], ratio[:, None] ** np.arange(1, 4)
    k_powers = [k**i for i in range(4)]

    def inner(h: np.ndarray) -> tuple[float, np.ndarray]:
        v = (labour + powers @ h)[now]
        v_powers = [1.0, v, v * v, v * v * v]
        columns = np.array([output[now], *(k_powers[i] * v_powers[j] for i, j in POWERS)])
        c2, c3, z = columns @ control, columns @ expected, columns @ instruments
        gram = columns @ columns.T - c2 @ c2.T + MOMENT_WEIGHT * (z @ z.T - c3 @ c3.T)
        b = np.linalg.solve(gram[1:, 1:], gram[1:, 0])
        return gram[0, 0] - gram[0, 1:] @ b, b

    first = start.h if start else np.array([0.7, 0.0, 0.0])
    h = minimize(lambda at: inner(at)[0], first, method="BFGS", options={"gtol": 1e-3}).x
    k, v = capital[rows], (labour + powers @ h)[rows]
    parts = zip(inner(h)[1], POWERS, strict=True)
    return Solution(sum(b * j * np.mean(k**i * v ** (j - 1)) for b, (i, j) in parts if j), h)

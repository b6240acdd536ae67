"""A plain NumPy and SciPy bootstrap of `gnr`.

The plain draw is what a careful user would write: it resamples by index, centres its inputs, gives
the share regression an analytic Jacobian, and starts both solvers from the point estimate.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import fsolve, leastsq

INPUTS = ["materials", "labour", "capital"]
MODEL = {
    "method": "gnr",
    "output": "output",
    "flexible": INPUTS[:1],
    "fixed": INPUTS[1:],
    "spending": {"materials": "materials_cost"},
    "markov_degree": 3,
}
POWERS = np.array(
    [
        np.bincount(np.array(term, dtype=int), minlength=3)
        for degree in range(4)
        for term in combinations_with_replacement(range(3), degree)
    ]
)
"""(terms, inputs) the complete cubic; the constant is first."""
FIXED = (POWERS[:, 0] == 0) & POWERS.any(axis=1)


class Solution(NamedTuple):
    elasticities: np.ndarray
    """Mean, for each of `INPUTS`."""
    gamma: np.ndarray
    theta: np.ndarray

    @property
    def elasticity(self) -> float:
        return self.elasticities[0]


def _polynomial(logs: np.ndarray) -> np.ndarray:
    powers = [np.vander(column, 4, increasing=True).T.copy() for column in logs]
    return np.array([powers[0][a] * powers[1][b] * powers[2][c] for a, b, c in POWERS])


def _mean_elasticities(means: np.ndarray, gamma: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """From the means of the cubic's terms, and the coefficients of both stages."""
    mean = {tuple(term): value for term, value in zip(POWERS, means, strict=True)}
    terms = np.vstack([POWERS + np.array([1, 0, 0]), POWERS[FIXED]])
    coefficients = np.concatenate([gamma / (POWERS[:, 0] + 1), theta])
    lowered = [
        [mean.get(tuple(term - unit), 0.0) for term in terms] for unit in np.eye(3, dtype=int)
    ]
    return (terms.T * lowered) @ coefficients


def plain_draw(frame: pd.DataFrame, counts: np.ndarray, start: Solution | None = None) -> Solution:
    """One draw. `frame` is in levels, sorted by firm and year; `counts` repeat its firms."""
    firm, year = frame["firm"].to_numpy(), frame["year"].to_numpy()
    new_firm = np.concatenate([[True], firm[1:] != firm[:-1]])
    follows = ~new_firm & (np.diff(year, prepend=0) == 1)
    rows = np.repeat(np.arange(len(frame)), counts[np.cumsum(new_firm) - 1])
    now = np.flatnonzero(follows[rows])
    before = np.searchsorted(rows, rows[now] - 1)

    logs = np.log(frame[INPUTS].to_numpy().T)
    logs = (logs - logs.mean(axis=1, keepdims=True))[:, rows]
    output = np.log(frame["output"].to_numpy())[rows]
    share = np.log(frame["materials_cost"] / frame["revenue"]).to_numpy()[rows]
    terms = _polynomial(logs)

    def shocks(gamma: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(gamma @ terms, 1e-12)) - share

    gamma = start.gamma if start else np.exp(share.mean()) * np.eye(len(terms))[0]
    gamma = leastsq(shocks, gamma, Dfun=lambda at: terms / (at @ terms), col_deriv=True)[0]
    shock = shocks(gamma)
    elasticity = gamma / np.exp(shock).mean()
    rest = output - shock - logs[0] * ((elasticity / (POWERS[:, 0] + 1)) @ terms)
    rest, fixed = rest - rest.mean(), terms[FIXED]
    rest_now, rest_before, fixed_now, fixed_before = (
        np.take(values, at, axis=-1) for values in (rest, fixed) for at in (now, before)
    )

    def moments(theta: np.ndarray) -> np.ndarray:
        productivity, lag = rest_now - theta @ fixed_now, rest_before - theta @ fixed_before
        law = np.array([np.ones_like(lag), lag, lag * lag, lag * lag * lag])
        innovation = productivity - np.linalg.solve(law @ law.T, law @ productivity) @ law
        return fixed_now @ innovation / len(now)

    theta = fsolve(moments, start.theta if start else np.linalg.lstsq(fixed.T, rest)[0])
    return Solution(_mean_elasticities(terms.mean(axis=1), elasticity, theta), gamma, theta)

"""The ACF bootstrap as a careful user would write it with NumPy and `fsolve`.

Whatever does not change between draws is computed once, and each draw starts from the point
estimate. A draw copies its rows, refits both stages and sums the harmonic markup by year.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import fsolve


class Solution(NamedTuple):
    beta: np.ndarray
    elasticity: float
    """The flexible input's mean."""
    harmonic: np.ndarray
    """The harmonic markup of each year."""


def products(columns: np.ndarray, degree: int) -> tuple[list[tuple[int, ...]], np.ndarray]:
    terms = [
        term
        for order in range(1, degree + 1)
        for term in combinations_with_replacement(range(columns.shape[1]), order)
    ]
    return terms, np.column_stack([columns[:, term].prod(axis=1) for term in terms])


class PlainAcf:
    """For a balanced panel in levels, sorted by firm and year, with one flexible input.

    The model says whether it has `year_effects`, and with them all other year terms.
    """

    def __init__(self, frame: pd.DataFrame, model: dict) -> None:
        self.years, self.law = frame["year"].nunique(), model.get("markov_degree", 1)
        self.firms = frame["firm"].nunique()
        names = [*model["flexible"], *model["fixed"]]
        logs = np.log(frame[[*names, *model["proxy"]]].to_numpy())
        logs -= logs.mean(axis=0)
        inputs, degree = logs[:, : len(names)], 2 if model.get("form") == "translog" else 1
        self.year = frame["year"].to_numpy() - frame["year"].min()
        dummies = np.eye(self.years)[self.year] if model["year_effects"] else np.ones(len(logs))
        slopes = [dummies[:, 1:] * x[:, None] for x in inputs.T] if model["year_effects"] else []
        self.regressors = np.column_stack([dummies, *slopes, products(logs, 3)[1]])
        self.time_shifts, self.fitted = model["year_effects"], model["correct_shock"] == "fitted"
        terms, self.terms = products(inputs, degree)
        known = np.column_stack([np.roll(inputs[:, 0], 1), inputs[:, 1:]])
        self.instruments = products(known, degree)[1]
        self.slopes = np.column_stack(
            [term.count(0) * inputs[:, term[1:]].prod(axis=1) for term in terms]
        )
        self.output = np.log(frame[model["output"]].to_numpy())
        self.revenue = frame["revenue"].to_numpy()
        self.spending = frame[model["spending"][names[0]]].to_numpy()

    def draw(self, counts: np.ndarray, start: np.ndarray) -> Solution:
        firms = np.repeat(np.arange(self.firms), counts)
        rows = (firms[:, None] * self.years + np.arange(self.years)).ravel()
        regressors, output, year = self.regressors[rows], self.output[rows], self.year[rows]
        planned = regressors @ np.linalg.lstsq(regressors, output)[0]
        now = np.flatnonzero(year > 0)
        terms, lagged = self.terms[rows[now]], self.terms[rows[now - 1]]
        fit, lagged_fit, instruments = planned[now], planned[now - 1], self.instruments[rows[now]]

        def net(values: np.ndarray) -> np.ndarray:
            """Less each year's mean. A firm's pairs are together, and all have the same years."""
            by_firm = values.reshape(len(firms), -1)
            return (by_firm - by_firm.mean(axis=0)).ravel()

        def moments(beta: np.ndarray) -> np.ndarray:
            productivity, lag = fit - terms @ beta, lagged_fit - lagged @ beta
            powers = np.ones((self.law + 1, len(lag)))
            for order in range(self.law):
                powers[order + 1] = powers[order] * lag
            if self.time_shifts:
                productivity, powers = net(productivity), np.array(list(map(net, powers[1:])))
            law = np.linalg.solve(powers @ powers.T, powers @ productivity)
            return (productivity - law @ powers) @ instruments / len(lag)

        beta = fsolve(moments, start, full_output=True)[0]
        elasticity, revenue = self.slopes[rows] @ beta, self.revenue[rows]
        ratio, shock = revenue / self.spending[rows], output - planned
        if self.fitted:
            shock *= shock @ np.log(ratio) / (shock @ shock)
        markup = elasticity * ratio * np.exp(-shock)
        harmonic = np.bincount(year, revenue) / np.bincount(year, revenue / markup)
        return Solution(beta, elasticity.mean(), harmonic)

"""Small economies that meet the assumptions of the peers' methods, and the public panels' jobs.

Each economy returns a frame in logs whose `true_*` columns hold what an estimator should find.
"""

import numpy as np
import pandas as pd

from tests.support.cells import by_term, fit
from tests.support.data import public_panel

LOGS = ["y", "l", "k", "m", "inv", "revenue", "l_cost", "m_cost", "k_cost"]
PANEL = {"firm": "firm", "year": "year", "revenue": "revenue", "logs": LOGS}
VALUE_ADDED = {"output": "y", "flexible": ["l"], "fixed": ["k"]}
GROSS = {"output": "y", "flexible": ["m"], "fixed": ["l", "k"], "spending": {"m": "m_cost"}}
BURN_IN = 15


def _frame(years):
    frame = pd.concat(map(pd.DataFrame, years[BURN_IN:]), ignore_index=True)
    return frame.assign(revenue=frame.get("revenue", frame["y"]), year=frame["year"] + 1990)


def proxied(firms, seed=0, years=6, selection=False, response=1.0, wage_sd=0.4, curvature=0.0):
    """Value added with elasticities (0.6, 0.4), and two proxies for productivity.

    With `selection` a firm closes when productivity falls below a bar that is lower the more
    capital it planned to have, and an entrant takes its place. `response` is how strongly labour
    and investment follow productivity.
    """
    noise = np.random.default_rng(seed).standard_normal
    firm, omega, k, inv, rows = np.arange(firms), np.zeros(firms), noise(firms), 0.0, []
    wage = 0.0
    for year in range(BURN_IN + years):
        planned = 0.8 * k + 0.2 * inv
        k, omega = planned + 0.3 * noise(firms), 0.7 * omega + 0.3 * noise(firms)
        closes = selection & (omega < -0.3 - 0.6 * planned)
        firm = np.where(closes, firm + firms, firm)
        k, omega = np.where(closes, [[0.8], [0.4]] * noise((2, firms)), [k, omega])
        inv, shock = 0.5 * k + response * omega, 0.1 * noise(firms)
        wage = 0.6 * wage + wage_sd * noise(firms)
        labour = 0.5 * k + response * omega - wage
        output = 0.6 * labour + 0.4 * k + curvature * (labour - k) ** 2 + omega + shock
        rows.append(
            {"firm": firm, "year": year, "y": output, "l": labour, "k": k, "inv": inv}
            | {"m": 0.6 * k + 2 * omega, "wage": wage}
            | {"true_productivity": omega, "true_shock": shock}
        )
    return _frame(rows)


def competitive(firms, seed=0, years=6, markup=1.0):
    """Translog gross output. Materials meet their first-order condition at a common `markup`."""
    noise = np.random.default_rng(seed).standard_normal
    omega, labour, k, rows = np.zeros(firms), noise(firms), noise(firms), []
    for year in range(BURN_IN + years):
        labour = 0.6 * labour + 0.3 * omega + 0.4 * noise(firms)
        k = 0.8 * k + 0.3 * omega + 0.3 * noise(firms)
        omega, m = 0.7 * omega - 0.2 * omega**2 + 0.15 * noise(firms), k
        for _ in range(60):
            planned = 0.5 * m + 0.25 * labour + 0.25 * k - 0.02 * (m - k) ** 2 + omega
            elasticity = 0.5 - 0.04 * (m - k)
            m = np.log(elasticity / markup) + planned + 0.2**2 / 2
        shock = 0.2 * noise(firms)
        rows.append(
            {"firm": np.arange(firms), "year": year, "y": planned + shock, "l": labour, "k": k}
            | {"m": m, "m_cost": m, "true_productivity": omega, "true_shock": shock}
            | {"true_m": elasticity, "true_l": 0.25, "true_k": 0.75 - elasticity}
        )
    return _frame(rows)


def dynamic(firms, seed=0, years=6, shock_sd=0.0):
    """Elasticities (0.6, 0.4), a firm effect, year effects and AR(1) productivity with rho 0.5."""
    noise = np.random.default_rng(seed).standard_normal
    effect, omega, labour, k, rows = 0.2 * noise(firms), 0.0, 0.0, 0.0, []
    older = 0.0, 0.0
    for year in range(BURN_IN + years):
        omega = 0.5 * omega + 0.2 * noise(firms)
        # Second lags give the instruments something to say about this year's inputs and last's.
        moves = 0.5 * labour - 0.4 * older[0], 0.3 * k + 0.4 * older[1]
        older = labour, k
        wage = 0.3 * noise(firms)
        labour = moves[0] + effect + omega - wage
        k = moves[1] + 0.3 * (effect + omega) + 0.3 * noise(firms)
        output = 0.6 * labour + 0.4 * k + effect + 0.1 * np.sin(year) + omega
        output += shock_sd * noise(firms)
        rows.append(
            {"firm": np.arange(firms), "year": year, "y": output, "l": labour, "k": k}
            | {"wage": wage}
        )
    return _frame(rows)


def cost_minimising(firms, seed=0, years=4, markup=1.25):
    """Elasticities (0.5, 0.3, 0.2), which are the inputs' shares of cost on average."""
    random, rows = np.random.default_rng(seed), []
    for year in range(BURN_IN + years):
        cost = random.standard_normal(firms)
        m, labour, k = cost + np.log(random.dirichlet([100, 60, 40], firms).T)
        output = 0.5 * m + 0.3 * labour + 0.2 * k + 0.02 * random.standard_normal(firms)
        rows.append(
            {"firm": np.arange(firms), "year": year, "y": output, "m": m, "l": labour, "k": k}
            | {"m_cost": m, "l_cost": labour, "k_cost": k, "revenue": cost + np.log(markup)}
        )
    return _frame(rows)


def with_gaps(frame, share=0.1):
    """The frame less a random share of its rows, with survey weights of 1, 2 or 3 by firm."""
    kept = frame[np.random.default_rng(1).random(len(frame)) > share]
    return kept.assign(weight=1.0 + kept["firm"] % 3)


def estimates(frame, model, panel=PANEL):
    return by_term(*fit(frame, panel, model))


def typical_error(economy, firms, model, truth, seeds=4):
    """The root mean square error over seeds and over the terms in `truth`."""
    found = [estimates(economy(firms, seed), model) for seed in range(seeds)]
    return np.sqrt(np.mean([(one[term] - truth[term]) ** 2 for one in found for term in truth]))


def public(name, firm, year):
    """A public panel in logs, and its panel table."""
    frame = pd.read_csv(public_panel(name))
    return frame, {"firm": firm, "year": year, "logs": list(frame.columns.drop([firm, year]))}

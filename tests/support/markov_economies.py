"""Small economies for the settings that no public simulator covers."""

import numpy as np
import pandas as pd

PANEL = {"firm": "firm", "year": "year", "logs": ["y", "v", "k", "price", "q"]}
MODEL = {"output": "y", "flexible": "v", "fixed": "k"}


def _ar1(rng, shape, rho, sd):
    values = rng.normal(0, sd, shape)
    for year in range(1, shape[0]):
        values[year] = rho * values[year - 1] + np.sqrt(1 - rho**2) * values[year]
    return values


def _frame(shape, **columns):
    year, firm = np.indices(shape)
    columns = {"firm": firm, "year": 2000 + year, **columns}
    return pd.DataFrame({name: np.broadcast_to(c, shape).ravel() for name, c in columns.items()})


def varying_returns(firms, seed, cross=0.0):
    """Returns to scale are 1 - 0.1 k, so one on average. `cross` makes the technology translog."""
    rng, shape = np.random.default_rng(seed), (8, firms)
    k, omega, price = (_ar1(rng, shape, *law) for law in ((0.8, 0.7), (0.6, 0.2), (0.9, 0.2)))

    def technology(v):
        return 0.6 * v + 0.4 * k - 0.05 * k**2 - cross * (v - k) ** 2

    v = k
    for _ in range(60):  # Demand has elasticity 3: marginal revenue product equals the price.
        elasticity = 0.6 - 2 * cross * (v - k)
        v = 2 / 3 * (technology(v) + omega) + np.log(elasticity / 0.6) - price
    y = technology(v) + omega + rng.normal(0, 0.05, shape)
    return _frame(shape, y=y, v=v, k=k, price=price, elasticity=elasticity)


def ces_demand(firms, seed, sigma=4.0):
    """Deflated revenue under CES demand, with elasticities 0.6 and 0.4 and 20 years of demand."""
    rng, shape = np.random.default_rng(seed), (20, firms)
    k, omega, price = (_ar1(rng, shape, *law) for law in ((0.8, 0.7), (0.6, 0.2), (0.9, 0.3)))
    keep, q = 1 - 1 / sigma, _ar1(rng, (20, 1), 0.5, 0.5)
    rest = keep * (0.4 * k + omega) + q / sigma
    v = (rest - price) / (1 - keep * 0.6)
    y = keep * 0.6 * v + rest + rng.normal(0, 0.05, shape)
    return _frame(shape, y=y, v=v, k=k, price=price, q=q)


def two_technologies(firms, seed):
    """Flexible elasticities are 0.5 or 0.8; `trait` tells the two kinds of firm apart."""
    rng, shape = np.random.default_rng(seed), (8, firms)
    k, omega, price = (_ar1(rng, shape, *law) for law in ((0.8, 0.7), (0.6, 0.2), (0.9, 0.2)))
    elasticity = np.where(np.arange(firms) % 2, 0.8, 0.5)
    v = (2 / 3 * ((1 - elasticity) * k + omega) - price) / (1 - 2 / 3 * elasticity)
    y = elasticity * v + (1 - elasticity) * k + omega + rng.normal(0, 0.05, shape)
    trait = elasticity + rng.normal(0, 0.05, shape)
    return _frame(shape, y=y, v=v, k=k, price=price, trait=trait, elasticity=elasticity)


def little_capital(firms, seed, flexible=0.7, price_persistence=0.5, capital_noise=0.05):
    """Capital has an elasticity of 0.1, and little variation that is not last year's productivity.

    Noise then often makes the first-order condition's root the most balanced.
    """
    rng, shape = np.random.default_rng(seed), (25, firms)
    omega, price = _ar1(rng, shape, 0.75, 0.15), _ar1(rng, shape, price_persistence, 0.25)
    k = capital_noise * rng.normal(size=shape)
    for year in range(1, len(k)):
        k[year] += 0.8 * k[year - 1] + 0.4 * omega[year - 1]
    v = (0.75 * (0.1 * k + omega) - price) / (1 - 0.75 * flexible)
    y = flexible * v + 0.1 * k + omega + rng.normal(0, 0.1, shape)
    return _frame((10, firms), y=y[15:], v=v[15:], k=k[15:], price=price[15:])

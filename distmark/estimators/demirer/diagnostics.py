"""How well the sample tells a solution from its rivals and from its neighbours. Host only.

`Products` here are those of the residual y - f, then of f's derivatives in theta and beta.
"""

from dataclasses import replace

import numpy as np

from distmark.estimators.choice import Candidate
from distmark.estimators.demirer.projections import Products
from distmark.estimators.demirer.sieve import Sieve
from distmark.kernels.linalg import solve_normal


def against_best(
    candidates: list[Candidate], products: list[Products], pairs: int, freedom: int
) -> list[Candidate]:
    """Give each minimum the p-value of a distance test against the lowest admissible one."""
    from scipy.special import chdtrc

    admissible = [place for place, one in enumerate(candidates) if one.admissible]
    if not admissible:
        return candidates
    best = min(admissible, key=lambda place: candidates[place].criterion)
    variance = products[best].unexplained[0, 0, 0]
    gaps = [max(one.criterion - candidates[best].criterion, 0.0) for one in candidates]
    return [
        replace(one, p_value=float(chdtrc(freedom, pairs * gap / variance)))
        for one, gap in zip(candidates, gaps, strict=True)
    ]


def strength(sieve: Sieve, products: Products, gradient: np.ndarray) -> float:
    """A conditional F, after Sanderson and Windmeijer, for the mean flexible elasticity.

    Of the changes in f that raise that mean by its `gradient`, take the one that the moments of
    equation 5.4 see least. The statistic is how well their instruments predict it. Equation 5.3
    is left out, because it takes error in the control variable for information.
    """
    moments, unexplained = products.moments[:, 1:, 1:], products.unexplained[:, 1:, 1:]
    change = solve_normal(moments, gradient[None, :, None])[0, :, 0]
    instruments = len(sieve.instruments.host)
    spare = instruments - len(sieve.expected.host) - len(gradient) + 1
    noise = change @ unexplained[0] @ change
    if spare < 1 or not noise > 0:
        return 0.0
    return float(
        change @ moments[0] @ change / noise * (len(sieve.rows.host) - instruments) / spare
    )

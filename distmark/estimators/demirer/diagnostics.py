"""How well the sample tells a solution from its rivals and from its neighbours. Host only.

`Products` here are those of the residual y - f, then of f's derivatives in theta and beta.
"""

from dataclasses import replace

import numpy as np

from distmark.estimators.demirer.projections import Products
from distmark.estimators.demirer.sieve import Observables, Sieve, differs_between_firms
from distmark.fitting.choice import Candidate
from distmark.kernels.gmm import chi_square_tail
from distmark.kernels.linalg import solve_normal
from distmark.panel.cell import Cell
from distmark.spec.methods.demirer import DemirerSpec

VERDICTS = {
    "inadmissible": "The solution has a mean elasticity that is not positive, so it gives no "
    "markups.",
    "no_root": "The objective has no minimum; the estimate is the lowest point reached.",
}
NOT_IDENTIFIED = (
    "With neither returns_to_scale nor an exogenous materials price that differs between firms, "
    "the flexible inputs' elasticity is barely identified and tends to be far too high, whatever "
    "the intervals say. Impose returns_to_scale."
)
PRICES_ASSUMED = (
    "Without returns_to_scale the elasticities rest on input prices being unrelated to news about "
    "productivity. Set exogenous_prices = true if they are; otherwise impose returns_to_scale."
)
UNIT_SUBSTITUTION = (
    "Labour's share of flexible spending is the same at all firms, as under Cobb-Douglas. Labour-"
    "augmenting productivity cannot be told from neutral, and the term substitution has no meaning."
)


def verdict(status: str, spec: DemirerSpec) -> str:
    """One of `VERDICTS`, with the remedies that the model does not have yet."""
    form = "another form" if "ces" in spec.form else "a CES form"
    return (
        f"{VERDICTS[status]} Try {'' if spec.returns_to_scale else 'returns_to_scale or '}{form}."
    )


def caveats(spec: DemirerSpec, cell: Cell, seen: Observables) -> list[str]:
    """Where the specification or the data make the answer unsafe."""
    found = [UNIT_SUBSTITUTION] if seen.unit_substitution else []
    if spec.returns_to_scale is not None:
        return found
    # The wage will not do: it moves the bundle only through q, where h can absorb it.
    materials = spec.flexible[1]
    price = cell.logs([spec.spending[materials]]) - cell.logs([materials])
    used = spec.prices_are_instruments and len(seen.prices)
    if not (used and differs_between_firms(price, cell)[0]):
        return [*found, NOT_IDENTIFIED]
    return found if spec.exogenous_prices else [*found, PRICES_ASSUMED]


def against_best(
    candidates: list[Candidate], products: list[Products], pairs: int, freedom: int
) -> list[Candidate]:
    """Give each minimum the p-value of a distance test against the lowest admissible one."""
    admissible = [place for place, one in enumerate(candidates) if one.admissible]
    if not admissible:
        return candidates
    best = min(admissible, key=lambda place: candidates[place].criterion)
    variance = products[best].unexplained[0, 0, 0]
    gaps = [max(one.criterion - candidates[best].criterion, 0.0) for one in candidates]
    return [
        replace(one, p_value=float(chi_square_tail(pairs * gap / variance, freedom)))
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

"""The polynomials that stand for the unknown functions of a cell, built once on the host.

All that does not change between draws lies in the span of one orthonormal basis.
"""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from distmark.fitting.estimator import require_rows
from distmark.kernels.basis import Monomial, centred, evaluate, orthonormal
from distmark.kernels.device import Array, Resident, namespace
from distmark.kernels.products import Columns, CrossProducts
from distmark.panel.cell import Cell
from distmark.spec.methods.demirer import DemirerSpec

PRICE_DEGREE = 2
"""The highest degree of a term that holds a price. At 3, two prices make 220 terms, not 90."""
COMMON = 1e-3
"""A log price or share with a standard deviation below this is common to all firms."""


def core_terms(degree: int) -> int:
    """In the polynomial of k, q and last year's k, m and q, before any price or control."""
    return math.comb(5 + degree, degree)


class Group(NamedTuple):
    """Variables of a polynomial."""

    values: np.ndarray
    """(variables, rows)"""
    degree: int
    """No term with one of them has a higher degree."""


def polynomial(groups: list[Group], degree: int) -> np.ndarray:
    """(terms, rows) the constant and every monomial up to `degree` that its groups allow."""
    white = [orthonormal(centred(group.values)) for group in groups]
    limits = [group.degree for group, part in zip(groups, white, strict=True) for _ in part]
    terms: list[Monomial] = [()]
    for order in range(1, degree + 1):
        terms += combinations_with_replacement(
            [variable for variable, limit in enumerate(limits) if limit >= order], order
        )
    return evaluate(terms, np.vstack(white))


def differs_between_firms(values: np.ndarray, cell: Cell) -> np.ndarray:
    """(variables,) whether each of `values` (variables, rows) varies within some year."""
    return np.max([values[:, cell.rows_of(y)].std(axis=1) for y in cell.years], axis=0) > COMMON


class Observables(NamedTuple):
    """What reveals a firm's two productivities in a year; each (variables, rows)."""

    capital: np.ndarray
    materials: np.ndarray
    mix: np.ndarray
    """q, minus the log of materials' share of flexible spending."""
    prices: np.ndarray
    """Logs of input prices that differ between firms."""
    controls: np.ndarray
    """These enter linearly."""
    years: np.ndarray
    """Dummies, with time shifts."""

    @classmethod
    def of(cls, spec: DemirerSpec, cell: Cell) -> "Observables":
        quantities = cell.logs(spec.flexible)
        spending = cell.logs([spec.spending[name] for name in spec.flexible])
        prices, controls = cell.logs(spec.proxy), cell.given(spec.controls)
        if spec.unit_values and not spec.proxy:
            units = spending - quantities
            own = differs_between_firms(units, cell)
            prices = units[own]
            controls = np.vstack([controls, units[~own & (units.std(axis=1) > COMMON)]])
        mix, materials = np.logaddexp(0.0, spending[:1] - spending[1:]), quantities[1:]
        if mix.std() <= COMMON:
            # A share that ignores prices says nothing of labour, but the bundle is then known.
            mix = np.full_like(mix, mix.mean())
            materials = quantities[:1] + np.exp(-mix) * (materials - quantities[:1])
        years = cell.year_dummies() if spec.shifts else np.empty((0, cell.rows))
        return cls(cell.logs(spec.fixed), materials, mix, prices, controls, years)

    @property
    def unit_substitution(self) -> bool:
        """Whether the bundle is Cobb-Douglas. `materials` then holds the bundle itself."""
        return not np.ptp(self.mix)

    def at(self, rows: np.ndarray) -> "Observables":
        return Observables(*(part[:, rows] for part in self))

    def groups(self, degree: int) -> list[Group]:
        return [
            Group(np.vstack([self.capital, self.materials, self.mix]), degree),
            Group(self.prices, PRICE_DEGREE),
            Group(np.vstack([self.controls, self.years]), 1),
        ]


class Demand:
    """`columns` (terms + 1, rows), an orthonormal basis and then the target, with products."""

    def __init__(
        self, regressors: np.ndarray, target: np.ndarray, cell: Cell, rows: np.ndarray
    ) -> None:
        self.columns = Resident(np.vstack([orthonormal(regressors), centred(target)]))
        self.products = CrossProducts(
            [Columns(Resident(self.columns.host.T.copy()))],
            [],
            cell.firm[rows],
            cell.firms,
            cell.weight[rows],
        )


class Sieve:
    """Over the pairs: the rows whose firm was also seen a year before, with W as its state then."""

    def __init__(self, spec: DemirerSpec, cell: Cell, seen: Observables) -> None:
        lag, degree = cell.lag(), spec.degree
        rows = np.flatnonzero(lag >= 0)
        self.rows = Resident(rows)
        self._of_firm = Resident(np.bincount(cell.firm[rows], minlength=cell.firms)[:, None] * 1.0)
        require_rows(len(rows), core_terms(degree), "rows with a lag")
        now = seen.at(rows)
        state = seen.at(lag[rows])._replace(years=now.years).groups(degree)
        capital, mix = Group(now.capital, degree), Group(now.mix, degree)
        prices, controls = Group(now.prices, PRICE_DEGREE), Group(now.controls, 1)
        excluded, included = ([prices], []) if spec.prices_are_instruments else ([], [prices])

        regressors = polynomial([*state, capital, mix, prices, controls], degree)
        self.demand = Demand(regressors, now.materials, cell, rows)
        """Materials on all that the firm knew, but for this year's neutral productivity."""
        basis = self.demand.columns.host[:-1]
        require_rows(len(rows), len(basis), "rows with a lag")

        def coordinates(groups: list[Group]) -> Resident:
            return Resident(orthonormal(polynomial(groups, degree)) @ basis.T / len(rows))

        self.expected = coordinates(state)
        """(terms, basis) c3(W), expected productivity."""
        self.instruments = coordinates([*state, capital, *excluded])
        """(terms, basis) z(k, W)."""
        given = [*state, mix, controls, *included]
        self.control = coordinates(given)
        """(terms, basis) the terms of c2 that are free of the control variable."""
        self.factors = [
            Resident(
                orthonormal(polynomial([Group(v, d - power) for v, d in given], degree - power))
            )
            for power in range(1, degree + 1)
        ]
        """(terms, pairs) what multiplies each power of the control variable in c2."""

    def pairs(self, counts: Array) -> Array:
        """(draws, 1) the number of pairs in each draw, from firm counts (draws, firms)."""
        xp = namespace(counts)
        return xp.astype(counts, xp.float64) @ self._of_firm.on(counts)

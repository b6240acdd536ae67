"""The four reduced forms of the technology, f(k, v) with v = m + h(q).

v is the log bundle of effective labour and materials, and q = -log(materials' share of flexible
spending). Cost minimisation ties effective labour over materials to that share, so h needs no
productivity. Under common input prices q is a function of M / L, which is the paper's argument.

Each form is linear in `beta` (draws, p) for given `theta` (draws, k).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from distmark.kernels.conditional_cdf import logistic, softplus
from distmark.kernels.device import Array, namespace
from distmark.spec.methods.demirer import DemirerSpec


class Inputs(NamedTuple):
    """Centred, over n rows."""

    capital: Array
    """(n,) in logs."""
    materials: Array
    """(n,) in logs."""
    powers: Array
    """(powers, n) of q, from the first."""

    @classmethod
    def of(cls, columns: Array) -> "Inputs":
        return cls(columns[0, :], columns[1, :], columns[2:, :])


class Expansion(NamedTuple):
    """f = known + beta @ terms at one theta; every array is (draws, n)."""

    known: Array
    terms: list[Array]
    slopes: Callable[[Array], list[Array]]
    """The k derivatives of f in theta, for a given beta."""


class Form(ABC):
    names: tuple[str, ...] = ()
    """Of the values that `report` returns."""
    powers = 1
    """The degree of h."""
    shrunk = 0
    """So many leading entries of theta are free coefficients of h."""

    def __init__(self, spec: DemirerSpec) -> None:
        self.scale = spec.returns_to_scale

    @abstractmethod
    def starts(self) -> np.ndarray:
        """(starts, k) a fixed grid of theta, on both sides of a unit elasticity of substitution."""

    @abstractmethod
    def expand(self, theta: Array, at: Inputs) -> Expansion: ...

    @abstractmethod
    def elasticities(self, theta: Array, beta: Array, at: Inputs) -> tuple[Array, Array]:
        """(draws, n) of output with respect to the bundle, and to capital."""

    def h(self, theta: Array) -> Array:
        """(draws, powers) the coefficients of h."""
        return theta[:, : self.powers]

    def report(self, theta: Array) -> list[Array]:
        """(draws,) each of the values in `names`."""
        return []

    def span(self, at: Inputs) -> np.ndarray | None:
        """(terms, n) columns that span f and its derivatives for any parameters, if some do."""
        return None

    def bundle(self, theta: Array, at: Inputs) -> Array:
        return at.materials + self.h(theta) @ at.powers


class Polynomial(Form):
    """Equations 5.6 and 5.7, written in k and z = v - k.

    A homogeneous f is nu * k plus a polynomial in z (online appendix C.3). A homothetic one has
    the other monomials too, unless its returns to scale are known, which makes it homogeneous.
    """

    def __init__(self, spec: DemirerSpec) -> None:
        super().__init__(spec)
        self.powers = self.shrunk = degree = spec.technology_degree
        self._exponents = [(0, power) for power in range(1, degree + 1)]
        """Of k and z in each term."""
        if self.scale is None and spec.form == "homothetic":
            self._exponents += [(i, j) for i in range(1, degree + 1) for j in range(degree - i + 1)]
        elif self.scale is None:
            self._exponents.append((1, 0))

    def starts(self) -> np.ndarray:
        return np.outer([-4.0, -1.0, 1.0, 4.0], np.eye(self.powers)[0])

    def _monomials(self, theta: Array, at: Inputs) -> dict[tuple[int, int], Array]:
        """k**i * z**j by (i, j), for the terms and their derivatives."""
        z = self.bundle(theta, at) - at.capital
        found = {(0, 0): namespace(z).ones_like(z)}
        for i, j in self._exponents:
            found[i, j] = found[i - 1, j] * at.capital if i else found[i, j - 1] * z
        return found

    def span(self, at: Inputs) -> np.ndarray:
        q, gap = at.powers[0] / (at.powers[0].std() or 1.0), at.materials - at.capital
        exponents = {
            (i, a, c)
            for i, j in [(1, 0), *self._exponents]
            for a in range(j + 1)
            for c in range((j - a) * self.powers + 1)
        }
        return np.array([at.capital**i * gap**a * q**c for i, a, c in sorted(exponents)])

    def expand(self, theta: Array, at: Inputs) -> Expansion:
        found = self._monomials(theta, at)

        def slopes(beta: Array) -> list[Array]:
            flexible = self._derivative(beta, found, 1)
            return [flexible * at.powers[power, :] for power in range(self.powers)]

        known = (self.scale or 0.0) * at.capital * found[0, 0]
        return Expansion(known, [found[pair] for pair in self._exponents], slopes)

    def _derivative(self, beta: Array, found: dict[tuple[int, int], Array], axis: int) -> Array:
        """Of the terms' sum, in k (axis 0) or z (axis 1)."""
        total = 0.0 * found[0, 0]
        for place, (i, j) in enumerate(self._exponents):
            if power := (i, j)[axis]:
                total += power * beta[:, place : place + 1] * found[i - 1 + axis, j - axis]
        return total

    def elasticities(self, theta: Array, beta: Array, at: Inputs) -> tuple[Array, Array]:
        found = self._monomials(theta, at)
        flexible = self._derivative(beta, found, 1)
        return flexible, (self.scale or 0.0) + self._derivative(beta, found, 0) - flexible


class NestedCes(Form):
    """f = nu * (k + log(1 - a + a * exp(rho * (v - k))) / rho), online appendix C.1.

    The bundle is a CES with power rho1, so h(q) = q / rho1. theta is (1 / rho1, logit(a), rho), and
    beta is nu unless that is known.
    """

    names: tuple[str, ...] = ("substitution", "capital_substitution")
    shrunk = 1

    def starts(self) -> np.ndarray:
        return np.array(list(product((-1.5, 3.0), (1.0,), (-1.0, 0.3))))

    def expand(self, theta: Array, at: Inputs) -> Expansion:
        weight, power = theta[:, -2:-1], theta[:, -1:]
        z = self.bundle(theta, at) - at.capital
        odds = weight + power * z
        mean = (softplus(odds) - softplus(weight)) / power

        def slopes(beta: Array) -> list[Array]:
            returns, share = self.scale or beta, logistic(odds)
            return [
                returns * share * at.powers[0, :],
                returns / power * (share - logistic(weight)),
                returns / power * (share * z - mean),
            ]

        if self.scale:
            return Expansion(self.scale * (at.capital + mean), [], slopes)
        return Expansion(0.0 * mean, [at.capital + mean], slopes)

    def elasticities(self, theta: Array, beta: Array, at: Inputs) -> tuple[Array, Array]:
        returns = self.scale or beta
        odds = theta[:, -2:-1] + theta[:, -1:] * (self.bundle(theta, at) - at.capital)
        flexible = returns * logistic(odds)
        return flexible, returns - flexible

    def report(self, theta: Array) -> list[Array]:
        return [theta[:, 0] / (theta[:, 0] - 1), 1 / (1 - theta[:, -1])]


class Ces(NestedCes):
    """The nested form with rho1 = rho (online appendix C.2). theta is (logit(a), rho)."""

    names = ("substitution",)
    shrunk = 0

    def starts(self) -> np.ndarray:
        return np.array(list(product((0.0, 2.0), (-1.0, 0.3))))

    def h(self, theta: Array) -> Array:
        return 1 / theta[:, -1:]

    def expand(self, theta: Array, at: Inputs) -> Expansion:
        nested = super().expand(theta, at)

        def slopes(beta: Array) -> list[Array]:
            in_h, in_weight, in_power = nested.slopes(beta)
            return [in_weight, in_power - in_h / theta[:, -1:] ** 2]

        return nested._replace(slopes=slopes)

    def report(self, theta: Array) -> list[Array]:
        return [1 / (1 - theta[:, -1])]


FORMS: dict[str, type[Form]] = {
    "homothetic": Polynomial,
    "homogeneous": Polynomial,
    "ces": Ces,
    "nested-ces": NestedCes,
}

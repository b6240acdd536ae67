"""What the methods with a Cobb-Douglas or translog technology share, other than their equations."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from distmark.fitting.choice import REJECTED, REJECTION, Candidate, weakness
from distmark.fitting.estimator import Estimator, Fit, NoEstimate, Point
from distmark.fitting.least_squares import Means, Regression
from distmark.fitting.technology import Technology
from distmark.fitting.year_terms import NEGLIGIBLE, SIZE, year_test
from distmark.kernels.ar1 import contrast
from distmark.kernels.device import Array, Resident, namespace
from distmark.kernels.linalg import finite
from distmark.panel.cell import Cell
from distmark.spec.methods.classic import TechnologySpec
from distmark.spec.methods.model import ModelSpec

T = TypeVar("T", bound=TechnologySpec)

COMMON_CHANGES = (
    "Mean productivity changes from year to year (the test rejects at 0.1%), which the model does "
    "not allow for and which can bias the elasticities. Set year_effects = true."
)


class Parameters(NamedTuple):
    beta: Array
    """(draws, terms) of the technology."""
    rest: Any = None
    """Whatever else the method keeps."""


def require_identified(ok: np.ndarray) -> None:
    if not ok[0]:
        raise NoEstimate(
            "The inputs' coefficients are not identified. Look for an input that is constant, or "
            "that the other inputs, the proxy or the controls determine exactly."
        )


def verdict(terms: Sequence[str], fit: Fit, spec: ModelSpec) -> tuple[str, list[str]]:
    """The status and warnings of a method that has one solution."""
    if Candidate(dict(zip(terms, fit.estimates[0], strict=True)), np.nan).admissible:
        return "ok", []
    remedies = "" if getattr(spec, "returns_to_scale", True) else "returns_to_scale or "
    return "inadmissible", [
        "The estimate has a mean elasticity that is not positive, or productivity that does not "
        f"revert, so it gives no markups. Try {remedies}another method."
    ]


def common_changes(estimator: Estimator[Any], fit: Fit) -> list[str]:
    """The warning, if any, for a model that has no year terms and leaves its markups' trend alone.

    Productivity persists, which makes the test conservative.
    """
    cell, productivity = estimator.cell, estimator.productivity(fit)
    centred = productivity - np.average(productivity, weights=cell.weight)
    p_value, size = year_test(cell, (), centred, intercepts=True)
    return [COMMON_CHANGES] if p_value < SIZE and size > NEGLIGIBLE else []


class Parametric(Estimator[T]):
    """A method whose `Fit.parameters` are `Parameters`."""

    def __init__(self, spec: T, cell: Cell) -> None:
        super().__init__(spec, cell)
        self.output = cell.logs([spec.output])[0]
        self.technology = Technology(spec, cell, spec.form, spec.returns_to_scale)
        self.terms = self.technology.names
        self.means = Means(cell, self.technology.lower.host)
        # Returns to scale do not vary in these forms, so every draw has the same span.
        span = self.technology.span(self.means(cell.ones))
        self.span = Resident(span[0])
        """(terms, 1 + k) from [1, theta] to the technology's coefficients."""

    def restricted(self) -> np.ndarray:
        """(1 + k, rows) output less what known returns to scale fix, then the free terms."""
        columns = self.span.host.T @ self.technology.columns()
        columns[0] = self.output - columns[0]
        return columns

    def coefficients(self, theta: Array) -> Array:
        """(draws, terms) for free parameters (draws, k)."""
        return contrast(-theta) @ self.span.on(theta).mT

    def assemble(self, counts: Array, parameters: Parameters, ok: Array, *more: Array) -> Fit:
        """The fit whose estimates are the technology's, followed by `more` (draws, terms)."""
        reported = self.technology.report(parameters.beta, self.means(counts))
        estimates = namespace(counts).concat([reported, *more], axis=1)
        return Fit(estimates, ok & finite(estimates), parameters)

    def errors(self, beta: np.ndarray, influence: np.ndarray) -> dict[str, float]:
        """Clustered errors from each firm's effect (terms, firms) on `beta` (1, terms).

        Mean elasticities also vary with the firms seen.
        """
        cell, technology = self.cell, self.technology
        means = self.means(cell.ones)
        weighted = (technology.lower.host - means.T) * (cell.weight / cell.weight.sum())
        effects = technology.report(np.eye(beta.shape[1]), means).T @ influence
        moved = technology.report(np.repeat(beta, means.size, axis=0), np.eye(means.size))
        inputs = slice(beta.shape[1], None)
        effects[inputs] += moved[:, inputs].T @ cell.firm_sums(weighted)
        return dict(zip(technology.names, np.linalg.norm(effects, axis=1).tolist(), strict=True))

    def instrumented_point(self, fit: Fit, regression: Regression) -> Point:
        """Where two-stage least squares on the `restricted` columns gives the whole technology."""
        require_identified(fit.ok)
        status, warnings = verdict(self.terms, fit, self.spec)
        tests = {"strength": regression.strength(), "second_stage_rows": len(regression.own.host)}
        tests |= regression.hansen()
        warnings += [*weakness(tests["strength"], self.spec), *self.caveats()]
        if tests["j_pvalue"] < REJECTION:
            warnings.append(REJECTED)
        errors = self.errors(fit.parameters.beta, self.span.host[:, 1:] @ regression.influence())
        return Point(fit, status, warnings, tests, errors)

    def caveats(self) -> list[str]:
        """Where the method's own literature says that this specification is unsafe."""
        return []

    def elasticity(self, fit: Fit, inputs: Sequence[str], rows: slice) -> Array:
        return self.technology.elasticity(fit.parameters.beta, inputs, rows)

    def productivity(self, fit: Fit) -> np.ndarray:
        return self.output - self.technology.output(fit.parameters.beta[0])

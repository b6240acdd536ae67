"""What every method provides: a point estimate, refits for draws, and firm-level values."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from distmark.errors import DistmarkError
from distmark.kernels.device import Array
from distmark.kernels.linear import Linear
from distmark.panel.cell import Cell
from distmark.spec.methods.model import ModelSpec, parse_lag

S = TypeVar("S", bound=ModelSpec)

ROWS_PER_TERM = 3
"""A regression with fewer rows than this for each of its terms is not attempted."""
BORROWS = "Under [pooling], such a cell takes its group's elasticities."


class NoEstimate(DistmarkError):
    """A cell that has no estimate. Its status and this message go into the cell table."""

    status = "failed"


class TooSmall(NoEstimate):
    status = "too_small"


def require_rows(rows: int, terms: int, what: str) -> None:
    """Raise `TooSmall` unless `rows` can carry `terms` coefficients. `what` names the rows."""
    if rows < ROWS_PER_TERM * terms:
        raise TooSmall(
            f"{rows} {what} are too few for {terms} terms; {ROWS_PER_TERM * terms} are needed. "
            + BORROWS
        )


def mean_elasticity_terms(inputs: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"elasticity[{name}]" for name in inputs)


class Cost(NamedTuple):
    """What a cell takes on one CPU core, roughly."""

    setup_seconds: float
    draw_seconds: float
    peak_bytes: int


@dataclass(frozen=True)
class Fit:
    """Estimates for a batch of draws, on the draws' device."""

    estimates: Array
    """(draws, terms)"""
    ok: Array
    """(draws,) false where the draw failed."""
    parameters: Any
    """Whatever the method needs to compute firm-level values, or to start a draw from."""


@dataclass(frozen=True)
class Point:
    """The estimate on the sample itself, on the host."""

    fit: Fit
    status: str = "ok"
    warnings: list[str] = field(default_factory=list)
    diagnostics: dict[str, float] = field(default_factory=dict)
    """Columns for the cell table. Every method gives `strength`; NaN where it has no meaning."""
    analytic_se: dict[str, float] = field(default_factory=dict)
    candidates: list[dict[str, float | bool]] = field(default_factory=list)
    """Every solution found: its terms, `criterion` and `chosen`. Empty means this one alone."""


class Estimator(ABC, Generic[S]):
    """One method on one cell.

    Construction and `solve` run on the host, so the chosen solution is the same on every node. The
    other methods run on the device of their arguments, through the Array API alone.
    """

    terms: tuple[str, ...]
    """Names of the estimates, among them `elasticity[a]` for each input a."""
    needs_quantities: ClassVar[bool] = True
    """Markup levels are unsafe when output is revenue."""
    needs_firms: ClassVar[bool] = True
    """False for a method that also runs on a few long series, whatever `min_firms` says."""
    draw_keys: np.ndarray | None = None
    """uint64 keys of the units that `refit` resamples, where these are not firms."""
    absorbing: ClassVar[str] = "time_shifts"
    """The setting that would absorb an `outside` column that varies only by year."""

    def __init__(self, spec: S, cell: Cell) -> None:
        self.spec, self.cell = spec, cell
        self.population = cell
        """Whose firms the counts of a draw are of: `cell.whole` where windows share their years."""

    @classmethod
    def shares_years(cls, spec: S) -> bool:
        """Whether overlapping windows are cheaper together."""
        return False

    @classmethod
    def outside(cls, spec: S, cell: Cell) -> np.ndarray:
        """(columns, rows) what identifies the model besides its inputs: the job's instruments."""
        names = {parse_lag(name).column for name in getattr(spec, "instruments", ())}
        return cell.given(sorted(names))

    @classmethod
    def on(cls, spec: S, cell: Cell) -> "Estimator[S]":
        """The estimator for this model and cell."""
        return cls(spec, cell)

    @classmethod
    def cost(cls, spec: S, rows: int) -> Cost:
        """By default, that of a method whose draws pass over the rows a few times."""
        return Cost(0.05 + 5e-6 * rows, 2e-4 + 2e-7 * rows, 1000 * rows)

    @classmethod
    def cost_in_years(cls, spec: S, rows: int, years: int, run: tuple[int, int] | None) -> Cost:
        """For a method whose cost depends on the cell's years, or on the (rows, windows) of the run
        that shares them. The bytes are those of the whole run."""
        return cls.cost(spec, rows)

    @abstractmethod
    def solve(self) -> Point:
        """Estimate on the sample, or raise `NoEstimate`."""

    @abstractmethod
    def refit(self, point: Point, counts: Array) -> Fit:
        """Re-estimate every stage for firm counts (draws, firms), on the branch of `point`."""

    @abstractmethod
    def elasticity(self, fit: Fit, inputs: Sequence[str], rows: slice) -> Array:
        """The summed output elasticities of `inputs`: (draws, rows), or (draws, 1) if constant."""

    def shock(self, fit: Fit, rows: slice) -> Array | None:
        """(draws, rows) the log output shock to take out of revenue, or None to leave it in."""
        return None

    def shock_factors(self, fit: Fit, rows: slice) -> Array | Linear | None:
        """`shock` for rows of one year. As a `Linear`, it is multiplied out by the sums."""
        return self.shock(fit, rows)

    def first_stage_residual(self, fit: Fit) -> np.ndarray | None:
        """(rows,) the first stage's residual at the point estimate, to be tested for year terms."""
        shock = self.shock(fit, slice(0, self.cell.rows))
        return None if shock is None else shock[0]

    @abstractmethod
    def productivity(self, fit: Fit) -> np.ndarray:
        """(rows,) log productivity at the point estimate."""

    def productivity_at(self, fit: Fit, rows: slice) -> np.ndarray:
        """The same at some rows, which a method may be able to do for less."""
        return self.productivity(fit)[rows]

    @classmethod
    def extra_columns(cls, spec: S) -> tuple[str, ...]:
        """Names of the further firm-level values that `extras` returns."""
        return ()

    def extras(self, fit: Fit) -> dict[str, np.ndarray]:
        """Further firm-level values (rows,) at the point estimate."""
        return {}

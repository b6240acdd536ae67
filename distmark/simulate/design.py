"""What every economy has in common: its size, its seed, and the layout of its panel."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar

import numpy as np
import pandas as pd
from pydantic import Field

from distmark.errors import JobError
from distmark.simulate.population import Grid, Population, Productivity
from distmark.spec.base import Spec

FIRST_YEAR = 2001
_STRIDES = np.sqrt([2, 3, 5, 7]) % 1

Growth = Annotated[float, Field(ge=-0.5, le=0.5)]
"""The yearly change of a logarithm."""


@dataclass(frozen=True)
class Economy:
    """A simulated panel with the truth beside it, and a job that suits it."""

    frame: pd.DataFrame
    job: dict[str, Any]

    def harmonic(self, by: str | Sequence[str] = "year") -> pd.Series:
        """The true sales-weighted harmonic mean of markups, for each value of the columns `by`."""
        return true_harmonic(self.frame, [by] if isinstance(by, str) else list(by))


def true_harmonic(panel: pd.DataFrame, by: list[str]) -> pd.Series:
    costs = panel.assign(cost=panel["revenue"] / panel["true_markup"])
    sums = costs.groupby(by)[["revenue", "cost"]].sum()
    return (sums["revenue"] / sums["cost"]).rename("true")


def trait(industry: int, which: int, low: float, high: float) -> float:
    """An industry's value of its `which`-th parameter; the first industry takes the midpoint.

    Industries fill the range evenly and do not depend on the seed, so that panels drawn with
    different seeds are samples from one population.
    """
    return low + (high - low) * float((0.5 + industry * _STRIDES[which]) % 1)


def sold(revenue: Grid, output: Grid, shock: Grid) -> dict[str, Grid]:
    """The columns of sales, from the logs of planned revenue and output and the shock to both."""
    return {
        "revenue": np.exp(revenue + shock),
        "output": np.exp(output + shock),
        "price": np.exp(revenue - output),
        "true_shock": shock,
    }


def bought(name: str, quantity: Grid, price: Grid) -> dict[str, Grid]:
    """The columns of an input, from the logs of its quantity and price."""
    return {
        name: np.exp(quantity),
        f"{name}_cost": np.exp(quantity + price),
        f"{name}_price": np.exp(price),
    }


class Design(Spec):
    """An economy's settings. A subclass adds its own, and solves one industry."""

    firms: int = Field(default=500, ge=2)
    """Firms present in a year, in the average industry."""
    years: int = Field(default=10, ge=2)
    industries: int = Field(default=1, ge=1)
    seed: int = Field(default=0, ge=0)
    entry_exit: bool = False
    inequality: float = Field(default=0.0, ge=0, le=3)
    """The n-th industry's number of firms is proportional to n ** -inequality."""
    demand_growth: Growth = 0.0
    """Of the real price at which a given quantity sells."""
    productivity_growth: Growth = 0.0
    inflation: Growth = 0.0
    """Of all prices alike, so that it moves nominal values and no choice."""
    quantity_error: float = Field(default=0.0, ge=0)
    """The standard deviation of an error in log output that is not in revenue."""

    burn_in: ClassVar[int] = 5
    """Years simulated and thrown away before the panel starts."""

    @property
    @abstractmethod
    def law(self) -> Productivity:
        """How productivity moves."""

    @abstractmethod
    def solve(self, industry: int, firms: Population) -> Mapping[str, Grid | float]:
        """The panel's columns, by name."""

    @abstractmethod
    def model(self) -> dict[str, Any]:
        """A `[models.NAME]` table that suits the economy."""

    def job(self) -> dict[str, Any]:
        panel = {"firm": "firm", "year": "year", "industry": "industry", "revenue": "revenue"}
        model = self.model()
        spending = {name: f"{name}_cost" for name in model["flexible"]}
        return {"panel": panel, "models": {model["method"]: {**model, "spending": spending}}}

    def elapsed(self) -> Grid:
        """(years, 1): years since the panel's first, negative during the burn-in."""
        return np.arange(-self.burn_in, self.years, dtype=float)[:, None]

    def sizes(self) -> list[int]:
        """Firms in each industry: at least two, and `firms` on average."""
        shares = np.cumsum(np.arange(1.0, self.industries + 1) ** -self.inequality)
        edges = np.rint(shares / shares[-1] * (self.firms - 2) * self.industries)
        return [2 + int(size) for size in np.diff(edges, prepend=0)]

    def code(self, industry: int) -> str:
        return f"S{industry + 1:0{max(2, len(str(self.industries)))}d}"

    def frame(self, industry: int) -> pd.DataFrame:
        """One industry's rows, sorted by firm and year. Industries count from 0."""
        sizes = self.sizes()
        shape = (self.burn_in + self.years, sizes[industry])
        rng = np.random.default_rng([self.seed, industry])
        firms = Population.draw(rng, shape, self.law, self.entry_exit)
        trend = self.productivity_growth * self.elapsed()
        firms = replace(firms, productivity=firms.productivity + trend)
        with np.errstate(all="ignore"):
            solved = {**self.solve(industry, firms), "true_productivity": firms.productivity}
            solved = self._inflated(self._mismeasured(solved, firms))
        columns = {
            name: np.broadcast_to(solved[name], shape)[self.burn_in :].T.flatten()
            for name in sorted(solved, key=lambda name: name.startswith("true_"))
        }
        _refuse_overflow(columns)
        born = firms.born[self.burn_in :].copy()
        born[0] = True
        keys = {
            "firm": sum(sizes[:industry]) * self.years + np.cumsum(born.T),
            "year": np.tile(FIRST_YEAR + np.arange(self.years), sizes[industry]),
            "industry": self.code(industry),
        }
        return pd.DataFrame({**keys, **columns}, copy=False)

    def frames(self) -> Iterator[pd.DataFrame]:
        """The panel one industry at a time, for economies too large to hold at once."""
        return map(self.frame, range(self.industries))

    def _mismeasured(
        self, columns: dict[str, Grid | float], firms: Population
    ) -> dict[str, Grid | float]:
        """The price is a unit value, revenue over output, so it takes the opposite error."""
        if not self.quantity_error:
            return columns
        if "output" not in columns:
            raise JobError("This economy records no quantity. Leave quantity_error out.")
        error = firms.normal(self.quantity_error)
        changed = {
            "output": columns["output"] * np.exp(error),
            "price": columns["price"] * np.exp(-error),
            "true_quantity_error": error,
        }
        if "log_price" in columns:
            changed["log_price"] = columns["log_price"] - error
        return {**columns, **changed}

    def _inflated(self, columns: dict[str, Grid | float]) -> dict[str, Grid | float]:
        level = self.inflation * self.elapsed()

        def nominal(name: str, values: Grid | float) -> Grid | float:
            if name == "log_price":
                return values + level
            if name in ("revenue", "price") or name.endswith(("_cost", "_price")):
                return values * np.exp(level)
            return values

        return {name: nominal(name, values) for name, values in columns.items()}


def _refuse_overflow(columns: Mapping[str, Grid]) -> None:
    for name, values in columns.items():
        if not np.isfinite(values).all():
            raise JobError(
                f"With these options {name!r} is not finite for some firms. "
                "Take values nearer the defaults."
            )

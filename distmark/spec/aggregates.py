"""The `[aggregates]` section: what to compute from the firm-level markups."""

import re
from typing import Annotated, NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from distmark.spec.base import Names, Spec

ESTIMATED = ("markup", "elasticity", "productivity")
"""Firm-level results that a regression may name beside the panel's columns."""

Percent = Annotated[float, Field(gt=0, lt=100)]

_LOG = re.compile(r"log\(\s*(.+?)\s*\)")


class Variable(NamedTuple):
    column: str
    logged: bool


def parse_variable(expression: str) -> Variable:
    """Read `employees` or `log(employees)`."""
    match = _LOG.fullmatch(expression.strip())
    return Variable(match[1], True) if match else Variable(expression, False)


class RegressionSpec(Spec):
    """A regression with the markup on one side, and errors clustered by firm."""

    outcome: str = "log(markup)"
    on: Names = Field(min_length=1)
    firm_effects: bool = True
    year_effects: bool = True

    @property
    def variables(self) -> tuple[Variable, ...]:
        return tuple(map(parse_variable, (self.outcome, *self.on)))

    @model_validator(mode="after")
    def _check_variables(self) -> Self:
        if len(set(self.variables)) < len(self.variables):
            raise ValueError("a variable stands twice among outcome and on. Name each once.")
        return self


class ReturnsToScaleSpec(Spec):
    """Basu and Fernald's regression of output growth on cost-weighted input growth."""

    output: str
    spending: dict[str, str] = {}
    """The column with each input's nominal cost."""
    rental: dict[str, Annotated[float, Field(gt=0)]] = {}
    """For an input without such a column, its cost as a multiple of its level."""

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*self.spending, *self.rental)

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.output, *self.inputs, *self.spending.values())

    @model_validator(mode="after")
    def _check_inputs(self) -> Self:
        if not self.inputs:
            raise ValueError(
                'name every input and its cost, as in spending = { labour = "wages" } '
                "and rental = { capital = 0.12 }."
            )
        if both := sorted(self.spending.keys() & self.rental.keys()):
            raise ValueError(f"{both[0]!r} stands in both spending and rental. Keep one.")
        return self


class AggregatesSpec(Spec):
    by: Names = ()
    percentiles: tuple[Percent, ...] = (1.0, 5.0, 10.0, 25.0, 50.0, 75.0, 90.0, 95.0, 99.0)
    regressions: dict[str, RegressionSpec] = {}
    returns_to_scale: ReturnsToScaleSpec | None = None
    indicators: bool = True
    costs: Names = ()
    """The columns that add up to a firm's total cost, for the accounting profit rate."""

    @field_validator("by", "percentiles", "costs")
    @classmethod
    def _drop_repeats(cls, given: tuple) -> tuple:
        return tuple(dict.fromkeys(given))

    @property
    def columns(self) -> tuple[str, ...]:
        """Panel columns that must reach the firm-level results as they are."""
        regressed = [
            variable.column
            for regression in self.regressions.values()
            for variable in regression.variables
            if variable.column not in ESTIMATED
        ]
        growth = self.returns_to_scale.columns if self.returns_to_scale else ()
        return tuple(dict.fromkeys((*self.by, *regressed, *growth, *self.costs)))

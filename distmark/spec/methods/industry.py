"""Settings of the methods that take one regression: Hall's, Roeger's and plain two-stage."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

from pydantic import PositiveFloat, model_validator

from distmark.spec.base import Names
from distmark.spec.methods.classic import InstrumentedSpec
from distmark.spec.methods.model import Dispensable, ModelSpec, check_among, parse_lag

NO_OUTPUT = "_revenue"
"""Stands in for the output of a model that needs none. Every shard has this column."""


class GrowthSpec(ModelSpec):
    """One markup for a whole cell, from growth rates and the inputs' shares of revenue."""

    capital_cost: dict[str, str] = {}
    """For a fixed input, the column with its nominal cost."""
    user_cost: dict[str, PositiveFloat] = {}
    """Or its cost as a multiple of its level."""

    needs_revenue: ClassVar[bool] = True
    needs_spending: ClassVar[bool] = True

    @model_validator(mode="before")
    @classmethod
    def _fixed_from_costs(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and "fixed" not in given:
            costs = [given.get(key) for key in ("capital_cost", "user_cost")]
            names = [name for table in costs if isinstance(table, Mapping) for name in table]
            return {**given, "fixed": list(dict.fromkeys(names))}
        return given

    @model_validator(mode="after")
    def _check_costs(self) -> Self:
        for key, table in (("capital_cost", self.capital_cost), ("user_cost", self.user_cost)):
            for name in table:
                check_among(key, name, self.fixed, "fixed input")
        priced = [*self.spending, *self.capital_cost, *self.user_cost]
        for name in self.fixed:
            if priced.count(name) > 1:
                raise ValueError(
                    f"{name!r} has more than one of spending, capital_cost and user_cost. Keep one."
                )
        return self

    @property
    def spending_inputs(self) -> tuple[str, ...]:
        return self.inputs

    @property
    def spending_columns(self) -> tuple[str, ...]:
        return (*self.spending.values(), *self.capital_cost.values())

    @property
    def unpriced(self) -> tuple[str, ...]:
        priced = {*self.spending, *self.capital_cost, *self.user_cost}
        return tuple(name for name in self.fixed if name not in priced)


def _how_to_price(name: str) -> str:
    return (
        f'Give its nominal cost, as in capital_cost = {{ {name} = "{name}_cost" }}, '
        f"or a rate, as in user_cost = {{ {name} = 0.12 }}."
    )


class RoegerSpec(GrowthSpec):
    method: Literal["roeger"] = "roeger"
    output: str = NO_OUTPUT

    @property
    def log_columns(self) -> tuple[str, ...]:
        return self.inputs if self.output == NO_OUTPUT else super().log_columns

    @model_validator(mode="after")
    def _check_capital(self) -> Self:
        for name in self.unpriced if self.fixed else ["capital"]:
            raise ValueError(f"method roeger needs the cost of {name!r}. {_how_to_price(name)}")
        return self


class HallSpec(GrowthSpec):
    method: Literal["hall"] = "hall"
    instruments: Names = ()
    constant: bool = False
    growth_rates: bool = False
    """Output and the inputs are given as growth since the period before."""

    @property
    def log_columns(self) -> tuple[str, ...]:
        return () if self.growth_rates else super().log_columns

    @property
    def plain_columns(self) -> tuple[str, ...]:
        return (self.output, *self.inputs) if self.growth_rates else ()

    @property
    def optional_columns(self) -> tuple[str, ...]:
        return tuple(parse_lag(instrument).column for instrument in self.instruments)

    @model_validator(mode="after")
    def _check_equation(self) -> Self:
        if not self.optional_columns:
            raise ValueError(
                "method hall needs a column that shifts demand and is unrelated to productivity. "
                'Name it, as in instruments = ["defence_growth"], or take method roeger.'
            )
        if len(self.unpriced) > 1:
            name = self.unpriced[0]
            raise ValueError(
                f"only one input may lack a cost, and {name!r} is one of {len(self.unpriced)}. "
                + _how_to_price(name)
            )
        if self.growth_rates and self.user_cost:
            raise ValueError("user_cost needs levels. With growth_rates, give capital_cost.")
        return self


class IvSpec(InstrumentedSpec):
    method: Literal["iv"] = "iv"
    controls: Names = ()
    simplify: Dispensable = ()

    @property
    def optional_columns(self) -> tuple[str, ...]:
        return (*super().optional_columns, *(parse_lag(name).column for name in self.controls))

    @model_validator(mode="after")
    def _check_equation(self) -> Self:
        if len(self.optional_columns) == len(self.controls):
            raise ValueError(
                "method iv needs instruments for the flexible inputs. "
                f'Name them, as in instruments = ["lag({self.flexible[0]})"].'
            )
        return self

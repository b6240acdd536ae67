"""What every `[models.NAME]` section holds, whatever its method."""

import re
from typing import ClassVar, NamedTuple, Self

from pydantic import Field, model_validator

from distmark.spec.base import Names, Spec, suggestion

_LAG = re.compile(r"lag\(\s*([^,]+?)\s*(?:,\s*(\d+)\s*)?\)")


class Lagged(NamedTuple):
    column: str
    lag: int


def parse_lag(expression: str) -> Lagged:
    """Read `wage`, `lag(wage)` or `lag(wage, 2)`."""
    text = expression.strip()
    if match := _LAG.fullmatch(text):
        return Lagged(match[1], int(match[2] or 1))
    if text.startswith("lag("):
        raise ValueError(f'cannot read {expression!r}. Write "lag(column)" or "lag(column, 2)".')
    return Lagged(text, 0)


class ModelSpec(Spec):
    """A model's columns, by role. Subclasses add their method's settings.

    The four `*_columns` properties tell the panel what to load, and which rows the model can use.
    """

    method: str
    output: str
    flexible: Names = Field(min_length=1)
    fixed: Names = ()
    spending: dict[str, str] = {}

    needs_revenue: ClassVar[bool] = False
    """The elasticities themselves depend on revenue, so a row without it cannot be used."""
    needs_spending: ClassVar[bool] = False
    """The same for spending."""

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*self.flexible, *self.fixed)

    @property
    def log_columns(self) -> tuple[str, ...]:
        """Used in logs. A row needs each, and needs it positive unless it is in `panel.logs`."""
        return (self.output, *self.inputs)

    @property
    def plain_columns(self) -> tuple[str, ...]:
        """Used as given, numbers or text. A row needs each."""
        return ()

    @property
    def optional_columns(self) -> tuple[str, ...]:
        """Used as given where present. A missing value drops no row from the sample."""
        return ()

    @property
    def spending_columns(self) -> tuple[str, ...]:
        return tuple(self.spending.values())

    @property
    def spending_inputs(self) -> tuple[str, ...]:
        """The inputs that `spending` may name."""
        return self.flexible

    @model_validator(mode="after")
    def _check_roles(self) -> Self:
        named = (self.output, *self.inputs)
        for name in named:
            if named.count(name) > 1:
                raise ValueError(
                    f"{name!r} stands twice among output, flexible and fixed. Give it one role."
                )
        for name in self.spending:
            if name not in self.spending_inputs:
                raise ValueError(
                    f"spending names {name!r}, which is no flexible input. "
                    + suggestion(name, self.spending_inputs)
                )
        unpriced = [name for name in self.flexible if name not in self.spending]
        if unpriced and (self.spending or self.needs_spending):
            raise ValueError(
                f"spending has no column for the flexible input {unpriced[0]!r}. "
                f'Add it, as in spending = {{ {unpriced[0]} = "{unpriced[0]}_cost" }}.'
            )
        return self

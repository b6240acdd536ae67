"""What every `[models.NAME]` section holds, whatever its method."""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError, model_validator

from distmark.spec.base import Names, Spec, suggestion

_LAG = re.compile(r"lag\(\s*([^,]+?)\s*(?:,\s*(\d+)\s*)?\)")

YEAR_TERMS = ("year_effects", "year_slopes", "time_shifts")
RESOLVED = (*YEAR_TERMS, "correct_shock", "screen_roots", "simplify")
"""Keys whose default depends on the model's other keys, each on those before it."""


def _shock_rule(value: Any) -> Any:
    try:
        return value if value == "fitted" else TypeAdapter(bool).validate_python(value)
    except ValidationError:
        raise ValueError(f'should be true, false or "fitted", but is {value!r}.') from None


ShockRule = Annotated[bool | Literal["fitted"], BeforeValidator(_shock_rule)]
"""How much of the output shock leaves revenue: all, none, or the part that is found in it."""
Dispensable = Annotated[
    tuple[Literal["year_slopes", "degree", "year_effects", "time_shifts"], ...],
    BeforeValidator(lambda value: (value,) if isinstance(value, str) else value),
]
"""The settings that a cell may give up where it cannot carry them."""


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


def check_among(key: str, name: str, choices: Sequence[str], role: str) -> None:
    """Refuse a name under `key` that is not one of the columns with this `role`."""
    if name not in choices:
        raise ValueError(f"{key} names {name!r}, which is no {role}. {suggestion(name, choices)}")


def check_year_slopes(spec: Any) -> None:
    if spec.year_slopes and not spec.year_effects:
        raise ValueError(
            "year_slopes needs year_effects. Set year_effects = true, or remove year_slopes."
        )


class ModelSpec(Spec):
    """A model's columns, by role. Subclasses add their method's settings.

    The four `*_columns` properties tell the panel what to load, and which rows the model can use.

    A field's declared default is that of version 0.1.0. For the `RESOLVED` keys that a method has
    and the job leaves out, `default` gives today's. They stay out of `model_fields_set`, so a dump
    with `exclude_unset` is the model as written, and resolves afresh when a key is changed.
    """

    method: str
    output: str
    flexible: Names = Field(min_length=1)
    fixed: Names = ()
    spending: dict[str, str] = {}
    output_is: Literal["quantity", "revenue", "value-added"] | None = None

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

    def default(self, key: str) -> Any:
        """Today's default of one of the `RESOLVED` keys. Methods override it for exceptions."""
        if key == "simplify":
            return self._defaults_in_use()
        if self.spending and key in YEAR_TERMS:
            return key == "year_effects" or getattr(self, "year_effects", True)
        if self.spending and key == "correct_shock":
            return "fitted"
        return type(self).model_fields[key].default

    def _defaults_in_use(self) -> tuple[str, ...]:
        """What the job did not ask for may be given up; the degree only to keep year effects."""
        fields, written = type(self).model_fields, self.model_fields_set
        terms = {k for k in YEAR_TERMS if getattr(self, k, False) and not fields[k].default}
        terms -= written
        if "year_effects" in terms and "degree" in fields.keys() - written:
            terms.add("degree")
        return tuple(sorted(terms))

    def changed_settings(self) -> dict[str, Any]:
        """The settings that differ from the defaults of version 0.1.0, which identify the draws."""
        return self.model_dump(mode="json", exclude_defaults=True)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        copy = super().model_copy(update=update, deep=deep)
        copy._fill_defaults()
        return copy

    def with_settings(self, **settings: Any) -> Self:
        """A copy in which these settings change, and no other follows them."""
        return super().model_copy(update=settings)

    def _fill_defaults(self) -> None:
        for key in RESOLVED:
            if key in type(self).model_fields and key not in self.model_fields_set:
                self.__dict__[key] = self.default(key)

    def _recognise_defaults(self) -> None:
        """In a complete dump, such as a manifest's, take what was a default as one again."""
        written, dispensable = self.model_fields_set, getattr(self, "simplify", ())
        if "degree" in dispensable and vars(self)["degree"] == self.default("degree"):
            written.discard("degree")
        for key in (key for key in RESOLVED if key in written):
            value = getattr(self, key)
            demanded = key in YEAR_TERMS and value and key not in dispensable
            if value == self.default(key) and not demanded:
                written.discard(key)

    @model_validator(mode="after")
    def _resolve(self) -> Self:
        if self.model_fields_set == type(self).model_fields.keys():
            self._recognise_defaults()
        self._fill_defaults()
        return self

    @model_validator(mode="after")
    def _check_roles(self) -> Self:
        named = (self.output, *self.inputs)
        for name in named:
            if named.count(name) > 1:
                raise ValueError(
                    f"{name!r} stands twice among output, flexible and fixed. Give it one role."
                )
        for name in self.spending:
            check_among("spending", name, self.spending_inputs, "flexible input")
        unpriced = [name for name in self.flexible if name not in self.spending]
        if unpriced and (self.spending or self.needs_spending):
            raise ValueError(
                f"spending has no column for the flexible input {unpriced[0]!r}. "
                f'Add it, as in spending = {{ {unpriced[0]} = "{unpriced[0]}_cost" }}.'
            )
        return self

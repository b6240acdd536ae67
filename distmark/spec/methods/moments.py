"""Settings of the methods that solve moments of a Markov process for productivity."""

from typing import Any, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from distmark.spec.base import Names, Spec
from distmark.spec.methods.model import (
    Dispensable,
    ModelSpec,
    ShockRule,
    check_among,
    check_year_slopes,
    parse_lag,
)

MAX_DEGREE = 6


class ChoiceSpec(ModelSpec):
    """A model whose equations can have several solutions."""

    choose: Literal["balanced", "criterion"] = "balanced"
    near: dict[str, float] = {}

    @model_validator(mode="after")
    def _check_near(self) -> Self:
        for name in self.near:
            check_among("near", name, self.inputs, "input")
        return self


class MomentSpec(ChoiceSpec):
    """A technology linear in its parameters, and instruments for it."""

    instruments: Names = ()
    overidentify: bool = False
    lagged_only: bool = False
    form: Literal["cobb-douglas", "translog", "partially-linear"] = "cobb-douglas"
    returns_to_scale: float | None = Field(default=None, gt=0)
    variable_returns: bool = False
    year_effects: bool = False
    time_shifts: bool = False
    screen_roots: bool = False
    simplify: Dispensable = ()

    @property
    def has_first_stage(self) -> bool:
        return False

    @property
    def first_stage_variables(self) -> tuple[str, ...]:
        """The columns in whose logs the first stage is a polynomial, the inputs first."""
        return self.inputs

    def default(self, key: str) -> Any:
        if key == "screen_roots":
            # These two settings together ask for the numbers of version 0.1.0.
            earlier = "year_effects" in self.model_fields_set and not self.year_effects
            earlier &= getattr(self, "correct_shock", True) is True
            # Mean elasticities do not tell the many roots of a curved technology apart.
            suits = self.form == "cobb-douglas" and self.choose == "balanced"
            return suits and not (earlier or self.overidentify or self.near)
        if self.has_first_stage or key == "year_effects":
            return super().default(key)
        # Without a first stage, year effects are the time shifts.
        if key == "simplify":
            return tuple(term for term in super().default(key) if term == "time_shifts")
        return self.year_effects if key == "time_shifts" else type(self).model_fields[key].default

    def changed_settings(self) -> dict[str, Any]:
        settings = super().changed_settings()
        if not self.has_first_stage:
            settings.pop("year_effects", None)
        return settings

    @field_validator("instruments")
    @classmethod
    def _check_instruments(cls, instruments: tuple[str, ...]) -> tuple[str, ...]:
        for instrument in instruments:
            parse_lag(instrument)
        return instruments

    @model_validator(mode="after")
    def _check_returns(self) -> Self:
        if self.variable_returns and self.returns_to_scale is None:
            raise ValueError("variable_returns varies around returns_to_scale. Set that too.")
        if self.variable_returns and self.form == "cobb-douglas":
            raise ValueError(
                "Cobb-Douglas returns to scale cannot vary. "
                'Set form = "translog" or "partially-linear", or remove variable_returns.'
            )
        if not self.fixed and (self.returns_to_scale or self.form == "partially-linear"):
            raise ValueError("known returns to scale and this form need a fixed input. Set fixed.")
        return self

    @property
    def returns_may_vary(self) -> bool:
        return self.variable_returns or self.form == "partially-linear"

    @property
    def optional_columns(self) -> tuple[str, ...]:
        return tuple(parse_lag(instrument).column for instrument in self.instruments)


class DynamicPanelSpec(MomentSpec):
    method: Literal["dynamic-panel"] = "dynamic-panel"


class PurgedSpec(MomentSpec):
    """A first stage takes the output shock out before the moments are solved."""

    controls: Names = ()
    year_slopes: bool = False
    degree: int = Field(default=3, ge=1, le=MAX_DEGREE)
    markov_degree: int = Field(default=1, ge=1, le=3)
    second_stage: Literal["fitted", "output"] = "fitted"
    correct_shock: ShockRule = True

    @property
    def has_first_stage(self) -> bool:
        return True

    @model_validator(mode="after")
    def _check_slopes(self) -> Self:
        check_year_slopes(self)
        return self

    @property
    def plain_columns(self) -> tuple[str, ...]:
        return self.controls


class AcfSpec(PurgedSpec):
    method: Literal["acf", "fgt", "klette-griliches"] = "acf"
    proxy: Names = ()
    demand_shifter: Names = ()

    @property
    def first_stage_variables(self) -> tuple[str, ...]:
        return (*self.inputs, *self.proxy)

    @property
    def log_columns(self) -> tuple[str, ...]:
        return (*super().log_columns, *self.proxy)

    @property
    def optional_columns(self) -> tuple[str, ...]:
        return (*super().optional_columns, *self.demand_shifter)


class GroupsSpec(Spec):
    """Groups of firms with a technology each (Flynn, Gandhi and Traina, appendix E)."""

    method: Literal["k-means", "tree"] = "k-means"
    on: Names = Field(min_length=1)
    count: int = Field(default=3, ge=2, le=50)


class FgtSpec(AcfSpec):
    method: Literal["fgt"] = "fgt"
    overidentify: bool = True
    returns_to_scale: float = Field(default=1.0, gt=0)
    groups: GroupsSpec | None = None

    @property
    def plain_columns(self) -> tuple[str, ...]:
        return (*self.controls, *(self.groups.on if self.groups else ()))


class KletteGrilichesSpec(AcfSpec):
    method: Literal["klette-griliches"] = "klette-griliches"
    industry_output: str | None = None

    def default(self, key: str) -> Any:
        if key == "time_shifts" and not self.industry_output:
            return False  # They would absorb the industry's yearly total.
        return super().default(key)

    @property
    def log_columns(self) -> tuple[str, ...]:
        return (*super().log_columns, *([self.industry_output] if self.industry_output else []))


class KmtSpec(PurgedSpec):
    method: Literal["kmt"] = "kmt"
    returns_to_scale: float = Field(default=1.0, gt=0)
    firm_effects: bool = False
    variant: Literal["share", "dynamic-panel"] = "share"
    shock_constant: bool = False

    needs_revenue: ClassVar[bool] = True
    needs_spending: ClassVar[bool] = True

    @property
    def has_first_stage(self) -> bool:
        return self.variant == "share"

    def default(self, key: str) -> Any:
        # Both variants have a spare moment already.
        return False if key == "screen_roots" else super().default(key)

    @model_validator(mode="after")
    def _check_variant(self) -> Self:
        if self.shock_constant and not self.correct_shock:
            raise ValueError(
                "shock_constant is part of the shock's correction. Remove one of them."
            )
        first_stage = ("controls", "degree", "year_slopes", "firm_effects", "shock_constant")
        unused = [
            key
            for key in (*first_stage, "markov_degree", "second_stage", "overidentify")
            if getattr(self, key) != type(self).model_fields[key].default
        ]
        if self.variant == "dynamic-panel" and unused:
            raise ValueError(
                f"the dynamic-panel variant has no share regression, so {unused[0]!r} is not used. "
                "Remove it."
            )
        return self

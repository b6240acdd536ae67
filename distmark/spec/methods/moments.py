"""Settings of the methods that solve moments of a Markov process for productivity."""

from typing import ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from distmark.spec.base import Names, Spec, suggestion
from distmark.spec.methods.model import ModelSpec, parse_lag

MAX_DEGREE = 6


class ChoiceSpec(ModelSpec):
    """A model whose equations can have several solutions."""

    choose: Literal["balanced", "criterion"] = "balanced"
    near: dict[str, float] = {}

    @model_validator(mode="after")
    def _check_near(self) -> Self:
        for name in self.near:
            if name not in self.inputs:
                raise ValueError(
                    f"near names {name!r}, which is no input. {suggestion(name, self.inputs)}"
                )
        return self


class MomentSpec(ChoiceSpec):
    """A technology linear in its parameters, and instruments for it."""

    instruments: Names = ()
    overidentify: bool = False
    lagged_only: bool = False
    form: Literal["cobb-douglas", "translog", "partially-linear"] = "cobb-douglas"
    returns_to_scale: float | None = Field(default=None, gt=0)
    variable_returns: bool = False
    time_shifts: bool = False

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
    year_effects: bool = False
    degree: int = Field(default=3, ge=1, le=MAX_DEGREE)
    markov_degree: int = Field(default=1, ge=1, le=3)
    second_stage: Literal["fitted", "output"] = "fitted"
    correct_shock: bool = True

    @property
    def plain_columns(self) -> tuple[str, ...]:
        return self.controls


class AcfSpec(PurgedSpec):
    method: Literal["acf", "fgt", "klette-griliches"] = "acf"
    proxy: Names = ()
    demand_shifter: Names = ()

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

    @property
    def log_columns(self) -> tuple[str, ...]:
        return (*super().log_columns, *([self.industry_output] if self.industry_output else []))


class KmtSpec(PurgedSpec):
    method: Literal["kmt"] = "kmt"
    returns_to_scale: float = Field(default=1.0, gt=0)
    firm_effects: bool = False
    variant: Literal["share", "dynamic-panel"] = "share"

    needs_revenue: ClassVar[bool] = True
    needs_spending: ClassVar[bool] = True

    @model_validator(mode="after")
    def _check_variant(self) -> Self:
        first_stage = ("controls", "degree", "year_effects", "firm_effects")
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

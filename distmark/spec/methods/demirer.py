"""Settings of Demirer's estimator."""

from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from distmark.spec.base import Names
from distmark.spec.methods.classic import ShiftedSpec
from distmark.spec.methods.model import Dispensable, ShockRule, check_year_slopes
from distmark.spec.methods.moments import ChoiceSpec


class DemirerSpec(ChoiceSpec, ShiftedSpec):
    method: Literal["demirer"] = "demirer"
    form: Literal["homothetic", "homogeneous", "ces", "nested-ces"] = "homothetic"
    returns_to_scale: float | None = Field(default=None, gt=0)
    technology_degree: int = Field(default=3, ge=1, le=4)
    degree: int = Field(default=3, ge=1, le=5)
    control_variable: Literal["ranks", "logit"] = "ranks"
    grid: int = Field(default=25, ge=3, le=1000)
    moment_weight: float = Field(default=100.0, gt=0)
    proxy: Names = ()
    unit_values: bool = True
    exogenous_prices: bool | None = None
    controls: Names = ()
    year_slopes: bool = False
    correct_shock: ShockRule = True
    simplify: Dispensable = ()

    needs_spending: ClassVar[bool] = True

    @property
    def log_columns(self) -> tuple[str, ...]:
        return (*super().log_columns, *self.proxy)

    @property
    def plain_columns(self) -> tuple[str, ...]:
        return self.controls

    @property
    def prices_are_instruments(self) -> bool:
        """Unless the job says, only where nothing else would identify the elasticities."""
        if self.exogenous_prices is None:
            return self.returns_to_scale is None
        return self.exogenous_prices

    @model_validator(mode="after")
    def _check_settings(self) -> Self:
        check_year_slopes(self)
        if len(self.flexible) != 2 or len(self.fixed) != 1:
            raise ValueError(
                "demirer takes two flexible inputs, labour first, and one fixed input, as in "
                'flexible = ["labour", "materials"] and fixed = ["capital"].'
            )
        defaults = type(self).model_fields
        if self.control_variable != "logit" and self.grid != defaults["grid"].default:
            raise ValueError('grid is used only with control_variable = "logit". Set that too.')
        if "ces" in self.form and self.technology_degree != defaults["technology_degree"].default:
            raise ValueError(f"form {self.form!r} has no technology_degree. Remove it.")
        if self.exogenous_prices and not (self.proxy or self.unit_values):
            raise ValueError(
                "exogenous_prices needs prices. Name them in proxy, or set unit_values."
            )
        return self

"""Settings of the estimators that other packages offer, and of the baselines."""

from typing import Any, ClassVar, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from distmark.spec.base import Names
from distmark.spec.methods.model import (
    Dispensable,
    ModelSpec,
    ShockRule,
    check_among,
    check_year_slopes,
    parse_lag,
)
from distmark.spec.methods.moments import MAX_DEGREE, ChoiceSpec


class ShiftedSpec(ModelSpec):
    """A method whose year effects are in the law of motion too, unless `time_shifts` is set."""

    year_effects: bool = False
    time_shifts: bool | None = None

    @property
    def shifts(self) -> bool:
        return self.year_effects if self.time_shifts is None else self.time_shifts

    def changed_settings(self) -> dict[str, Any]:
        settings = super().changed_settings()
        if self.shifts == self.year_effects:
            settings.pop("time_shifts", None)
        return settings


class TechnologySpec(ModelSpec):
    """A Cobb-Douglas or translog technology, whose returns to scale may be known."""

    form: Literal["cobb-douglas", "translog"] = "cobb-douglas"
    returns_to_scale: float | None = Field(default=None, gt=0)
    year_effects: bool = False

    @model_validator(mode="after")
    def _check_returns(self) -> Self:
        if self.returns_to_scale and len(self.inputs) == 1:
            raise ValueError(
                "with one input, returns_to_scale leaves nothing to estimate. "
                "Add the other inputs, or remove it."
            )
        return self


class ControlledSpec(TechnologySpec):
    controls: Names = ()

    @property
    def plain_columns(self) -> tuple[str, ...]:
        return self.controls


class OlsSpec(ControlledSpec):
    method: Literal["ols"] = "ols"
    firm_effects: bool = False
    simplify: Dispensable = ()


class InstrumentedSpec(TechnologySpec):
    instruments: Names = ()

    @model_validator(mode="after")
    def _check_instruments(self) -> Self:
        for instrument in self.instruments:
            parse_lag(instrument)
        return self

    @property
    def optional_columns(self) -> tuple[str, ...]:
        return tuple(parse_lag(instrument).column for instrument in self.instruments)


class ProxySpec(ControlledSpec, InstrumentedSpec):
    """Productivity is a polynomial in the fixed inputs and a proxy."""

    proxy: Names = ()
    overidentify: bool = False
    degree: int = Field(default=3, ge=1, le=MAX_DEGREE)
    year_slopes: bool = False
    correct_shock: ShockRule = True
    simplify: Dispensable = ()

    @model_validator(mode="after")
    def _check_proxy(self) -> Self:
        check_year_slopes(self)
        for name in self.proxy:
            if name in (self.output, *self.fixed):
                raise ValueError(
                    f"{name!r} cannot be a proxy: it is output or a fixed input. "
                    "Name a choice that responds to productivity, such as investment or materials."
                )
        return self

    @property
    def proxies(self) -> tuple[str, ...]:
        """Without a `proxy`, the flexible inputs are their own."""
        return self.proxy or self.flexible

    @property
    def free(self) -> tuple[str, ...]:
        """The flexible inputs that stay out of the polynomial."""
        return tuple(name for name in self.flexible if name not in self.proxies)

    @property
    def log_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*super().log_columns, *self.proxy)))


class WooldridgeSpec(ProxySpec, ShiftedSpec):
    method: Literal["wooldridge"] = "wooldridge"


class LpSpec(ProxySpec, ChoiceSpec):
    method: Literal["lp", "op"] = "lp"
    markov_degree: int = Field(default=1, ge=1, le=3)
    time_shifts: bool = False
    exit: bool = False

    @model_validator(mode="after")
    def _check_stages(self) -> Self:
        if self.returns_to_scale and self.form == "translog":
            raise ValueError(
                "known returns to scale would tie the two stages of a translog together. "
                "Remove one of the two settings, or take method wooldridge or fgt."
            )
        if self.returns_to_scale and self.free == self.inputs:
            raise ValueError("known returns to scale need a fixed input. Set fixed.")
        return self


class OpSpec(LpSpec):
    method: Literal["op"] = "op"

    @model_validator(mode="after")
    def _check_investment(self) -> Self:
        if not self.proxy:
            raise ValueError('method op needs investment. Name it, as in proxy = ["investment"].')
        return self


class GnrSpec(ChoiceSpec, ShiftedSpec):
    method: Literal["gnr"] = "gnr"
    form: Literal["polynomial", "cobb-douglas", "translog"] = "polynomial"
    degree: int = Field(default=3, ge=1, le=4)
    markov_degree: int = Field(default=1, ge=1, le=3)
    markup: float = Field(default=1.0, gt=0)
    correct_shock: ShockRule = True

    needs_revenue: ClassVar[bool] = True
    needs_spending: ClassVar[bool] = True

    def default(self, key: str) -> Any:
        """The markup is assumed, so no trend in it can be invented: the peers' defaults stay."""
        return type(self).model_fields[key].default

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        if len(self.flexible) > 1:
            raise ValueError(
                "method gnr takes one flexible input. Add the others to it, or move them to fixed."
            )
        if self.form != "polynomial" and self.degree != type(self).model_fields["degree"].default:
            raise ValueError(
                f"form {self.form!r} sets the share regression's degree. Remove degree."
            )
        return self

    @property
    def degrees(self) -> tuple[int, int]:
        """Of the share regression, and of the constant of integration."""
        return {"cobb-douglas": (0, 1), "translog": (1, 2)}.get(self.form, (self.degree,) * 2)


class BlundellBondSpec(InstrumentedSpec, ChoiceSpec):
    method: Literal["blundell-bond"] = "blundell-bond"
    year_effects: bool = True
    variant: Literal["system", "difference"] = "system"
    steps: Literal[1, 2] = 1
    first_lag: int = Field(default=2, ge=2)
    last_lag: int | None = None
    collapse: bool = False
    common_factor: bool = False

    @model_validator(mode="after")
    def _check_lags(self) -> Self:
        if self.last_lag is not None and self.last_lag < self.first_lag:
            raise ValueError(f"last_lag is below first_lag, which is {self.first_lag}. Raise it.")
        return self


class CostShareSpec(ModelSpec):
    method: Literal["cost-share"] = "cost-share"
    returns_to_scale: float = Field(default=1.0, gt=0)
    user_cost: dict[str, PositiveFloat] = {}
    average: Literal["firms", "totals", "median", "own"] = "firms"

    needs_spending: ClassVar[bool] = True

    @model_validator(mode="after")
    def _check_user_cost(self) -> Self:
        for name in self.user_cost:
            check_among("user_cost", name, self.fixed, "fixed input")
            if name in self.spending:
                raise ValueError(f"{name!r} has both spending and a user_cost. Remove one.")
        if self.unpriced and self.average in ("median", "own"):
            raise ValueError(
                f"average = {self.average!r} needs the cost of every input. "
                f"Give {self.unpriced[0]!r} spending or a user_cost."
            )
        return self

    @property
    def spending_inputs(self) -> tuple[str, ...]:
        return self.inputs

    @property
    def unpriced(self) -> tuple[str, ...]:
        """Fixed inputs of unknown cost, which are taken to earn the rest of revenue."""
        return tuple(name for name in self.fixed if name not in self.spending | self.user_cost)

    @property
    def needs_revenue(self) -> bool:  # type: ignore[override]
        return bool(self.unpriced)

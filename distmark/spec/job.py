"""A whole job: one panel, any number of models, and how to window and resample them."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, SerializeAsAny, ValidationError, model_validator

from distmark.errors import JobError
from distmark.spec.aggregates import AggregatesSpec
from distmark.spec.base import Spec, explain
from distmark.spec.disclosure import DisclosureSpec
from distmark.spec.methods import parse_model
from distmark.spec.methods.model import ModelSpec
from distmark.spec.panel import PanelSpec
from distmark.spec.pooling import PoolingSpec
from distmark.spec.prepare import PrepareSpec

MAX_DRAWS = 100_000


class WindowsSpec(Spec):
    width: int = Field(ge=2)
    centred: bool = Field(default=False, exclude_if=lambda centred: not centred)


class BootstrapSpec(Spec):
    draws: int = Field(default=250, ge=0, le=MAX_DRAWS)
    seed: int = Field(default=0, ge=0, lt=2**63)
    level: float = Field(default=0.95, gt=0, lt=1)
    draws_per_task: int | None = Field(default=None, ge=1)


def _swept(given: Any, prefix: str = "") -> Any:
    """TOML reads a dotted key without quotes as nested tables. Both spellings mean the same."""
    if not isinstance(given, Mapping):
        return given
    flat: dict[str, list[Any]] = {}
    for key, values in given.items():
        name = f"{prefix}{key}"
        if isinstance(values, Mapping):
            flat |= _swept(values, f"{name}.")
            continue
        if not isinstance(values, list | tuple) or not values:
            raise ValueError(f'give {name} a list of values, as in "windows.width" = [3, 5].')
        if repeated := [value for place, value in enumerate(values) if value in values[:place]]:
            raise ValueError(f"{name} lists {repeated[0]!r} twice. List each value once.")
        flat[name] = list(values)
    return flat


class Job(Spec):
    panel: PanelSpec
    prepare: PrepareSpec = PrepareSpec()
    models: dict[str, Annotated[SerializeAsAny[ModelSpec], BeforeValidator(parse_model)]] = Field(
        min_length=1
    )
    windows: WindowsSpec | None = None
    bootstrap: BootstrapSpec = BootstrapSpec(draws=0)
    pooling: PoolingSpec | None = None
    aggregates: AggregatesSpec = AggregatesSpec()
    disclosure: DisclosureSpec = DisclosureSpec()
    sweep: Annotated[dict[str, list[Any]], BeforeValidator(_swept)] = {}

    @property
    def carried_columns(self) -> tuple[str, ...]:
        """Panel columns that reach the firm-level results as they are."""
        return tuple(dict.fromkeys((*self.aggregates.columns, *self.disclosure.columns)))

    @model_validator(mode="after")
    def _check_revenue(self) -> Self:
        for name, model in self.models.items():
            if self.panel.revenue is None and model.needs_revenue:
                raise ValueError(
                    f"models.{name}: method {model.method!r} needs nominal revenue. "
                    "Name its column as revenue under [panel]."
                )
        return self


def parse_job(given: Mapping[str, Any], source: str = "The job") -> Job:
    """Validate a job given as nested tables, such as `Job.model_dump(mode="json")` returns."""
    try:
        return Job.model_validate(given)
    except ValidationError as error:
        raise JobError(f"{source} is wrong. {explain(error)}") from None

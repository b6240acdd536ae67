"""A proposed change to the job: how it is written, and whether the job can take it."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

from distmark.report.text import rough
from distmark.spec.methods import parse_model
from distmark.spec.sweep import LEFT_OUT


@dataclass(frozen=True)
class Step:
    share: float
    """Of the panel's sales, that the step concerns."""
    reason: str
    table: tuple[str, ...]
    settings: Mapping[str, Any]
    is_new: bool = False
    """The job lacks the table. One that it has may not be headed a second time."""

    @property
    def text(self) -> str:
        where = "Add to the job:" if self.is_new else f"Under {self._heading}, set:"
        return f"{self.reason} {where}"

    @property
    def concerns(self) -> str:
        return f"{rough(self.share)} of sales"

    @property
    def lines(self) -> list[str]:
        lines = [f"{_key(key)} = {_value(value)}" for key, value in self.settings.items()]
        return [self._heading, *lines] if self.is_new else lines

    @property
    def keys(self) -> set[str]:
        """As a sweep names them."""
        return {".".join((*self.table, key)) for key in self.settings} or {".".join(self.table)}

    @property
    def _heading(self) -> str:
        return f"[{'.'.join(map(_key, self.table))}]"


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{_key(k)} = {_value(v)}' for k, v in value.items())} }}"
    return json.dumps(value, ensure_ascii=False)


def _swept(job: Mapping[str, Any], step: Step) -> dict[str, list[Any]]:
    """The sweep, with `models.*` standing for the step's model."""
    sweep, model = job.get("sweep") or {}, f"models.{step.table[-1]}."
    return {key.replace("models.*.", model, 1): values for key, values in sweep.items()}


def is_swept(job: Mapping[str, Any], step: Step) -> bool:
    """Whether the sweep already varies what the step would set."""
    # A model that is added takes part in the sweep, and need not keep out of its way.
    swept = (job.get("sweep") or {}) if step.is_new else _swept(job, step)
    pairs = ((f"{key}.", f"{other}.") for key in step.keys for other in swept)
    return any(key.startswith(other) or other.startswith(key) for key, other in pairs)


def fits(job: Mapping[str, Any], step: Step) -> bool:
    """Whether the step's model is then valid, as written and in every specification."""
    if is_swept(job, step):
        return False
    if step.table[0] != "models":
        return True
    own = f"models.{step.table[1]}."
    swept = {k.removeprefix(own): v for k, v in _swept(job, step).items() if k.startswith(own)}
    swept = {key: values for key, values in swept.items() if "." not in key}
    try:
        model = _written(job["models"].get(step.table[1])) | dict(step.settings)
        parse_model(model)
        for values in product(*swept.values()):
            varied = model | dict(zip(swept, values, strict=True))
            left_out = [key for key in swept if varied[key] is False or varied[key] == LEFT_OUT]
            parse_model({key: value for key, value in varied.items() if key not in left_out})
    except ValueError:
        return False
    return "method" not in swept or not step.is_new


def _written(settings: Mapping[str, Any] | None) -> dict[str, Any]:
    """A model as its author may have written it: the manifest spells out every default."""
    if settings is None:
        return {}
    written = parse_model(settings).model_dump(
        mode="json", exclude_unset=True, exclude_defaults=True
    )
    return written | {"method": settings["method"]}

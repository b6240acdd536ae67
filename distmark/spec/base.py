"""The base class of every job section, and the wording of validation errors."""

import difflib
import reprlib
from collections.abc import Iterable, Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 200


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to `word`, or else lists them all."""
    by_folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word.strip().casefold()[:200], by_folded, n=1, cutoff=0.6)
    if close:
        return f"Did you mean {by_folded[close[0]]!r}?"
    return f"Choose from: {', '.join(by_folded.values())}."


def _listed(value: Any) -> Any:
    return (value,) if isinstance(value, str) else value


Names = Annotated[tuple[str, ...], BeforeValidator(_listed)]
"""A list of column names; a single name may stand without brackets."""


class Spec(BaseModel):
    """A frozen, validated section of a job."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            for key in given:
                if key not in cls.model_fields:
                    raise ValueError(cls.unknown_key(str(key)))
        return given

    @classmethod
    def unknown_key(cls, key: str) -> str:
        return f"unknown key {key[:200]!r}. {suggestion(key, cls.model_fields)}"


def explain(error: ValidationError) -> str:
    """Pydantic's findings in the job file's terms, one a line."""
    lines = []
    for problem in error.errors():
        place = ".".join(str(part) for part in problem["loc"])
        if problem["type"] == "missing":
            text = "this key is required; add it."
        elif problem["type"] == "value_error":
            text = problem["msg"].removeprefix("Value error, ")
        else:
            wanted = problem["msg"].replace("Input should", "should").replace("tuple", "list")
            text = f"{wanted}, but is {_SHORT.repr(problem['input'])}."
        lines.append(f"{place}: {text}" if place else text)
    return "\n".join(lines)

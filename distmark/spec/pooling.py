"""The `[pooling]` section."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from distmark.spec.base import Spec

MAX_LEVELS = 4


def _levels(given: Any) -> Any:
    levels = tuple(given) if isinstance(given, list | tuple) else (given,)
    for level in levels:
        if not (level and isinstance(level, str)) and not (type(level) is int and level > 0):
            raise ValueError(
                f"{level!r} is no level. Give a count of the industry code's leading characters, "
                "such as 2, or the name of a column."
            )
    counts = [level for level in levels if isinstance(level, int)]
    if len(set(levels)) < len(levels) or counts != sorted(counts, reverse=True):
        raise ValueError("list each level once, and the narrowest first, as in [3, 2].")
    return levels


class PoolingSpec(Spec):
    levels: Annotated[tuple[int | str, ...], BeforeValidator(_levels)] = Field(
        default=(), max_length=MAX_LEVELS
    )

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(level for level in self.levels if isinstance(level, str))

"""The `[panel]` section: where the data is, how it is written and what its columns mean."""

import codecs
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from distmark.spec.base import Names, Spec

Format = Literal["csv", "parquet", "feather", "stata", "sas", "xport", "spss", "excel"]


def _as_texts(value: Any) -> Any:
    values = value if isinstance(value, list | tuple) else [value]
    return tuple(str(item) if isinstance(item, int | float) else item for item in values)


class FileSpec(Spec):
    """A table on disk. Whatever is left unset is detected."""

    path: str | None = None
    format: Format | None = None
    encoding: str | None = None
    delimiter: str | None = Field(default=None, min_length=1, max_length=1)
    decimal: Literal[".", ","] | None = None
    header_row: int | None = Field(default=None, ge=1)
    sheet: str | None = None
    missing: Annotated[tuple[str, ...], BeforeValidator(_as_texts)] = ()
    text: Names = ()
    value_labels: bool = True

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, encoding: str | None) -> str | None:
        try:
            return encoding and codecs.lookup(encoding).name
        except LookupError:
            raise ValueError(
                f'unknown encoding {encoding!r}. Write one such as "utf-8" or "cp1252".'
            ) from None


class PanelSpec(FileSpec):
    firm: str
    year: str
    industry: str | None = None
    revenue: str | None = None
    weight: str | None = None
    logs: Names = ()
    step: int = Field(default=1, ge=1, le=99)
    """Years between waves."""

"""The `[panel]` section: where the data is, how it is written and what its columns mean."""

import codecs
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from distmark.spec.base import Names, Spec

Format = Literal["csv", "parquet", "feather", "stata", "sas", "xport", "spss", "excel", "r"]


def _as_texts(value: Any) -> Any:
    values = value if isinstance(value, list | tuple) else [value]
    return tuple(str(item) if isinstance(item, int | float) else item for item in values)


def _as_tables(value: Any) -> Any:
    return (value,) if isinstance(value, dict) else value


class FileSpec(Spec):
    """A table on disk. Whatever is left unset is detected."""

    path: str | None = None
    format: Format | None = None
    encoding: str | None = None
    delimiter: str | None = Field(default=None, min_length=1, max_length=1)
    decimal: Literal[".", ","] | None = None
    dates: Literal["day-first", "month-first"] | None = None
    header_row: int | None = Field(default=None, ge=1, le=100_000)
    sheet: str | None = None
    missing: Annotated[tuple[str, ...], BeforeValidator(_as_texts)] = ()
    text: Names = ()
    value_labels: bool = True
    fill_down: Names = ()

    @field_validator("delimiter")
    @classmethod
    def _check_delimiter(cls, delimiter: str | None) -> str | None:
        if delimiter and delimiter in '"\r\n\0':
            raise ValueError(f'{delimiter!r} cannot stand between cells. Write one such as ";".')
        return delimiter

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, encoding: str | None) -> str | None:
        try:
            "".encode(encoding or "utf-8")  # Refuses codecs that are not for text, such as hex.
            return encoding and codecs.lookup(encoding).name
        except (LookupError, ValueError):
            raise ValueError(
                f'unknown encoding {encoding!r}. Write one such as "utf-8" or "cp1252".'
            ) from None


class JoinSpec(FileSpec):
    """A further table, whose columns are added to the panel's rows."""

    path: str
    on: Names | None = Field(default=None, min_length=1)
    """The columns that must agree; by default the firm and the year."""
    firm: str | None = None
    year: str | None = None
    """This table's names for the two, where they differ from the panel's."""


class PanelSpec(FileSpec):
    firm: str
    year: str
    industry: str | None = None
    revenue: str | None = None
    weight: str | None = None
    logs: Names = ()
    step: int = Field(default=1, ge=1, le=99)
    """Years between waves."""
    period: Literal["year", "calendar-year", "half-year", "quarter", "month"] | None = None
    quarter: str | None = None
    """A column that numbers the quarters of `year`."""
    firm_width: int | None = Field(default=None, ge=1, le=30)
    """Ids of fewer digits get their leading zeros back."""
    join: Annotated[tuple[JoinSpec, ...], BeforeValidator(_as_tables)] = ()

    @model_validator(mode="after")
    def _check_step(self) -> Self:
        if self.step > 1 and self.period not in (None, "year", "calendar-year"):
            raise ValueError(f"step counts years, but period is {self.period!r}. Remove one.")
        return self

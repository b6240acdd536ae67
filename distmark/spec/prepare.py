"""The `[prepare]` section: optional steps between the file and the estimation sample."""

from collections import Counter
from collections.abc import Iterator
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from distmark.spec.base import Names, Spec
from distmark.spec.expression import parse
from distmark.spec.panel import FileSpec

MAX_NEW_COLUMNS = 1_000
MARKUP = "markup"
"""In `trim` and `winsorize`, the estimated markup, which is treated after estimation."""


def _readable(expression: str) -> str:
    parse(expression)
    return expression


def _ordered(quantiles: tuple[float, float]) -> tuple[float, float]:
    if not 0 <= quantiles[0] < quantiles[1] <= 1:
        raise ValueError("give a lower and a higher quantile from 0 to 1, as in [0.01, 0.99].")
    return quantiles


Expression = Annotated[str, AfterValidator(_readable)]
Quantiles = Annotated[tuple[float, float], AfterValidator(_ordered)]
_Listed = BeforeValidator(lambda value: (value,) if isinstance(value, str | dict) else value)


class SideFileSpec(FileSpec):
    """A table beside the panel."""

    path: str


class ConcordanceSpec(SideFileSpec):
    code: str
    last_code: str | None = None
    """With it, each row covers the numbers from `code` to `last_code`."""
    to: str
    otherwise: str | None = None


class CodeSpec(Spec):
    """A column of codes made from another: padded, then cut, then looked up."""

    column: str
    width: int | None = Field(default=None, ge=1, le=30)
    digits: int | None = Field(default=None, ge=1, le=30)
    concordance: ConcordanceSpec | None = None


class DeflatorSpec(SideFileSpec):
    index: str
    year: str = "year"
    industry: str | None = None
    match: str | None = None
    """The panel's column that `industry` is matched with, if not `panel.industry`."""
    base_year: int | None = None
    columns: dict[str, str] = Field(min_length=1)
    """Each new, real column, and the nominal one it comes from."""

    @model_validator(mode="after")
    def _check_match(self) -> Self:
        if self.match and not self.industry:
            raise ValueError("match needs industry, the deflator file's column of industries.")
        return self


class CapitalSpec(Spec):
    """A capital stock by perpetual inventory."""

    initial: str
    investment: str
    depreciation: float | str
    timing: Literal["lagged", "current"] = "lagged"

    @model_validator(mode="after")
    def _check_rate(self) -> Self:
        if not isinstance(self.depreciation, str) and not 0 <= self.depreciation <= 1:
            raise ValueError("depreciation is a yearly rate from 0 to 1, such as 0.1, or a column.")
        return self


class MarketShareSpec(Spec):
    of: str | None = None
    """By default `panel.revenue`."""
    within: Names | None = None
    """With the year, these columns make a market. By default `panel.industry`."""


class PriceIndexSpec(SideFileSpec):
    """A firm's price from its products (De Ridder, Grassi and Morzenti, section 4)."""

    firm: str
    year: str = "year"
    product: Names = Field(min_length=1)
    value: str
    quantity: str
    by_year: bool = False


Recipe = str | CodeSpec | DeflatorSpec | CapitalSpec | MarketShareSpec | PriceIndexSpec
"""How a new column is made; text is an expression."""


class PrepareSpec(Spec):
    duplicates: Literal["refuse", "identical", "largest", "sum", "drop"] = "refuse"
    empty_rows: Literal["drop", "keep"] = "drop"
    """Rows without any amount, before a firm's first record and after its last."""
    interpolate: Names = ()
    derive: dict[str, Expression] = {}
    codes: dict[str, CodeSpec] = {}
    deflators: Annotated[tuple[DeflatorSpec, ...], _Listed] = ()
    capital: dict[str, CapitalSpec] = {}
    market_shares: dict[str, MarketShareSpec] = {}
    price_index: dict[str, PriceIndexSpec] = {}
    filter: Annotated[tuple[Expression, ...], _Listed] = ()
    switchers: Literal["keep", "first", "last", "mode", "drop"] = "keep"
    trim: dict[str, Quantiles] = {}
    winsorize: dict[str, Quantiles] = {}
    trim_by: Annotated[tuple[Literal["industry", "year"], ...], _Listed] = ("industry", "year")
    min_firms: int = Field(default=10, ge=1)

    @property
    def recipes(self) -> dict[str, Recipe]:
        """Every new column, by name."""
        return dict(self._recipes())

    @property
    def tail_columns(self) -> tuple[str, ...]:
        """The panel's columns that are trimmed or winsorised."""
        return tuple(name for name in self.trim | self.winsorize if name != MARKUP)

    @property
    def side_files(self) -> tuple[SideFileSpec, ...]:
        concordances = (code.concordance for code in self.codes.values() if code.concordance)
        return (*concordances, *self.deflators, *self.price_index.values())

    def _recipes(self) -> Iterator[tuple[str, Recipe]]:
        for table in (self.derive, self.codes, self.capital, self.market_shares, self.price_index):
            yield from table.items()
        for deflator in self.deflators:
            yield from dict.fromkeys(deflator.columns, deflator).items()

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        names = Counter(name for name, _ in self._recipes())
        if len(names) > MAX_NEW_COLUMNS:
            raise ValueError(
                f"it makes {len(names):,} new columns, and the limit is {MAX_NEW_COLUMNS:,}. "
                "Make some of them in the data file."
            )
        for name, count in names.items():
            if count > 1:
                raise ValueError(f"two steps make the column {name!r}. Give each its own name.")
        for name in self.trim:
            if name in self.winsorize:
                raise ValueError(f"{name!r} is both trimmed and winsorised. Choose one.")
        return self

"""Period numbers, in which all computing counts, and the names under which results show them.

The period after number `t` is always `t + 1`, so lags, windows, entry and exit need no calendar.
A year is its own number. Any other number is `calendar * 100_000 + count`, and so can be named
wherever it turns up: the calendar is 2, 4 or 12 for the periods in a year, and `100 * step + first`
for waves in the years `first`, `first + step` and so on.
"""

import re
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

PERIOD_COLUMNS = ("year", "base_year", "first_year", "last_year", "shown_from", "shown_to")
"""The columns of result tables that hold periods."""
PER_YEAR = {"year": 1, "half-year": 2, "quarter": 4, "month": 12}
CALENDAR = 100_000

_LETTERS = {2: "h", 4: "q", 12: "m"}
_NAME = re.compile(r"(\d{4})([hqm])(\d\d?)")

Table = TypeVar("Table", pd.DataFrame, pa.Table)


def part_number(year: Any, part: Any, per_year: int) -> Any:
    """The number of a year's half, quarter or month `part`, counted from 1. Takes arrays too."""
    return per_year * (CALENDAR + year) + part - 1


def wave_number(year: Any, step: int) -> Any:
    """The number of a year in a panel observed every `step` years. Takes arrays too."""
    return year if step == 1 else (100 * step + year % step) * CALENDAR + year // step


def period_value(number: Any) -> int | str:
    """What a table holds for a period: the year, as 1978, or a name such as "2001q3"."""
    calendar, count = divmod(int(number), CALENDAR)
    if calendar <= 0:
        return int(number)
    if calendar not in _LETTERS:
        step, first = divmod(calendar, 100)
        return count * step + first
    year, part = divmod(count, calendar)
    # Months have two digits, so that names sort as their periods do.
    return f"{year}{_LETTERS[calendar]}{part + 1:0{1 + (calendar > 9)}d}"


def period_name(number: Any) -> str:
    return str(period_value(number))


def period_number(value: Any, step: int = 1) -> int:
    """The inverse of `period_value`; `step` is the job's. A period number stays as it is."""
    if not isinstance(value, str):
        return int(value if value >= CALENDAR else wave_number(int(value), step))
    if not (match := _NAME.fullmatch(value)):
        return period_number(int(value), step)
    per_year = next(count for count, letter in _LETTERS.items() if letter == match[2])
    return part_number(int(match[1]), int(match[3]), per_year)


def period_unit(number: Any) -> str:
    """What one period is called: "year", "half-year", "quarter", "month" or "wave"."""
    calendar = max(int(number) // CALENDAR, 1)
    return next((unit for unit, count in PER_YEAR.items() if count == calendar), "wave")


def years_in_period(number: Any) -> float:
    """The time from one period to the next, for rates that are stated by the year."""
    calendar = max(int(number) // CALENDAR, 1)
    return float(calendar // 100) if calendar > 12 else 1 / calendar


def calendar_years(numbers: np.ndarray) -> np.ndarray:
    """The year in which each period lies."""
    calendar, count = np.divmod(numbers, CALENDAR)
    waves = count * (calendar // 100) + calendar % 100
    return np.where(calendar > 12, waves, count // np.maximum(calendar, 1))


def shown(table: Table) -> Table:
    """A table as users get it. An annual one, or one that is already shown, comes back as it is."""
    for name in _period_columns(table):
        column = _column(table, name)
        if pd.api.types.is_numeric_dtype(column) and (column >= CALENDAR).any():
            table = _with_column(table, name, _mapped(column, period_value))
    return table


def numbered(table: Table, step: int = 1) -> Table:
    """The inverse of `shown`, for code that computes with a stored table; `step` is the job's."""
    for name in _period_columns(table):
        column = _column(table, name)
        if column.notna().any() and (step > 1 or not pd.api.types.is_numeric_dtype(column)):
            table = _with_column(table, name, _mapped(column, lambda v: period_number(v, step)))
    return table


def _period_columns(table: Table) -> list[str]:
    names = table.column_names if isinstance(table, pa.Table) else table.columns
    return [name for name in PERIOD_COLUMNS if name in names]


def _column(table: Table, name: str) -> pd.Series:
    return table[name].to_pandas() if isinstance(table, pa.Table) else table[name]


def _mapped(column: pd.Series, function: Any) -> Any:
    positions, distinct = pd.factorize(column)
    values = [function(value) for value in distinct]
    whole = "Int64" if column.hasnans or column.dtype == "Int64" else "int64"
    kind = "str" if isinstance(values[0], str) else whole
    return pd.array(values, kind).take(positions, allow_fill=True)


def _with_column(table: Table, name: str, values: Any) -> Table:
    if isinstance(table, pa.Table):
        return table.set_column(table.column_names.index(name), name, pa.array(pd.Series(values)))
    return table.assign(**{name: pd.Series(values, table.index)})

"""What each operator and function of an expression does.

True is 1, false is 0, and a missing value gives a missing result unless the rest settles it.
"""

import functools
import operator
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from distmark.panel.prepare.calendar import Calendar

_NUMERIC: dict[str, Callable[..., np.ndarray]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": lambda base, power: np.power(base, power) + 0 * (base + power),  # NaN ** 0 is 1.
    "abs": np.abs,
    "exp": np.exp,
    "floor": np.floor,
    "log": np.log,
    "sqrt": np.sqrt,
    "min": lambda *values: functools.reduce(np.minimum, values),
    "max": lambda *values: functools.reduce(np.maximum, values),
    "not": lambda value: 1 - _truth(value),
    "and": lambda *values: _settled_by(0.0, values),
    "or": lambda *values: _settled_by(1.0, values),
}
_COMPARE = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def apply(function: str, arguments: Sequence[pd.Series], calendar: Calendar) -> pd.Series:
    first = arguments[0]
    if function in _NUMERIC:
        with np.errstate(all="ignore"):
            return finite(_NUMERIC[function](*(argument.to_numpy() for argument in arguments)))
    if function in _COMPARE:
        known = first.notna() & arguments[1].notna()
        return _COMPARE[function](*arguments).astype(float).where(known)
    match function:
        case "missing":
            return first.isna().astype(float)
        case "coalesce":
            return functools.reduce(lambda left, right: left.where(left.notna(), right), arguments)
        case "where":
            return arguments[1].where(first != 0, arguments[2]).where(first.notna())
        case "backfill":
            return first.groupby(calendar.firm).bfill()
    years = int(arguments[1].iloc[0]) if len(arguments) > 1 and len(first) else 1
    return calendar.shift(first, years if function == "lag" else -years)


def finite(values: np.ndarray) -> pd.Series:
    """Division by zero, the log of zero and overflow all give a missing value."""
    return pd.Series(np.where(np.isfinite(values), values, np.nan))


def _truth(values: np.ndarray) -> np.ndarray:
    return np.abs(np.sign(values))


def _settled_by(decisive: float, values: Sequence[np.ndarray]) -> np.ndarray:
    settled = np.zeros(len(values[0]), dtype=bool)
    unknown = settled.copy()
    for value in values:
        settled |= _truth(value) == decisive
        unknown |= np.isnan(value)
    return np.where(settled, decisive, np.where(unknown, np.nan, 1 - decisive))

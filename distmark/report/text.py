"""Numbers and names as a reader sees them."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd

from distmark.panel.periods import period_name

ABSENT = "-"
FIGURE = re.compile(r"[-+]?\d+\.\d+ \[-?[\d.]+, -?[\d.]+\]")
"""A number with its interval."""
_DIRECTIONAL = set("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def printable(text: object) -> str:
    """Spell out what would steer a terminal or reorder a line, such as the escape character."""
    text = str(text)
    if text.isprintable():
        return text
    return "".join(
        ascii(char)[1:-1]
        if char in _DIRECTIONAL or unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp")
        else char
        for char in text
    )


def number(value: Any, digits: int = 3) -> str:
    if pd.isna(value):
        return ABSENT
    return f"{value:z.{digits}f}" if abs(value) < 1e6 else f"{value:.2e}"


def count(value: Any) -> str:
    return ABSENT if pd.isna(value) else f"{value:,.0f}"


def whole(value: Any) -> str:
    """A period's name, or a rank."""
    return ABSENT if pd.isna(value) else period_name(round(value))


def percent(share: Any) -> str:
    """Never 0% for something, nor 100% for less than all."""
    if pd.isna(share):
        return ABSENT
    if 1e-12 < share < 0.001:
        return "<0.1%"
    return ">99.9%" if 0.999 < share < 1 - 1e-12 else f"{share:.1%}"


def rough(share: float) -> str:
    """A share in whole per cent, for a sentence."""
    if 1e-9 < share < 0.01:
        return "under 1%"
    return "over 99%" if 0.99 < share < 1 - 1e-9 else f"{share:z.0%}"


def signed(change: float) -> str:
    return f"{'+' if round(change, 3) > 0 else ''}{number(change)}"


def direction(lower: Any, upper: Any) -> str:
    """What the interval of a change says of it."""
    if pd.isna(lower) or pd.isna(upper):
        return "without an interval"
    if round(lower, 10) <= 0 <= round(upper, 10):
        return "no clear change"
    return "a rise" if lower > 0 else "a fall"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def with_interval(value: Any, lower: Any, upper: Any) -> str:
    if pd.isna(value) or pd.isna(lower) or pd.isna(upper):
        return number(value)
    return f"{number(value)} [{number(lower)}, {number(upper)}]"


def point_values(rows: pd.DataFrame) -> pd.Series:
    """A table calls them either `value` or `estimate`."""
    return rows["value" if "value" in rows else "estimate"]


def intervals(rows: pd.DataFrame) -> list[str]:
    """Each row's value or estimate, with its interval."""
    bounds = rows.reindex(columns=["lower", "upper"]).to_numpy(float).T.tolist()
    return list(map(with_interval, point_values(rows).tolist(), *bounds))


def with_minus(entry: str, sign: str) -> str:
    """Put `sign` in place of the hyphen before each negative number."""
    return re.sub(r"(?<![^ \[])-(?=\d)", sign, entry)


def counted(amount: int, noun: str, plural: str = "") -> str:
    return f"{amount:,} {noun if amount == 1 else plural or noun + 's'}"


def listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def some_of(names: Iterable[str], most: int = 3) -> str:
    distinct = list(dict.fromkeys(names))
    if len(distinct) <= most + 1:
        return ", ".join(distinct)
    return f"{', '.join(distinct[:most])} and {len(distinct) - most:,} more"


def duration(seconds: float) -> str:
    for unit, size in (("day", 86400), ("hour", 3600), ("minute", 60)):
        if seconds >= 2 * size:
            return counted(round(seconds / size), unit)
    return counted(max(1, round(seconds)), "second")


def periods(rows: pd.DataFrame) -> str:
    """The one period that rows of changes span, as in "2001 to 2010"."""
    spans = rows[["base_year", "year"]].drop_duplicates()
    if len(spans) != 1:
        return "over each model's own period"
    return " to ".join(map(whole, spans.iloc[0]))

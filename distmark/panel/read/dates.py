"""Times as files write them, turned into stamps.

A stamp is a plain year or wave number up to 9999, or the integer YYYYMMDD. In place of a day,
00 stands for the whole month, 99 for the quarter and 98 for the half-year that end with it.
"""

import datetime
import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distmark.panel.read.request import TEXT

LAST_PLAIN = 9999
WHOLE = {0: 12, 99: 4, 98: 2}
"""The marks that stand in place of a day, and how many such periods make a year."""
IMPOSSIBLE = -1
"""Written as a date, but on no calendar: 31/02/2001."""

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR = r"(?P<year>[12]\d{3})"
_TIME = r"(?:(?:t|[ :,]+)\d\d?[:.]\d\d.*)?"
_NUMBERED = re.compile(rf"(\d\d?)([-/. ]) ?(\d\d?)\2 ?(\d{{4}}){_TIME}")
_DAYS = [
    re.compile(pattern + _TIME)
    for pattern in (
        r"(?P<year>\d{4})[-/.\u5e74] ?(?P<month>\d\d?)[-/.\u6708] ?(?P<day>\d\d?)[.\u65e5]?",
        _YEAR + r"(?P<month>[01]\d)(?P<day>[0-3]\d)(?:[.,]0+)?",
        rf"(?P<day>\d\d?)[-/. ]*(?P<month>[a-z]{{3}})[a-z]*[-/., ]*{_YEAR}",
        rf"(?:[a-z]+,? )?(?P<month>[a-z]{{3}})[a-z]*[-. ]+(?P<day>\d\d?)[-, ]+{_YEAR}",
    )
]
_PARTS = [
    (re.compile(pattern), mark)
    for letters, digits, mark in (("q|qtr|quarter|t|k|kv", "[1-4]", 99), ("h|s", "[12]", 98))
    for pattern in (
        rf"(?:fy ?)?{_YEAR}[-_/:., ]*(?:{letters}) ?0?(?P<part>{digits})",
        rf"(?:{letters}) ?(?P<part>{digits})[-_/:., ]*(?:fy ?)?{_YEAR}",
        rf"(?P<part>{digits})(?:st|nd|rd|th)?\.? ?(?:{letters})[-_/:., ]*{_YEAR}",
        rf"{_YEAR}[-_/ ](?P<part>{digits})(?:{letters})",
    )
] + [
    (re.compile(_YEAR + r"(?P<part>[1-4])"), 99),
    (re.compile(_YEAR + r"(?:[-/]|[-_ ]?m)(?P<part>0?[1-9]|1[0-2])"), 0),
    (re.compile(_YEAR + r"(?P<part>0[1-9]|1[0-2])(?:[.,]0+)?"), 0),
    (re.compile(rf"(?P<part>0?[1-9]|1[0-2])[-/]{_YEAR}"), 0),
    (re.compile(rf"(?P<part>{'|'.join(_MONTHS)})[a-z]*[-/., ]*{_YEAR}"), 0),
]
_FISCAL = re.compile(r"\D*([12]\d{3})(?: ?[-/_\u2013] ?|\D+ |)(\d\d|\d{4})\D*")
_SHORT_FISCAL = re.compile(r"(?:fy ?)?(\d\d)[-/\u2013](\d\d)|fy ?'?(\d\d)")

_EPOCHS = {"stata": "1960-01-01", "sas": "1960-01-01", "spss": "1582-10-14", "r": "1970-01-01"}
_FIRST_DAY, _LAST_DAY = (np.datetime64(day).astype(int) for day in ("1000-01-01", "9999-12-31"))


def stamp_of(text: str, day_first: bool | None = None) -> int | None:
    """The stamp of 81, 2001.0, 2008/09, 2001q3, 20011231, 31dec2001 and the like.

    Where `day_first` is unknown and matters, only the year is given.
    """
    text = text.strip().lower()
    if len(text) > 100:
        return None
    if match := re.fullmatch(r"([12])[.,' \u00a0\u202f\u2019](\d{3})(?:[.,]0+)?", text):
        return int(match[1] + match[2]) if match[1] + match[2] > "1800" else None
    if match := re.fullmatch(r"\+?(\d{1,4})(?:[.,]0+)?", text):
        return int(match[1])
    if (day := _day(text, day_first)) is not None:
        return day
    for pattern, mark in _PARTS:
        if match := pattern.fullmatch(text):
            month = _month(match["part"]) * 12 // WHOLE[mark]
            return int(match["year"]) * 10_000 + month * 100 + mark
    if (match := _FISCAL.fullmatch(text)) and str(int(match[1]) + 1).endswith(match[2]):
        return int(match[1])
    if (match := _SHORT_FISCAL.fullmatch(text)) and (
        match[3] or (int(match[1]) + 1) % 100 == int(match[2])
    ):
        return with_century(int(match[3] or match[1]))
    if re.fullmatch(r"[-+]?\d*[.,]?\d*", text):
        return None
    return year_in(text)


def year_in(text: str) -> int | None:
    """The one year that a text holds, or the first of two that follow each other."""
    years = [int(year) for year in re.findall(r"(?<!\d)[12]\d{3}(?!\d)", text)]
    return years[0] if len(years) == 1 or np.diff(years).tolist() == [1] else None


def with_century(year: int) -> int:
    return year + (1900 if year > 40 else 2000)


def orders_shown(texts: Iterable[str]) -> set[bool]:
    """True if some date, such as 31/12/2001, has the day first; False if one has it second."""
    found = filter(None, (_NUMBERED.fullmatch(text.strip().lower()) for text in texts))
    pairs = {(int(match[1]), int(match[3])) for match in found}
    return {first > 12 for first, second in pairs if min(first, second) <= 12 < max(first, second)}


def undecided(texts: Iterable[str]) -> dict[str, tuple[int, int]]:
    """The dates that either order makes a different day of, with their first two numbers."""
    found = ((text, _NUMBERED.fullmatch(text.strip().lower())) for text in texts)
    pairs = {text: (int(m[1]), int(m[3])) for text, m in found if m and m[2] != "."}
    return {
        text: (a, b)
        for text, (a, b) in pairs.items()
        if a != b and 0 < min(a, b) <= max(a, b) <= 12
    }


def stamps_of(times: pa.Array) -> pa.Array:
    """Of dates and timestamps."""
    year = pc.year(times)
    stamps = pc.add(
        pc.add(pc.multiply(year, 10_000), pc.multiply(pc.month(times), 100)), pc.day(times)
    )
    possible = pc.and_(pc.greater_equal(year, 1000), pc.less_equal(year, LAST_PLAIN))
    return pc.if_else(possible, stamps, IMPOSSIBLE)


def stamp_name(stamp: float) -> str:
    year, month, day = split(int(stamp))
    if stamp <= LAST_PLAIN:
        return str(int(stamp))
    if day in WHOLE:
        letter = {12: "m", 4: "q", 2: "h"}[WHOLE[day]]
        return f"{year}{letter}{month * WHOLE[day] // 12}"
    return f"{year}-{month:02d}-{day:02d}"


def split(stamps: "int | np.ndarray") -> tuple:
    """Year, month and day of stamps that are no plain years."""
    return stamps // 10_000, stamps // 100 % 100, stamps % 100


def from_epoch(counts: np.ndarray, program: str, per_day: float = 1) -> tuple[pa.Array, int]:
    """Dates from a statistical program's count of days or seconds, and how many are impossible."""
    days = np.floor(counts / per_day) + np.datetime64(_EPOCHS[program]).astype(int)
    possible = (days >= _FIRST_DAY) & (days <= _LAST_DAY)
    dates = pa.array(np.where(possible, days, 0).astype(np.int32), mask=~possible)
    return dates.cast(pa.date32()), int((~possible & ~np.isnan(counts)).sum())


def period_names(counts: np.ndarray, per_year: int, first_year: int) -> tuple[pa.Array, int]:
    """Texts such as 2001q3 from a count of periods, and how many are impossible."""
    possible = (counts / per_year + first_year >= 1000) & (counts / per_year + first_year < 3000)
    distinct, at = np.unique(
        np.floor(np.where(possible, counts, 0)).astype(int), return_inverse=True
    )
    letter = {1: "", 2: "h", 4: "q", 12: "m"}[per_year]
    names = [
        f"{first_year + count // per_year}{letter}{count % per_year + 1 if letter else ''}"
        for count in distinct.tolist()
    ]
    texts = pa.array(names, TEXT).take(pa.array(at, mask=~possible))
    return texts, int((~possible & ~np.isnan(counts)).sum())


def _day(text: str, day_first: bool | None) -> int | None:
    if match := _NUMBERED.fullmatch(text):
        first, second, year = int(match[1]), int(match[3]), int(match[4])
        if day_first is None and undecided([text]):
            return year
        order = second <= 12 if day_first is None else day_first
        return _checked(year, *((second, first) if order else (first, second)))
    for pattern in _DAYS:
        if (match := pattern.fullmatch(text)) and (
            match["month"].isdigit() or match["month"] in _MONTHS
        ):
            if text.isdigit() and int(text[:4]) + 1 == int(text[4:]):
                return None  # The fiscal year 19981999.
            return _checked(int(match["year"]), _month(match["month"]), int(match["day"]))
    return None


def _checked(year: int, month: int, day: int) -> int:
    try:
        datetime.date(year, month, day)
    except ValueError:
        return IMPOSSIBLE
    return year * 10_000 + month * 100 + day if year >= 1000 else IMPOSSIBLE


def _month(text: str) -> int:
    return int(text) if text.isdigit() else _MONTHS.index(text) + 1

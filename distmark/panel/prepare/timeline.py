"""What a period is in this panel, and the period in which each stamp of a file falls."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from distmark.errors import DataError
from distmark.panel.periods import CALENDAR, PER_YEAR, calendar_years, part_number, wave_number
from distmark.panel.read.dates import LAST_PLAIN, WHOLE, split, stamp_name, with_century
from distmark.panel.read.reading import Reading
from distmark.spec.job import Job
from distmark.spec.panel import PanelSpec

MAX_PERIODS = 1_000
MAX_GAP_YEARS = 100

_WIDE_GAP_YEARS = 25
_LATE_DAYS = 7
"""A year of 52 or 53 weeks, or a quarter of 13, ends up to so many days into the next month."""
_LENGTHS = tuple(PER_YEAR.values())


@dataclass(frozen=True)
class Timeline:
    per_year: int = 1
    step: int = 1
    runs_late: bool = False
    """Whether a date in a month's first week belongs to the month before."""
    has_two_digits: bool = False
    """Whether the panel writes years with two digits across a century."""

    def numbers(self, stamps: np.ndarray, all_stamps: Collection[int]) -> np.ndarray:
        """The panel's period numbers. `all_stamps` are those of the whole table."""
        return wave_number(self._periods(stamps, all_stamps, self.per_year), self.step)

    def keys(self, stamps: np.ndarray, all_stamps: Collection[int]) -> np.ndarray:
        """For a table beside the panel, whose periods may be longer; see `coarsened`."""
        distinct = np.fromiter(all_stamps, np.int64, len(all_stamps))
        lengths = [p for p in _LENGTHS if p <= min(self.per_year, finest(all_stamps))]
        counts = [len(np.unique(self._periods(distinct, all_stamps, p))) for p in lengths]
        return self._periods(stamps, all_stamps, lengths[counts.index(max(counts))])

    def _periods(
        self, stamps: np.ndarray, all_stamps: Collection[int], per_year: int
    ) -> np.ndarray:
        distinct, at = np.unique(stamps, return_inverse=True)
        plain = [stamp for stamp in all_stamps if stamp <= LAST_PLAIN]
        if _are_fiscal_pairs(plain):
            distinct = np.array(
                [with_century(s // 100) if s <= LAST_PLAIN else s for s in distinct]
            )
        elif self.has_two_digits:
            distinct = np.array([with_century(s) if s < 100 else s for s in distinct])
        return _periods(distinct.astype(np.int64), per_year, self.runs_late)[at]


def coarsened(numbers: np.ndarray, key: int) -> np.ndarray:
    """The panel's period numbers as periods of the same length as `key`."""
    if key < CALENDAR or not len(numbers):
        return calendar_years(numbers)
    own, wanted = numbers[0] // CALENDAR, key // CALENDAR
    return wanted * CALENDAR + numbers % CALENDAR * wanted // own


def finest(stamps: Collection[int]) -> int:
    """The most periods a year that all these stamps tell apart."""
    return min((1 if s <= LAST_PLAIN else WHOLE.get(s % 100, 12) for s in stamps), default=1)


def is_evident(stamps: Collection[int]) -> bool:
    """Whether each year has one stamp, so that the firms' records need no look."""
    return len({stamp % 10_000 for stamp in stamps if stamp > LAST_PLAIN}) < 2


def regularity(keys: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """(runs late or not, lengths of period) the pairs of a firm's rows in consecutive periods.

    The rows are sorted by key and stamp. Counts of different firms add up.
    """
    same_firm = keys[1:] == keys[:-1]
    distinct, at = np.unique(stamps, return_inverse=True)
    return np.array(
        [
            [(same_firm & (np.diff(_periods(distinct, p, late)[at]) == 1)).sum() for p in _LENGTHS]
            for late in (False, True)
        ]
    )


def choose(
    job: Job, counts: Mapping[int, int], pairs: np.ndarray | None, reading: Reading
) -> Timeline:
    """The reading under which most rows have a neighbour. `counts` has the rows of each stamp,
    and `pairs` their `regularity`, unless they are evident."""
    panel = job.panel
    lengths = [p for p in _LENGTHS if p <= finest(counts) and (p == 1 or panel.step == 1)]
    if stated := panel.period or ("quarter" if panel.quarter and panel.step == 1 else None):
        lengths = [PER_YEAR.get(stated, 1)]
        if lengths[0] > finest(counts):
            raise DataError(
                f'period is "{stated}", but column {panel.year!r} has values that name none. '
                "Write them as dates or as 2001q1, or name a column of quarters as quarter."
            )
    pairs = np.zeros((2, len(_LENGTHS))) if pairs is None else pairs
    per_year = max(lengths, key=lambda length: pairs[:, _LENGTHS.index(length)].max())
    if per_year > 1 and not stated and job.prepare.duplicates in ("sum", "largest"):
        unit = next(unit for unit, length in PER_YEAR.items() if length == per_year)
        reading.warn(
            f"Firms have a row for each {unit}, which the rule for duplicates makes one a year. To "
            f'keep them apart, set period = "{unit}" under [panel]; period = "year" confirms it.'
        )
        per_year = 1
    on_time, late = pairs[:, _LENGTHS.index(per_year)]
    days = {stamp % 10_000 for stamp in counts if stamp > LAST_PLAIN}
    straddles = per_year == 1 and days & {*range(102, 108)} and days & {*range(1224, 1232)}
    runs_late = stated != "calendar-year" and (late > on_time or (late == on_time and straddles))
    plain = {stamp for stamp in counts if stamp <= LAST_PLAIN}
    two_digits = bool(plain) and max(plain) < 100 and max(plain) > 80 and min(plain) < 20
    two_digits = two_digits and not plain & {*range(36, 60)}
    timeline = Timeline(per_year, panel.step, bool(runs_late), two_digits)
    _review(timeline, counts, panel, reading)
    return timeline


def wave_step(years: Collection[int]) -> int:
    """The years between waves; 1 unless all gaps are multiples of more."""
    return max(math.gcd(*np.diff(sorted(years)).tolist()), 1)


def _periods(stamps: np.ndarray, per_year: int, runs_late: bool) -> np.ndarray:
    year, month, day = split(stamps)
    year, month = np.divmod(
        12 * year + month - 1 - (runs_late & (day > 0) & (day <= _LATE_DAYS)), 12
    )
    found = year if per_year == 1 else part_number(year, month * per_year // 12 + 1, per_year)
    return np.where(stamps <= LAST_PLAIN, stamps, found)


def _are_fiscal_pairs(years: Collection[int]) -> bool:
    """9899, 9900 and 0001."""
    all_pairs = all((year // 100 + 1) % 100 == year % 100 for year in years)
    return all_pairs and (len(years) > 1 or max(years, default=0) > 2700)


def _review(
    timeline: Timeline, counts: Mapping[int, int], panel: PanelSpec, reading: Reading
) -> None:
    """Refuse, or point out, years that no panel could have."""
    stamps = np.array(sorted(counts))
    numbers = timeline.numbers(stamps, counts)
    order = np.argsort(calendar_years(numbers), kind="stable")
    stamps, numbers = stamps[order], numbers[order]
    years, rows = calendar_years(numbers), np.array([counts[stamp] for stamp in stamps])
    column = f"Column {panel.year!r}"
    gaps = np.diff(years, append=years[-1])
    if (gap := gaps.max()) > max(_WIDE_GAP_YEARS, 2 * panel.step):
        at = int(gaps.argmax())
        odd = at if rows[: at + 1].sum() < rows[at + 1 :].sum() else at + 1
        problem = f"{column} leaps from {years[at]} to {years[at + 1]}"
        remedy = (
            f"Correct {stamp_name(stamps[odd])} ({rows[odd]:,} row(s)), or if it means no value, "
            f'set missing = ["{stamp_name(stamps[odd])}"] under [panel].'
        )
        if gap > MAX_GAP_YEARS:
            raise DataError(
                f"{problem}, and the limit for a gap in the span of years is {MAX_GAP_YEARS}. "
                f"{remedy} If the column counts days, give it a date format."
            )
        reading.warn(f"{problem}. {remedy}")
    elif 999 < years[-1] < 1800 or years[-1] > 2100:
        reading.warn(
            f"{column} runs from {years[0]} to {years[-1]}, which are no years of our calendar's "
            "recent past. They are taken as numbers of periods. Check that it is the right column."
        )
    if len(set((numbers // CALENDAR).tolist())) > 1:
        first = years[rows.argmax()]
        stray = years[(years - first) % panel.step != 0][0]
        raise DataError(
            f"step is {panel.step}, but the years {first} and {stray} in {panel.year!r} are not a "
            "multiple of that apart. Correct step, or number uneven waves 1, 2, 3."
        )
    if (span := numbers.max() - numbers.min() + 1) > MAX_PERIODS:
        raise DataError(
            f"{column} spans {span:,} periods, from {years[0]} to {years[-1]}, and the limit is "
            f"{MAX_PERIODS:,}. Check that it is the right column."
        )
    if timeline.has_two_digits:
        reading.warn(
            f"{column} has two-digit years across a century, which are read as {years[0]} to "
            f"{years[-1]}. Filters must give them with four digits."
        )

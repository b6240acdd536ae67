"""The account of how files were read: warnings, and a profile of each column."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from distmark.panel.read.request import Kind, Wanted, is_numeric

MOST_DISTINCT = 100_000
_LISTED = (Kind.YEAR, Kind.CODE, Kind.KEY, Kind.EITHER)


@dataclass
class Profile:
    """One column as one kind. Profiles of a table's parts add up."""

    stored: set[str] = field(default_factory=set)
    taken: set[str] = field(default_factory=set)
    """What its values were taken as, in words."""
    rows: int = 0
    missing: int = 0
    ends: tuple[float, ...] = ()
    """The least and the greatest number."""
    counts: Counter[Any] | None = field(default_factory=Counter)
    """The rows with each period or code; None if there are too many different ones."""

    @classmethod
    def of(cls, values: pa.Array, kind: Kind, stored: str, taken: str) -> "Profile":
        profile = cls({stored}, set(), len(values), values.null_count)
        if values.null_count == len(values):
            return profile
        profile.taken = {taken}
        if is_numeric(values.type) and kind is not Kind.FIRM:
            profile.ends = tuple(pc.min_max(values).as_py().values())
        if kind is Kind.YEAR or (kind in _LISTED and not is_numeric(values.type)):
            found, rows = values.drop_null().value_counts().flatten()
            few = kind is Kind.YEAR or len(found) <= MOST_DISTINCT
            pairs = zip(found.to_pylist(), rows.to_pylist(), strict=True) if few else ()
            profile.counts = Counter(dict(pairs)) if few else None
        return profile

    def add(self, other: "Profile", kind: Kind) -> None:
        self.stored |= other.stored
        self.taken |= other.taken
        self.rows += other.rows
        self.missing += other.missing
        if ends := self.ends + other.ends:
            self.ends = (min(ends), max(ends))
        if self.counts is None or other.counts is None:
            self.counts = None
            return
        self.counts.update(other.counts)
        if len(self.counts) > MOST_DISTINCT and kind is not Kind.YEAR:
            self.counts = None


@dataclass
class Reading:
    """What reading a table, or a part of it, has found."""

    files: list[str] = field(default_factory=list)
    profiles: dict[Wanted, Profile] = field(default_factory=dict)
    label_rows: int = 0
    remarks: Counter[str] = field(default_factory=Counter)
    """Warnings, each with the number that replaces any `{count}` in it."""

    @property
    def warnings(self) -> list[str]:
        return [text.replace("{count}", f"{count:,}") for text, count in self.remarks.items()]

    def warn(self, text: str, count: int = 1) -> None:
        if count:
            self.remarks[text] += count

    def impossible_dates(self, name: str, rows: int) -> None:
        self.warn(f"Column {name!r} has {{count}} impossible date(s), taken as missing.", rows)

    def see(self, wanted: Wanted, profile: Profile) -> None:
        self.profiles.setdefault(wanted, Profile()).add(profile, wanted.kind)

    def add(self, other: "Reading") -> None:
        self.files = list(dict.fromkeys((*self.files, *other.files)))
        self.label_rows += other.label_rows
        self.remarks.update(other.remarks)
        for wanted, profile in other.profiles.items():
            self.see(wanted, profile)

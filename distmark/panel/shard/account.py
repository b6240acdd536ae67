"""What the shards' index keeps of how the files were read, for `distmark check` to show."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from distmark.errors import DataError
from distmark.panel.periods import period_name
from distmark.panel.prepare.needs import Needs
from distmark.panel.prepare.timeline import Timeline
from distmark.panel.read.dates import LAST_PLAIN, stamp_name, stamp_of
from distmark.panel.read.reading import Profile, Reading
from distmark.panel.read.request import Kind, Wanted

_SHORT = 24


def account(tables: Mapping[str, Reading], timeline: Timeline, pairs: int) -> dict[str, Any]:
    """`tables` has the panel's reading under "", and each further table's under its name."""
    columns: dict[tuple[str, ...], dict[str, Any]] = {}
    for table, reading in tables.items():
        for wanted, profile in reading.profiles.items():
            entry = {
                "table": table,
                "name": wanted.name,
                "stored": " or ".join(sorted(profile.stored)),
                "taken": " or ".join(sorted(profile.taken)) or "empty",
                "range": _range(wanted, profile, timeline),
                "missing": profile.missing,
            }
            # A name and a code with the same values are one line.
            columns.setdefault((table, wanted.name, str(entry["range"])), entry)
    files = [file for reading in tables.values() for file in reading.files]
    return {"files": files, "columns": list(columns.values()), "pairs": pairs}


def learn_types(needs: Needs, profiles: Mapping[Wanted, Profile]) -> None:
    """Tell `needs` what only the files could say, and refuse to compare a date with a number."""
    needs.single = {
        wanted.name for wanted, own in profiles.items() if any("float32" in s for s in own.stored)
    }
    needs.numeric = {
        wanted.name
        for wanted, own in profiles.items()
        if wanted.kind is Kind.KEY and own.taken == {"code"}
        if all(re.match(r"u?int|float|decimal|numbers$", stored) for stored in own.stored)
    } - {*needs.job.panel.text}
    for wanted in sorted(needs.ordered & profiles.keys()):
        texts = sorted(profiles[wanted].counts or ())[:100]
        # Dates that start with their year are in alphabetical order.
        if texts and all((stamp_of(t) or 0) > LAST_PLAIN and not t[:4].isdigit() for t in texts):
            raise DataError(
                f"Column {wanted.name!r} holds dates such as {texts[0]!r}, but [prepare] compares "
                'it as text. Compare it with a whole date, such as "2005-12-31".'
            )
    numbers = {w.name: own.taken for w, own in profiles.items() if w.kind is Kind.NUMBER}
    dated = {name for name, taken in numbers.items() if "date" in taken}
    for pair in needs.compared:
        if len(dated & {*pair}) == 1:
            raise DataError(
                f"[prepare] compares {pair[0]!r} with {pair[1]!r}, but only "
                f"{min(dated & {*pair})!r} is a date there. Compare it with another date."
            )


def industry_groups(
    counts: Iterable[Counter[tuple[str, str, str]]], columns: Iterable[str], reading: Reading
) -> dict[str, dict[str, str]]:
    """By column and industry, the label of most rows. `counts` are by all three."""
    groups: dict[str, dict[str, str]] = {column: {} for column in columns}
    mixed: dict[str, set[str]] = {}
    total: Counter[tuple[str, str, str]] = sum(counts, Counter())
    for column, industry, label in sorted(total, key=lambda place: (-total[place], place)):
        if groups[column].setdefault(industry, label) != label:
            mixed.setdefault(column, set()).add(industry)
    for column, industries in mixed.items():
        reading.warn(
            f"The pooling level {column!r} has several values within {len(industries):,} "
            f"industries, such as {min(industries)}. Each is pooled under its commonest."
        )
    return groups


def _range(wanted: Wanted, profile: Profile, timeline: Timeline) -> str:
    if wanted.kind is Kind.YEAR and profile.counts:
        periods = timeline.keys(np.array(list(profile.counts)), profile.counts)
        return f"{period_name(periods.min())} to {period_name(periods.max())}"
    if profile.ends:
        is_time = any(taken.startswith("date") for taken in profile.taken)
        return " to ".join(map(stamp_name if is_time else _plain, map(_tidy, profile.ends)))
    if not profile.counts:
        return ""
    first, last = (text[:_SHORT] for text in (min(profile.counts), max(profile.counts)))
    return first if len(profile.counts) == 1 else f"{first} to {last} ({len(profile.counts):,})"


def _plain(number: float) -> str:
    """Sales in a weak currency run to trillions, which an exponent makes hard to check."""
    return f"{number:,.15g}"


def _tidy(number: float) -> float:
    return number if float(number).is_integer() else float(f"{number:.6g}")

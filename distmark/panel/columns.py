"""Which columns a job needs, what each must hold, and how they are found in a header."""

import unicodedata
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import NamedTuple

from distmark.errors import DataError
from distmark.spec.base import suggestion
from distmark.spec.job import Job


class Kind(Enum):
    FIRM = auto()
    YEAR = auto()
    NUMBER = auto()
    CODE = auto()
    """Text, even where it is all digits."""
    EITHER = auto()
    """Numbers or text, whichever the file holds."""


class Wanted(NamedTuple):
    """A column to read, under the job's spelling."""

    name: str
    kind: Kind


Request = dict[str, Wanted]
"""The columns to read from a table, by the name that each is to get."""


def shard_columns(job: Job) -> dict[str, Kind]:
    """The columns that shards hold under the job's spelling."""
    kinds = dict.fromkeys(job.carried_columns, Kind.EITHER)
    for model in job.models.values():
        kinds |= dict.fromkeys((*model.plain_columns, *model.optional_columns), Kind.EITHER)
    labels = (*job.aggregates.by, job.disclosure.enterprise)
    used = {name for model in job.models.values() for name in model.plain_columns}
    kinds |= {name: Kind.CODE for name in labels if name in kinds and name not in used}
    for model in job.models.values():
        kinds |= dict.fromkeys((*model.log_columns, *model.spending_columns), Kind.NUMBER)
    return kinds


def panel_request(job: Job) -> Request:
    """Everything that must be read from the panel's files."""
    panel = job.panel
    request = {"_firm": Wanted(panel.firm, Kind.FIRM), "_year": Wanted(panel.year, Kind.YEAR)}
    if panel.industry:
        request["_industry"] = Wanted(panel.industry, Kind.CODE)
    kinds = shard_columns(job)
    kinds |= {name: Kind.NUMBER for name in (panel.revenue, panel.weight) if name}
    return request | {name: Wanted(name, kind) for name, kind in kinds.items()}


def fold(name: object) -> str:
    """A header without its letter case, stray spaces and invisible marks."""
    text = unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(text.casefold().split())


def locate(names: Iterable[str], header: Sequence[str], source: str) -> dict[str, int]:
    """The position of each name in a header. The exact spelling wins over a loose one."""
    folded = [fold(title) for title in header]
    positions = {}
    for name in names:
        loose = fold(name)
        found = (
            [i for i, title in enumerate(header) if title == name]
            or [i for i, title in enumerate(header) if title.strip() == name]
            or [i for i, title in enumerate(folded) if title == loose]
        )
        if not found:
            titles = [title.strip() for title in header if title.strip()]
            raise DataError(f"{source} has no column {name!r}. {suggestion(name, titles)}")
        if len(found) > 1:
            twins = " and ".join(f"{header[i]!r} (column {i + 1})" for i in found)
            raise DataError(
                f"{source} has several columns that could be {name!r}: {twins}. "
                "Spell the name exactly as in the file, or rename one of them."
            )
        positions[name] = found[0]
    return positions

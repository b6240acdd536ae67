"""The reviewer's file: why each cell passed or failed. It is confidential."""

import csv
from itertools import count, islice
from pathlib import Path

import pandas as pd
from upath import UPath

from distmark.errors import JobError
from distmark.export.folder import INDEX, PathLike, local_path, way
from distmark.panel.periods import shown
from distmark.spec.disclosure import DisclosureSpec
from distmark.storage import is_local
from distmark.storage.secure import EXPORT_RECORD
from distmark.storage.spreadsheet import csv_text

MARK = b"model,industry,year,part,by,label,decision,reason,"
"""How the file starts."""

_HEAD_ROWS = 40
_FOLDER = ("export", "folder")


def review_text(
    decisions: pd.DataFrame, policy: DisclosureSpec, file: Path, public: Path, record: Path
) -> str:
    """First come the policy's keys, and the ways from the file to its export and its record."""
    keys = [
        {"part": "policy", "by": key, "label": str(value)}
        for key, value in policy.model_dump(exclude_none=True).items()
    ]
    for name, path in (("folder", public), ("record", record)):
        keys.append({"part": "export", "by": name, "label": way(file.parent, path)})
    figures = shown(decisions.round({"top_percent": 2, "rest_percent": 2}))
    return csv_text(pd.concat([pd.DataFrame(keys), figures])[decisions.columns])


def review_place(run: UPath, public: Path, given: PathLike | None) -> Path:
    """By default a file in the result folder, named after the export, that no other export has."""
    if given is not None:
        return local_path(given)
    if not is_local(run):
        raise JobError("The run is not on a local disk. Name the reviewer's file with --review.")
    endings = (f"-{number}" if number > 1 else "" for number in count(1))
    files = (local_path(run) / f"review-{public.name}{ending}.csv" for ending in endings)
    return next(file for file in files if not _is_anothers(file, public))


def head_of(file: Path) -> dict[tuple[str, str], str]:
    """The rows on the policy and the export, by `part` and `by`; none for any other file."""
    try:
        with open(file, encoding="utf-8-sig", errors="replace", newline="") as stream:
            rows = [row for row in islice(csv.reader(stream), _HEAD_ROWS) if len(row) > 5]
    except (OSError, csv.Error):
        return {}
    return {(row[3], row[4]): row[5] for row in rows if row[3] in ("policy", "export")}


def is_unsigned(file: Path) -> bool:
    """Whether it is a file of the first release's, which do not say whose they are."""
    return bool(head := head_of(file)) and _FOLDER not in head


def _is_anothers(file: Path, public: Path) -> bool:
    if is_unsigned(file):  # The first release's folders have no record either.
        return not (public / INDEX).exists() or (public / EXPORT_RECORD).exists()
    own = way(file.parent, public)
    return head_of(file).get(_FOLDER, own) != own

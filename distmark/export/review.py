"""The reviewer's file: why each cell passed or failed. It is confidential."""

import csv
import os
from itertools import count, islice
from pathlib import Path

import pandas as pd
from upath import UPath

from distmark.errors import JobError
from distmark.export.folder import INDEX, PathLike, local_path
from distmark.panel.periods import shown
from distmark.spec.disclosure import DisclosureSpec
from distmark.storage import is_local
from distmark.storage.secure import EXPORT_RECORD
from distmark.storage.spreadsheet import csv_text

MARK = b"model,industry,year,part,by,label,decision,reason,"
"""How the file starts."""

_HEAD_ROWS = 40


def review_text(decisions: pd.DataFrame, policy: DisclosureSpec, file: Path, public: Path) -> str:
    """First come the policy's keys, and the way from the file to its export."""
    keys = [
        {"part": "policy", "by": key, "label": str(value)}
        for key, value in policy.model_dump(exclude_none=True).items()
    ]
    keys.append({"part": "export", "by": "folder", "label": _way(file, public)})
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


def _way(file: Path, public: Path) -> str:
    """Relative, so that a project can be moved whole. The dot keeps it from being a formula."""
    try:
        return "./" + Path(os.path.relpath(public, file.parent)).as_posix()
    except ValueError:  # They are on different drives.
        return public.as_posix()


def _is_anothers(file: Path, public: Path) -> bool:
    try:
        with open(file, encoding="utf-8", errors="replace", newline="") as stream:
            rows = list(islice(csv.reader(stream), _HEAD_ROWS))
    except (OSError, csv.Error):
        return False
    for row in rows:
        if row[3:5] == ["export", "folder"]:
            return row[5:6] != [_way(file, public)]
    # The first release's files do not say whose they are, and its folders have no record.
    released = (public / INDEX).exists() and not (public / EXPORT_RECORD).exists()
    return bool(rows) and ",".join(rows[0]).encode().startswith(MARK) and not released

"""The layout of a result folder, its manifest and its tables."""

import hashlib
import json
import os
import re
from contextlib import suppress
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from upath import UPath

from distmark.errors import JobError
from distmark.panel.periods import shown
from distmark.results.batch import CellKey
from distmark.results.schemas import FIRM_SPREAD, SWEEP_TABLES, TABLES
from distmark.storage import Record, is_local, names_in, remove, write_atomic

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
MARKUPS = "markups.parquet"
SHARDS = "shards"
CHECKPOINTS = "checkpoints"
REPORT = "report.html"
REPORT_MARK = b'<meta name="generator" content="distmark">'
REPORT_FILES = "report"
RUN = "run"
"""The kind of `Record` that lists a run's tables."""
TABLE_FILES = {MARKUPS, FIRM_SPREAD, *(f"{name}.parquet" for name in (*TABLES, *SWEEP_TABLES))}

_PROGRAM = "distmark"
_REPORT_INDEX = f"{REPORT_FILES}/.written"
"""Where the first release listed a report's files."""
_EXHIBIT = re.compile(r"(figures|tables)/[a-z0-9-]+\.(pdf|csv|tex)")


def cell_name(cell: CellKey) -> str:
    """A file name that any file system takes, and that no other cell has, even ignoring case."""
    readable = re.sub(r"[^A-Za-z0-9]+", "-", f"{cell.model[:24]} {cell.industry[:24]}").strip("-")
    exact = hashlib.sha256(json.dumps([cell.model, cell.industry]).encode()).hexdigest()[:12]
    return f"{readable or 'cell'}-{cell.window}-{exact}"


def markups_file(out: UPath, cell: CellKey) -> UPath:
    return out / MARKUPS / f"{cell_name(cell)}.parquet"


def write_table(out: UPath, name: str, frame: pd.DataFrame) -> None:
    """Write `frame` as NAME.parquet."""
    file, record = f"{name}.parquet", Record(out, RUN)
    if record.is_open:  # It may have been edited during a long run.
        record.check([file], remedy="The estimates are kept. Run the job into another folder")
    record.write({file: shown(frame).to_parquet(index=False)})


def is_whole_parquet(file: UPath) -> bool:
    try:
        with file.open("rb") as stream:
            pq.read_metadata(stream)
    except (FileNotFoundError, pa.ArrowInvalid):
        return False
    except OSError as error:
        if "thrift" not in str(error):  # Arrow's word for a footer that it cannot decode.
            raise
        return False
    return True


def remove_tables(out: UPath) -> None:
    """Remove the tables that a run writes, and the report on them. A user's own files stay.

    `custody.writing` has made sure that none of them was changed.
    """
    for name in TABLE_FILES.intersection(names_in(out)):
        remove(out / name)
    remove_report(out)


def report_record(out: UPath) -> Record:
    """The files of the report in `out`."""
    record, page, index = Record(out, "report"), out / REPORT, out / _REPORT_INDEX
    if not record.exists:
        names = index.read_text().split() if index.is_file() else []
        names = [_REPORT_INDEX, *(f"{REPORT_FILES}/{n}" for n in names if _EXHIBIT.fullmatch(n))]
        names += [REPORT] if page.is_file() and REPORT_MARK in page.read_bytes() else []
        record.trust([name for name in names if (out / name).exists()], index)
    return record


def remove_report(out: UPath) -> None:
    record = report_record(out)
    for name in record.names:
        remove(out / name)
    remove(record.file)
    for folder in ("figures", "tables", "") if is_local(out) else ():
        with suppress(OSError):
            os.rmdir((out / REPORT_FILES / folder).path)  # Only if it is empty.


def write_manifest(out: UPath, facts: dict[str, Any]) -> None:
    manifest = {"program": _PROGRAM, "format_version": FORMAT_VERSION, **facts}
    write_atomic(out / MANIFEST, json.dumps(manifest, indent=2).encode())


def find_manifest(out: UPath) -> dict[str, Any] | None:
    """The folder's manifest, or None where distmark wrote none."""
    out.fs.invalidate_cache()
    try:
        manifest = json.loads((out / MANIFEST).read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return None
    if not isinstance(manifest, dict) or manifest.get("program") != _PROGRAM:
        return None
    if manifest.get("format_version") != FORMAT_VERSION:
        raise JobError(
            f"{out} is in result format {manifest.get('format_version')}, and this distmark knows "
            f"format {FORMAT_VERSION}. Use the distmark that wrote it, or another folder."
        )
    return manifest


def read_manifest(out: UPath) -> dict[str, Any]:
    manifest = find_manifest(out)
    if manifest is None:
        raise JobError(
            f"{out} is no distmark result folder: it has no {MANIFEST} of distmark's. "
            "Give the folder that `distmark run` had as --out."
        )
    return manifest

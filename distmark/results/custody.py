"""The write rule in a result folder: what a run may replace, and what it must leave alone.

Tables are known by their content. Checkpoints and shards are working files that nobody edits, and
are known by their names, so that the tasks which write them need keep no record.
"""

import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import pyarrow.parquet as pq
from upath import UPath

from distmark.errors import JobError
from distmark.results.folder import (
    CHECKPOINTS,
    MANIFEST,
    RUN,
    SHARDS,
    TABLE_FILES,
    find_manifest,
    is_whole_parquet,
    remove_report,
    remove_tables,
    report_record,
)
from distmark.results.schemas import SWEEP_TABLES, TABLES
from distmark.spec.file import leaves
from distmark.spec.job import Job
from distmark.storage import Record, absolute, is_local, leftovers, names_in, remove
from distmark.storage.files import files_below

_PARTS = r"[a-z_]+\.parquet/([A-Za-z0-9-]+-[0-9a-f]{12}|-?\d+(-\d+)*)\.parquet"
"""The files of tables that are folders. Tasks name them after cells, years or numbers."""
_WORKING = re.compile(
    rf"{CHECKPOINTS}/(keys\.json|harmonic\.npz|([a-z]+/)?[0-9a-f]{{16,}}/.+\.npz)"
    rf"|{SHARDS}/[0-9a-f]{{20,}}/(industry-[\d-]+\.parquet|_scratch/.*|[._][a-z-]+\.json)"
)
_OPEN_ENDED = ("cells", "candidates", "specifications")
_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")
_REMEDY = "Name another result folder"

Listing = dict[str, dict[str, Any]]


def check(out: UPath, job: Job | None, force: bool = False) -> None:
    """Raise if a run of `job` into `out` would cost the user a file. It writes nothing.

    None stands for the removal of the run.
    """
    if job is not None:
        _refuse_own_input(out, job)
    if force:
        return
    record, tables, working = Record(out, RUN), _tables(out), _listed(out, {CHECKPOINTS, SHARDS})
    manifest = find_manifest(out) or {}
    if not record.exists and "job" in manifest:
        names = [
            name for name in tables if re.fullmatch(_PARTS, name) or _has_own_columns(out, name)
        ]
        record.trust([*names, *working], out / MANIFEST if manifest["complete"] else None)
    others = [
        name
        for name in record.others(tables)
        if tables[name]["size"] > record.size(name) or not _is_damaged_part(out, name)
    ]
    record.refuse(others + [name for name in working if not _WORKING.fullmatch(name)], _REMEDY)
    if job is None or _differs(job, manifest):
        _check_report(out)


def changed_files(out: UPath) -> set[UPath]:
    """The files of tables that are not as they were written, which a run must write again."""
    record = Record(out, RUN)
    return {out / name for name in record.others(_tables(out))} if record.exists else set()


@contextmanager
def writing(out: UPath, job: Job, changed: bool, force: bool = False) -> Iterator[None]:
    """Around all that a run writes or removes, once `check` has passed and the lock is held.

    `changed` says that the earlier tables will go. A report of another job goes at once.
    """
    if changed or _differs(job, find_manifest(out) or {}):
        if not force:
            _check_report(out)
        remove_report(out)
    _clear_partials(out)
    record, tables = Record(out, RUN), _tables(out)
    if force:
        for name in [*tables, *_listed(out, {CHECKPOINTS, SHARDS})]:
            if "/" in name and not (re.fullmatch(_PARTS, name) or _WORKING.fullmatch(name)):
                remove(out / name)
    whole = {name: facts for name, facts in tables.items() if "/" not in name}
    record.note(whole if force or not record.exists else {})
    with record.rewriting(_PARTS, lambda: _tables(out)):
        yield


def discard(out: UPath, force: bool = False) -> None:
    """Remove a result folder that is no longer wanted. Files that the user added stay."""
    check(out, None, force)
    remove_tables(out)
    for name in (CHECKPOINTS, SHARDS, MANIFEST, Record(out, RUN).file.name):
        remove(out / name)
    if is_local(out):
        with suppress(OSError):
            os.rmdir(out.path)


def _differs(job: Job, manifest: Mapping[str, Any]) -> bool:
    """Whether a report on the manifest's job could show other figures than one on `job`."""
    if "job" not in manifest:
        return False
    neutral: dict[str, Any] = {"panel": {"path"}, "disclosure": True}
    try:
        earlier = Job.model_validate(manifest["job"])
    except ValueError:
        return True
    return earlier.model_dump(exclude=neutral) != job.model_dump(exclude=neutral)


def _check_report(out: UPath) -> None:
    record = report_record(out)
    record.check(record.names, remedy=_REMEDY)


def _tables(out: UPath) -> Listing:
    return _listed(out, TABLE_FILES)


def _listed(out: UPath, names: set[str]) -> Listing:
    """The files of these names, or in folders of these names."""
    found: Listing = {}
    for name in sorted(names.intersection(names_in(out))):
        found |= files_below(out, name)
    return {name: facts for name, facts in found.items() if not _is_litter(name)}


def _is_litter(name: str) -> bool:
    base = name.rpartition("/")[2]
    return base in _LITTER or leftovers.is_partial(base)


def _has_own_columns(out: UPath, name: str) -> bool:
    """Without a record, a table's columns are the best evidence of who wrote it."""
    table = name.removesuffix(".parquet")
    if table not in (schemas := TABLES | SWEEP_TABLES) or not is_whole_parquet(out / name):
        return False
    with (out / name).open("rb") as stream:
        columns, known = pq.read_schema(stream).names, schemas[table].names
    return columns[:1] == known[:1] and (table in _OPEN_ENDED or set(columns) <= set(known))


def _is_damaged_part(out: UPath, name: str) -> bool:
    """As a power cut can leave it: empty, or begun and not ended."""
    if not re.fullmatch(_PARTS, name) or is_whole_parquet(out / name):
        return False
    with (out / name).open("rb") as stream:
        return b"PAR1".startswith(stream.read(4).rstrip(b"\0"))


def _clear_partials(out: UPath) -> None:
    """Under the lock, no other process writes in the run's own folders."""
    leftovers.sweep(tempfile.gettempdir())
    if is_local(out):
        leftovers.sweep(out.path)
        for folder in {*TABLE_FILES, CHECKPOINTS, SHARDS}.intersection(names_in(out)):
            for name in files_below(out, folder):
                if leftovers.is_partial(name.rpartition("/")[2]):
                    remove(out / name)


def _refuse_own_input(out: UPath, job: Job) -> None:
    """Not even `force` lets a run replace what it reads."""
    settings = leaves(job.model_dump(mode="json"))
    for path in (value for key, value in settings if key[-1] == "path" and isinstance(value, str)):
        with suppress(ValueError, ImportError):  # The reader explains a path that it cannot open.
            below = _real(UPath(path)).removeprefix(_real(out).rstrip("/") + "/")
            if below.partition("/")[0] in {*TABLE_FILES, CHECKPOINTS}:
                raise JobError(
                    f"The job reads {path}, which a run into {out} would replace. "
                    "Move the file, or name another result folder."
                )


def _real(path: UPath) -> str:
    return os.path.realpath(absolute(path).path) if is_local(path) else str(path)

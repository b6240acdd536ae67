"""What an earlier run left in a result folder, and how much of it a job can keep."""

import hashlib
import json
import re
import uuid
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

from upath import UPath

from distmark.errors import DistmarkError, JobError
from distmark.panel.shard.shards import Shards, open_shards, source_stamp
from distmark.results import lock
from distmark.results.batch import CellKey
from distmark.results.checkpoints import cell_folder, saved_draws
from distmark.results.folder import (
    CHECKPOINTS,
    MANIFEST,
    MARKUPS,
    SHARDS,
    cell_name,
    find_manifest,
    is_whole_parquet,
    markups_file,
    write_manifest,
)
from distmark.spec.job import Job
from distmark.storage import is_local, names_in, remove
from distmark.version import REVISION

_READERS = 8


@contextmanager
def claimed(out: UPath) -> Iterator[lock.FolderLock]:
    """Take a folder that is absent, empty or distmark's. Any other is refused untouched.

    If the run ends before it has accepted its input, a new folder is taken away again.
    """
    existed = out.exists()
    if out.is_file():
        raise JobError(f"{out} is a file. Give a folder for the results.")
    # Listed first: a run that is starting here writes its manifest before anything else.
    others = [name for name in names_in(out) if not _is_transient(name)]
    if others and find_manifest(out) is None:
        raise JobError(
            f"{out} is not a distmark result folder, and holds other files, such as {others[0]}. "
            "Give a new or empty folder for the results."
        )
    try:
        with lock.FolderLock(out) as held:
            if find_manifest(out) is None:
                write_manifest(out, {"complete": False})
            try:
                yield held
            except BaseException:
                with suppress(OSError):
                    if "job" not in (find_manifest(out) or {}):
                        remove(out / SHARDS)
                        remove(out / MANIFEST)
                raise
    finally:
        if not existed and is_local(out):
            with suppress(OSError):
                out.fs.rmdir(out.path)  # Only if it is empty.


def _is_transient(name: str) -> bool:
    """A claim, or a claim or manifest that is being written."""
    return name.startswith((lock.PREFIX, f".{lock.PREFIX}", f".{MANIFEST}."))


def model_keys(job: Job, fingerprint: str) -> dict[str, str]:
    """For each model, a hash of all that its draws depend on. Their number is no part of it.

    Defaults are left out, so that a release which adds a setting keeps the earlier draws.
    """
    common = job.model_dump(
        mode="json",
        exclude_defaults=True,
        exclude={
            "models": True,
            "disclosure": True,
            "sweep": True,
            "panel": {"path"},
            "bootstrap": {"draws", "draws_per_task", "level"},
        },
    )
    shared = [REVISION, fingerprint, {section: keys for section, keys in common.items() if keys}]
    return {
        name: _digest(
            [*shared, name, model.method, model.model_dump(mode="json", exclude_defaults=True)]
        )
        for name, model in job.models.items()
    }


def _digest(facts: Any) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:20]


def what_changed(earlier: Mapping[str, Any], manifest: Mapping[str, Any]) -> str | None:
    """Why the tables of the `earlier` manifest cannot stand beside this run's, if they cannot."""
    if "job" not in earlier:
        return None
    if earlier["revision"] != manifest["revision"]:
        return f"the computation differs from that of distmark {earlier['versions']['distmark']}"
    same_keys = list(earlier["keys"].items()) == list(manifest["keys"].items())
    if same_keys and earlier["carried_columns"] == manifest["carried_columns"]:
        return None
    if list(earlier["job"]["models"].items()) != list(manifest["job"]["models"].items()):
        return "the models changed"
    if earlier["fingerprint"] != manifest["fingerprint"]:
        return "the data or its preparation changed"
    return "the job's settings changed"


def earlier_shards(out: UPath, earlier: Mapping[str, Any], job: Job) -> Shards | None:
    """The last run's shards, if they are whole and were made from what `job` names."""
    if earlier.get("shards"):
        with suppress(DistmarkError, FileNotFoundError):
            shards = open_shards(out / earlier["shards"])
            files = (shards.folder / file.name for each in shards.industries for file in each.files)
            if shards.stamp == source_stamp(job) and all(map(is_whole_parquet, files)):
                return shards
    return None


def new_shard_folder(out: UPath) -> UPath:
    """Each sharding has a folder of its own, so one that fails leaves the last one whole."""
    return out / SHARDS / uuid.uuid4().hex


def remove_other_shards(out: UPath, shards: Shards) -> None:
    for name in set(names_in(out / SHARDS)) - {shards.folder.name}:
        if re.fullmatch(r"[0-9a-f]{32}", name):
            remove(out / SHARDS / name)


def saved_by_cell(
    out: UPath, keys: Mapping[str, str], cells: Sequence[CellKey], *, tables_stay: bool
) -> dict[CellKey, set[int]]:
    """The draws that each cell has on disk. Draw 0 counts only with its firm-level file."""
    begun = {key: set(names_in(out / CHECKPOINTS / key)) for key in keys.values()}

    def saved(cell: CellKey) -> set[int]:
        draws = saved_draws(cell_folder(out, keys[cell.model], cell), cell)
        has_rows = tables_stay and is_whole_parquet(markups_file(out, cell))
        return draws if has_rows else draws - {0}

    cells = [cell for cell in cells if cell_name(cell) in begun[keys[cell.model]]]
    with ThreadPoolExecutor(_READERS) as pool:  # An object store answers slowly, but many at once.
        return dict(zip(cells, pool.map(saved, cells), strict=True))


def remove_stray_markups(out: UPath, cells: Sequence[CellKey]) -> None:
    """Readers take every file in the folder, so it holds this job's cells and nothing else."""
    own = {markups_file(out, cell).name for cell in cells}
    for name in set(names_in(out / MARKUPS)) - own:
        remove(out / MARKUPS / name)

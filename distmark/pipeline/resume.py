"""What an earlier run left in a result folder, and how much of it a job can keep."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

from upath import UPath

from distmark.errors import JobError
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
    markups_file,
    write_manifest,
)
from distmark.spec.methods.released import as_released
from distmark.storage import is_local, names_in, remove

READERS = 8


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


def what_changed(earlier: Mapping[str, Any], manifest: Mapping[str, Any]) -> str | None:
    """Why the tables of the `earlier` manifest cannot stand beside this run's, if they cannot."""
    if "job" not in earlier:
        return None
    if earlier["revision"] != manifest["revision"]:
        return f"the computation differs from that of distmark {earlier['versions']['distmark']}"
    same_keys = list(earlier["keys"].items()) == list(manifest["keys"].items())
    if same_keys and earlier["carried_columns"] == manifest["carried_columns"]:
        return None
    models = [(name, as_released(model)) for name, model in earlier["job"]["models"].items()]
    if models != list(manifest["job"]["models"].items()):
        return "the models or their defaults changed"
    if earlier["fingerprint"] != manifest["fingerprint"]:
        return "the data or its preparation changed"
    return "the job's settings changed"


def saved_by_cell(
    folder: UPath, keys: Mapping[str, str], cells: Sequence[CellKey]
) -> dict[CellKey, set[int]]:
    """The draws that each cell has in the checkpoints of `folder`, under its model's key."""
    begun = {key: set(names_in(folder / CHECKPOINTS / key)) for key in keys.values()}
    found = [cell for cell in cells if cell_name(cell) in begun[keys[cell.model]]]

    def saved(cell: CellKey) -> set[int]:
        return saved_draws(cell_folder(folder, keys[cell.model], cell), cell)

    with ThreadPoolExecutor(READERS) as pool:  # An object store answers slowly, but many at once.
        return {cell: set() for cell in cells} | dict(
            zip(found, pool.map(saved, found), strict=True)
        )


def remove_stray_markups(out: UPath, cells: Sequence[CellKey]) -> None:
    """Readers take every file in the folder, so it holds this job's cells and nothing else."""
    own = {markups_file(out, cell).name for cell in cells}
    for name in set(names_in(out / MARKUPS)) - own:
        remove(out / MARKUPS / name)

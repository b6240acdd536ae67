"""Where confidential files may lie: in private scratch folders, and never in an export."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from upath import UPath

from distmark.errors import JobError
from distmark.storage import leftovers
from distmark.storage.files import RECORD, is_local

EXPORT_INDEX = "export.json"
EXPORT_PROGRAM = "distmark export"
EXPORT_RECORD = RECORD.format("export")


def refuse_export(path: UPath | str | os.PathLike[str]) -> None:
    """Raise if `path` is an export's public folder or lies in one, also by way of a link."""
    given = UPath(path)
    if not is_local(given):  # Exports are written to local disks only.
        return
    real = Path(os.path.realpath(os.path.expanduser(given.path)))
    for folder in (real, *real.parents):
        if _is_export(folder):
            raise JobError(
                f"{folder} is a public folder, which holds only what its export has checked, so "
                f"nothing is written to {given}. Name a place outside it."
            )


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A new folder in TMPDIR that only this user can enter.

    It goes when the block ends or the process is told to stop; after a kill, with the next call.
    """
    root = tempfile.gettempdir()
    refuse_export(root)
    leftovers.sweep(root)
    folder = os.path.join(root, leftovers.SCRATCH_PREFIX + leftovers.tag())
    os.mkdir(folder, 0o700)
    with leftovers.temporary(folder):
        yield Path(folder)


def _is_export(folder: Path) -> bool:
    with suppress(OSError), open(folder / EXPORT_INDEX, "rb") as index:
        if f'"{EXPORT_PROGRAM}"'.encode() in index.read(4096):
            return True
    return os.path.exists(folder / EXPORT_RECORD) and any(folder.glob("[!.]*"))

"""The public folder: claimed with care, and written whole or not at all."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from upath import UPath

from distmark.errors import JobError
from distmark.pipeline.sweep import SPECIFICATIONS
from distmark.results.folder import CHECKPOINTS, REPORT_FILES, SHARDS, TABLE_FILES, report_record
from distmark.storage import Record, is_local, leftovers, refuse_export
from distmark.storage.files import access_of, grant
from distmark.storage.secure import EXPORT_INDEX, EXPORT_PROGRAM, EXPORT_RECORD

FORMAT_VERSION = 1
INDEX = EXPORT_INDEX
RECORDS = "export-records"
"""The confidential folder, in a result folder, for the record of each export."""

_RUNS_OWN = (*TABLE_FILES, SHARDS, CHECKPOINTS, RECORDS, REPORT_FILES, SPECIFICATIONS)

PathLike = str | os.PathLike[str] | UPath


def local_path(path: PathLike) -> Path:
    given = UPath(path)
    if not is_local(given):
        raise JobError(f"An export is written to a local disk, and {path} is not on one.")
    return Path(given.path).expanduser().resolve()


def way(folder: Path, target: Path) -> str:
    """Relative, so that a project can be moved whole. The dot keeps it from being a formula."""
    try:
        return "./" + Path(os.path.relpath(target, folder)).as_posix()
    except ValueError:  # They are on different drives.
        return target.as_posix()


def check_public(folder: Path, run: UPath, force: bool = False) -> None:
    """Refuse all but a new or empty folder, or an earlier export that is as it was written.

    `force` gives up what was edited in an earlier export, or added to it. It empties no other.
    """
    refuse_export(folder.parent)
    if is_local(run):
        own = local_path(run)
        if any(folder.is_relative_to(own / name) for name in _RUNS_OWN):
            raise JobError(f"{folder} lies among the run's own files. Name another folder.")
        if own.is_relative_to(folder):
            raise JobError(f"{folder} holds the run itself. Name another folder.")
    leftovers.sweep(str(folder.parent))
    if not folder.exists():
        return
    if not folder.is_dir():
        raise JobError(f"{folder} is a file. Name a new or empty folder.")
    if Path.cwd().is_relative_to(folder) or folder.is_mount():
        raise JobError(
            f"An export replaces its folder whole, which it cannot do to {folder}, the working "
            "folder or a drive. Name a new folder inside it."
        )
    index, record = read_index(folder), Record(folder, "export")
    files = [name for name in _files(folder) if name != EXPORT_RECORD]
    if index and index.get("format_version") != FORMAT_VERSION:
        raise JobError(
            f"{folder} is in export format {index.get('format_version')}, and this distmark "
            f"writes format {FORMAT_VERSION}. Name another folder."
        )
    if files and not (index or record.exists):
        raise JobError(
            f"{folder} holds {files[0]}, which no export wrote, so it is left alone. "
            "Name a new or empty folder."
        )
    if index and not record.exists:
        record.trust([INDEX, *index.get("files", ())], UPath(folder / INDEX))
    if not force:
        links = [name for name in files if (folder / name).is_symlink()]
        record.refuse(links or record.others(files), "Name a new or empty folder")


def check_private(
    file: Path, mark: bytes, public: Path | None, force: bool, written_with: Path | None = None
) -> Record:
    """Refuse a place in a public folder, and a file that is not as distmark wrote it.

    The first release kept no record. Its files have `mark` in their header, and are no younger
    than `written_with`.
    """
    if public and file.is_relative_to(public):
        raise JobError(
            f"{file} would be confidential, and {public} is a public folder. Name another file."
        )
    if file.is_dir():
        raise JobError(f"{file} is a folder. Name a file.")
    record = Record(file.parent)
    if file.is_file():
        with open(file, "rb") as stream:
            if mark in stream.read(256):
                record.trust([file.name], UPath(written_with) if written_with else None)
    record.check([file.name], force, "Name another file")
    return record


def write_index(folder: Path, facts: dict[str, Any]) -> None:
    """The last step, which makes the folder an export."""
    report_record(UPath(folder)).file.unlink(missing_ok=True)
    index = {"program": EXPORT_PROGRAM, "format_version": FORMAT_VERSION, **facts}
    files = sorted([*_files(folder), EXPORT_RECORD])
    (folder / INDEX).write_text(json.dumps(index | {"files": files}, indent=2))
    Record(folder, "export").adopt()


def read_index(folder: Path) -> dict[str, Any] | None:
    try:
        index = json.loads((folder / INDEX).read_bytes())
    except (OSError, ValueError):
        return None
    return index if isinstance(index, dict) and index.get("program") == EXPORT_PROGRAM else None


@contextmanager
def replacing_folder(folder: Path) -> Iterator[Path]:
    """Yields a hidden folder, which takes the place of `folder` if the block succeeds."""
    new, old = (Path(leftovers.partial_beside(str(folder))) for _ in range(2))
    with leftovers.temporary(str(new)), leftovers.temporary(str(old)):
        new.mkdir(0o700 if folder.exists() else 0o777, parents=True)
        yield new
        if folder.exists():
            for path in (*new.rglob("*"), new):
                grant(str(path), access_of(UPath(folder / path.relative_to(new))))
            folder.rename(old)
        try:
            new.rename(folder)
        except BaseException:
            if old.exists():
                old.rename(folder)
            raise


def _files(folder: Path) -> list[str]:
    found = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return sorted(path.relative_to(folder).as_posix() for path in found)

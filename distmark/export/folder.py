"""The public folder: claimed with care, and written whole or not at all."""

import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from upath import UPath

from distmark.errors import JobError
from distmark.results.folder import CHECKPOINTS, MARKUPS, SHARDS
from distmark.results.schemas import FIRM_SPREAD
from distmark.storage import is_local

FORMAT_VERSION = 1
INDEX = "export.json"
_PROGRAM = "distmark export"

PathLike = str | os.PathLike[str] | UPath


def local_path(path: PathLike) -> Path:
    given = UPath(path)
    if not is_local(given):
        raise JobError(f"An export is written to a local disk, and {path} is not on one.")
    return Path(given.path).expanduser().resolve()


def check_public(folder: Path, run: UPath) -> None:
    """Refuse all but a new or empty folder, or an earlier export to which nothing was added."""
    if is_local(run):
        for name in (MARKUPS, FIRM_SPREAD, SHARDS, CHECKPOINTS):
            if folder.is_relative_to(local_path(run) / name):
                raise JobError(f"{folder} lies among the run's own files. Name another folder.")
    if not folder.exists():
        return
    if not folder.is_dir():
        raise JobError(f"{folder} is a file. Name a new or empty folder.")
    if Path.cwd().is_relative_to(folder) or folder.is_mount():
        raise JobError(
            f"An export replaces its folder whole, which it cannot do to {folder}, the working "
            "folder or a drive. Name a new folder inside it."
        )
    index = _read_index(folder)
    if index and index.get("format_version") != FORMAT_VERSION:
        raise JobError(
            f"{folder} is in export format {index.get('format_version')}, and this distmark "
            f"writes format {FORMAT_VERSION}. Name another folder."
        )
    own = {INDEX, *index.get("files", ())} if index else set()
    if foreign := sorted(set(_files(folder)) - own):
        raise JobError(
            f"{folder} holds {foreign[0]}, which no export wrote, so it is left alone. "
            "Name a new or empty folder."
        )


def check_private(file: Path, mark: bytes, public: Path | None = None) -> None:
    """Refuse a place in a public folder, and an existing file without `mark` in its header."""
    for folder in (file, *file.parents):
        if folder == public or _read_index(folder):
            raise JobError(
                f"{file} would be confidential, and {folder} is a public folder. "
                "Name a file outside it."
            )
    if file.is_dir():
        raise JobError(f"{file} is a folder. Name a file.")
    if file.exists():
        with open(file, "rb") as stream:
            if mark not in stream.read(256):
                raise JobError(
                    f"{file} exists and distmark did not write it, so it is left alone. "
                    "Name another file."
                )


def write_index(folder: Path, facts: dict[str, Any]) -> None:
    index = {"program": _PROGRAM, "format_version": FORMAT_VERSION, **facts}
    (folder / INDEX).write_text(json.dumps(index | {"files": _files(folder)}, indent=2))


@contextmanager
def replacing_folder(folder: Path) -> Iterator[Path]:
    """Yields a hidden folder, which takes the place of `folder` if the block succeeds."""
    new, old = _beside(folder), _beside(folder)
    new.mkdir(parents=True)
    try:
        yield new
        if folder.exists():
            shutil.copymode(folder, new)
            folder.rename(old)
        try:
            new.rename(folder)
        except BaseException:
            if old.exists():
                old.rename(folder)
            raise
        shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(new, ignore_errors=True)


@contextmanager
def replacing_file(file: Path) -> Iterator[BinaryIO]:
    """The same for a file that is too large to build in memory, or must wait for a folder."""
    new = _beside(file)
    new.parent.mkdir(parents=True, exist_ok=True)
    try:
        with open(new, "wb") as stream:
            yield stream
        new.replace(file)
    finally:
        new.unlink(missing_ok=True)


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.partial")


def _files(folder: Path) -> list[str]:
    found = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return sorted(path.relative_to(folder).as_posix() for path in found)


def _read_index(folder: Path) -> dict[str, Any] | None:
    try:
        index = json.loads((folder / INDEX).read_bytes())
    except (OSError, ValueError):
        return None
    return index if isinstance(index, dict) and index.get("program") == _PROGRAM else None

"""Files on a local disk, a shared file system or an object store, behind one path type."""

import os
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fnmatch import fnmatchcase
from typing import IO, Any

from upath import UPath

from distmark.errors import JobError
from distmark.storage import leftovers

RECORD = ".distmark-{}.json"
"""The hidden file that says what one kind of writer has put in a folder."""

Access = tuple[int, int] | None
"""A local file's mode and group."""


def is_local(path: UPath) -> bool:
    return path.protocol in ("", "file", "local")


def absolute(path: UPath) -> UPath:
    """A path that means the same in a worker, whose working folder may be another."""
    return UPath(os.path.abspath(os.path.expanduser(path.path))) if is_local(path) else path


def require_driver(path: UPath) -> None:
    try:
        path.fs  # noqa: B018
    except ImportError as error:
        remedy = "Install distmark[s3]." if path.protocol == "s3" else str(error)
        raise JobError(f"{path} needs a library that is missing here. {remedy}") from None


def is_storage_error(error: BaseException) -> bool:
    """S3's library has errors of its own for missing credentials and a silent endpoint."""
    return isinstance(error, OSError) or type(error).__module__.startswith("botocore")


def write_atomic(path: UPath, content: bytes | memoryview) -> None:
    """Write a file so that a reader sees all of it or none of it."""
    if not is_local(path):  # An object appears only when its upload is complete.
        path.write_bytes(bytes(content))
        return
    with replacing(path) as file:
        file.write(content)


@contextmanager
def replacing(path: UPath) -> Iterator[IO[bytes]]:
    """A stream that becomes the local file `path`, with that file's mode, if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial, access = leftovers.partial_beside(path.path), access_of(path)

    def create(name: str, flags: int) -> int:
        return os.open(name, flags, 0o600 if access else 0o666)

    with leftovers.temporary(partial):
        with open(partial, "w+b", opener=create) as file:
            yield file
        grant(partial, access)
        os.replace(partial, path.path)


def access_of(path: UPath) -> Access:
    if is_local(path):
        with suppress(FileNotFoundError, NotADirectoryError):
            status = os.stat(path.path)
            return stat.S_IMODE(status.st_mode), status.st_gid
    return None


def grant(path: str, access: Access) -> None:
    """Give a file the mode and group of the one that it replaces, where the disk allows."""
    if access:
        with suppress(PermissionError, AttributeError):
            os.chown(path, -1, access[1])
        with suppress(PermissionError):
            os.chmod(path, access[0])


def files_below(folder: UPath, under: str = "") -> dict[str, dict[str, Any]]:
    """The file system's facts on each file in `folder / under`, by its path from `folder`."""
    folder = absolute(folder)
    try:
        folder.fs.invalidate_cache()
        found = folder.fs.find((folder / under).path, detail=True)
    finally:
        folder.fs.invalidate_cache()
    return {path[len(folder.path.rstrip("/")) + 1 :]: facts for path, facts in found.items()}


def names_in(folder: UPath) -> list[str]:
    """What a folder holds now, sorted; nothing if it does not exist.

    Records are left out, so that a folder which was emptied with `rm *` counts as empty.
    """
    try:
        folder.fs.invalidate_cache()
        paths = folder.fs.ls(folder.path, detail=False)
    except FileNotFoundError:
        return []
    finally:  # Other processes write here too, and a cached listing would hide their files.
        folder.fs.invalidate_cache()
    own = folder.path.rstrip("/")
    names = (path.rstrip("/").rpartition("/")[2] for path in paths if path.rstrip("/") != own)
    return sorted(name for name in names if not fnmatchcase(name, RECORD.format("*")))


def remove(path: UPath) -> None:
    """Remove a file, or a folder with all that it holds, if it is there."""
    with suppress(FileNotFoundError):
        if not is_local(path):
            path.fs.invalidate_cache()
            path.fs.rm(path.path, recursive=True)
        elif os.path.isdir(path.path) and not os.path.islink(path.path):
            shutil.rmtree(path.path)
        else:
            os.unlink(path.path)

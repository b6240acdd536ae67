"""Files on a local disk, a shared file system or an object store, behind one path type."""

import os
import shutil
import uuid
from contextlib import suppress

from upath import UPath

from distmark.errors import JobError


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
    path.parent.mkdir(parents=True, exist_ok=True)
    # The leading dot hides the file from Parquet readers while it is being written.
    partial = os.path.join(path.parent.path, f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "wb") as file:
            file.write(content)
        os.replace(partial, path.path)
    except BaseException:
        with suppress(OSError):
            os.unlink(partial)
        raise


def names_in(folder: UPath) -> list[str]:
    """What a folder holds now, sorted; nothing if it does not exist."""
    try:
        folder.fs.invalidate_cache()
        paths = folder.fs.ls(folder.path, detail=False)
    except FileNotFoundError:
        return []
    finally:  # Other processes write here too, and a cached listing would hide their files.
        folder.fs.invalidate_cache()
    own = folder.path.rstrip("/")
    return sorted(path.rstrip("/").rpartition("/")[2] for path in paths if path.rstrip("/") != own)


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

"""Files on a local disk, a shared file system or an object store, behind one path type."""

import os
import uuid
from contextlib import suppress

from upath import UPath


def is_local(path: UPath) -> bool:
    return path.protocol in ("", "file", "local")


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

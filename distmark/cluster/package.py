"""distmark's own files: telling one build from another, and sending one to a cluster."""

import hashlib
import shutil
from functools import cache
from pathlib import Path

from distmark.version import VERSION

_PACKAGE = Path(__file__).resolve().parent.parent


@cache
def build() -> str:
    """The version with a hash of the source, since two checkouts can share a version."""
    digest = hashlib.sha256()
    for file in sorted(_PACKAGE.rglob("*.py")):
        digest.update(file.read_bytes())
    return f"{VERSION}+{digest.hexdigest()[:8]}"


def copy_package(folder: Path) -> None:
    shutil.copytree(_PACKAGE, folder / _PACKAGE.name, ignore=shutil.ignore_patterns("__pycache__"))

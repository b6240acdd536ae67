"""The release number, the revision of what it computes, and the libraries' versions."""

from contextlib import suppress

VERSION = "0.1.0"

REVISION = 1
"""Raise it when a release gives other numbers for the same job and data. A resumed run then
computes everything again, where otherwise it keeps the work of earlier releases."""


def versions() -> dict[str, str]:
    """Of distmark and of all that its numbers depend on. Nothing is imported to find out."""
    import platform
    from importlib.metadata import PackageNotFoundError, version

    found = {"distmark": VERSION, "python": platform.python_version()}
    for library in ("numpy", "scipy", "pandas", "pyarrow", "dask", "ray"):
        with suppress(PackageNotFoundError):
            found[library] = version(library)
    return found

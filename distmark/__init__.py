"""Firm markups from production data.

`estimate` takes a DataFrame, `run` a job file and `load` a result folder; each returns `Results`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from distmark.errors import DataError, DistmarkError, JobError
from distmark.version import VERSION as __version__

if TYPE_CHECKING:
    from distmark.api import Results, estimate, load, run

__all__ = [
    "DataError",
    "DistmarkError",
    "JobError",
    "Results",
    "__version__",
    "estimate",
    "load",
    "run",
]


def __getattr__(name: str) -> Any:
    """Import on first use, so that `import distmark` and `--help` stay instant."""
    if name == "simulate":
        return import_module("distmark.simulate")
    if name in __all__:
        return getattr(import_module("distmark.api"), name)
    raise AttributeError(f"module 'distmark' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "simulate"]

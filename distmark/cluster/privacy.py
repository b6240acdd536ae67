"""The switches that keep Ray from reaching beyond the machine. By default it does."""

import os
import site
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled://",  # A head reports even that reports are off.
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # Else `uv run` uploads the working folder.
}
"""For every Ray process, on any cluster."""

LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
"""Holds Ray to loopback on every system. Nodes on other machines cannot join then."""

TOKEN_ADVICE = "Set RAY_AUTH_TOKEN, or RAY_AUTH_TOKEN_PATH, to the cluster's token."

_KEPT = (".aws", ".azure", ".cache", ".config", ".cupy", ".netrc", ".nv", ".ssh")


@contextmanager
def environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Set `variables` for the length of a `with` block."""
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(before)


def private_home(home: Path) -> dict[str, str]:
    """Make a home folder for a Ray head, and return the variables that point to it.

    A head asks the cloud metadata addresses who hosts it, whatever the variables say, unless its
    home holds a bootstrap file. That file does not belong in the user's own home. Links keep
    the user's credentials for object stores within reach, and CuPy keeps its compiled kernels
    where it always does, so that they outlive the run.
    """
    home.mkdir(mode=0o700, exist_ok=True)
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    for name in _KEPT:
        own = os.path.expanduser(f"~/{name}")
        if os.path.exists(own):
            (home / name).symlink_to(own)
    kernels = os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache")
    return {"HOME": str(home), "PYTHONUSERBASE": site.getuserbase(), "CUPY_CACHE_DIR": kernels}

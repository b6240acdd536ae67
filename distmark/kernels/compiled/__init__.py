"""Twins of the kernels that pass over rows, compiled by Numba for CPUs.

Each twin gives what its Array API original gives, up to rounding. Loading Numba takes about half a
second and compiling a twin a few, so a process keeps to the originals until they have cost it that
much, and a small job never loads Numba. A job too short to repay compiling leaves it to a child
process of low priority, and takes the twin from Numba's cache once that is done.
"""

import atexit
import hashlib
import os
import subprocess
import sys
from collections import defaultdict
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from distmark.errors import DistmarkError
from distmark.kernels.device import Array, can_write

SWITCH = "DISTMARK_COMPILE"
LOAD_SECONDS, COMPILE_SECONDS = 0.5, 4.0
FOLDER = Path(__file__).parent

_forgone: dict[str, float] = defaultdict(float)
"""The seconds that each twin has saved this process, or would have."""


def twin(name: str, like: Array, saves: float) -> Any:
    """The module `name` of this package, or None where the Array API version should run.

    `saves` is about how many seconds the twin would save in the work that the caller is about to do
    on the device of `like`.
    """
    choice = os.environ.get(SWITCH) or "auto"
    if choice not in ("auto", "always", "never"):
        raise DistmarkError(f"{SWITCH} is {choice!r}. Set it to auto, always or never.")
    if choice == "never" or not isinstance(like, np.ndarray):
        return None
    _forgone[name] += saves
    if choice == "always" or (_pays(name) and _numba_works()):
        return import_module(f"{__name__}.{name}")
    return None


def _pays(name: str) -> bool:
    if sum(_forgone.values()) < LOAD_SECONDS:
        return False
    if _forgone[name] >= COMPILE_SECONDS or _was_cached(name):
        return True
    child = _compile_aside(name) if _forgone[name] >= LOAD_SECONDS / 2 else None
    return child is not None and child.poll() == 0


def _writable_cache() -> Path | None:
    """Where Numba will keep its cache: beside the source unless that is read-only."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba")
    chosen = [Path(folder)] if (folder := os.environ.get("NUMBA_CACHE_DIR")) else []
    return next(filter(can_write, [*chosen, FOLDER / "__pycache__", home]), None)


@cache
def stamp(name: str) -> str:
    """Of the source that a twin is compiled from. It is in the names of the twin's cache files."""
    sources = (FOLDER / f"{module}.py" for module in (name, "blocks"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:12]


@cache
def _was_cached(name: str) -> bool:
    """Whether an earlier process compiled this twin. Asking Numba would mean loading it."""
    try:
        folder, files = _writable_cache(), f"{name}.*{stamp(name)}*.nbi"
        patterns = (files, f"{FOLDER.name}_*/{files}")
        return folder is not None and any(any(folder.glob(pattern)) for pattern in patterns)
    except OSError:
        return False


@cache
def _compile_aside(name: str) -> "subprocess.Popen[bytes] | None":
    """The child that fills the cache, if there can be one. It ends with this process."""
    if not _writable_cache():
        return None
    code = (
        f"import os, sys; hasattr(os, 'nice') and os.nice(19); "
        f"sys.path.insert(0, {str(FOLDER.parents[2])!r}); import {__name__}.{name}"
    )
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    try:
        child = subprocess.Popen([sys.executable, "-P", "-c", code], **quiet)
    except OSError:
        return None
    atexit.register(child.wait)
    atexit.register(child.kill)
    return child


@cache
def _numba_works() -> bool:
    """Numba refuses a NumPy newer than it knows, and some hosts forbid executable memory."""
    try:
        return not import_module("numba").config.DISABLE_JIT
    except (ImportError, OSError):
        return False

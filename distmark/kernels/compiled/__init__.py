"""Twins of the kernels that pass over rows, compiled by Numba for CPUs.

Each twin gives what its Array API original gives, up to rounding. Loading Numba takes over half a
second, so a process keeps to the originals until they have cost it about that much. It then never
loses more than twice what the better choice would have lost, and a small job never loads Numba.
"""

import os
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from distmark.errors import DistmarkError
from distmark.kernels.device import Array

SWITCH = "DISTMARK_COMPILE"
LOAD_SECONDS, COMPILE_SECONDS = 0.5, 4.0

_forgone = 0.0


def twin(name: str, like: Array, saves: float) -> Any:
    """The module `name` of this package, or None where the Array API version should run.

    `saves` is about how many seconds the twin would save in the work that the caller is about to do
    on the device of `like`.
    """
    global _forgone
    choice = os.environ.get(SWITCH) or "auto"
    if choice not in ("auto", "always", "never"):
        raise DistmarkError(f"{SWITCH} is {choice!r}. Set it to auto, always or never.")
    if choice == "never" or not isinstance(like, np.ndarray):
        return None
    _forgone += saves
    if choice == "always" or (_forgone >= _price() and _numba_works()):
        return import_module(f"{__name__}.{name}")
    return None


@cache
def _price() -> float:
    """Compiling is paid once where Numba has a folder for its cache, and else in every process."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~")
    folders = (os.environ.get("NUMBA_CACHE_DIR", ""), Path(__file__).parent, home)
    return LOAD_SECONDS if any(os.access(f, os.W_OK) for f in folders) else COMPILE_SECONDS


@cache
def _numba_works() -> bool:
    """Numba refuses a NumPy newer than it knows, and some hosts forbid executable memory."""
    try:
        return not import_module("numba").config.DISABLE_JIT
    except (ImportError, OSError):
        return False

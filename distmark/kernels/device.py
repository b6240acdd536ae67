"""Where arrays live: NumPy on the host, or CuPy on a GPU."""

import os
import tempfile
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""An array of any Array API namespace."""

HOST_TILE = 2**16
"""Elements in one piece of elementwise work on a CPU: a few such arrays stay in its cache."""
HOST_MEMORY = 2**28
"""Bytes that one step may spend on work arrays on a CPU."""


def namespace(array: Array) -> Any:
    if isinstance(array, np.ndarray):  # NumPy is compliant, and faster than its wrapper.
        return np
    from array_api_compat import array_namespace

    return array_namespace(array)


def on_gpu(array: Array) -> bool:
    return type(array).__module__.startswith("cupy")


def to_device(host: Any, like: Array) -> Array:
    """Copy host data to the device of `like`."""
    return namespace(like).asarray(host, device=like.device)


def to_host(array: Array) -> np.ndarray:
    if isinstance(array, np.ndarray):
        return array
    return array.get() if on_gpu(array) else np.from_dlpack(array)


class Resident:
    """A host array that is copied to a device once and then kept there."""

    def __init__(self, host: np.ndarray) -> None:
        self.host = host
        self._copy: Array = None

    def on(self, like: Array) -> Array:
        if isinstance(like, np.ndarray):
            return self.host
        if type(self._copy) is not type(like) or self._copy.device != like.device:
            self._copy = to_device(self.host, like)
        return self._copy

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        """A device's copy stays in its own process."""
        return Resident, (self.host,)


def work_memory(like: Array) -> int:
    """Bytes that one step may spend on work arrays on the device of `like`."""
    return like.device.mem_info[1] // 8 if on_gpu(like) else HOST_MEMORY


def tile(like: Array) -> int:
    """Elements in one piece of elementwise work: cache-sized on a CPU, large on a GPU."""
    return work_memory(like) // 64 if on_gpu(like) else HOST_TILE


def pieces(start: int, stop: int, size: int) -> list[slice]:
    """Cut a range into nearly equal slices of at most `size`."""
    count = -(-(stop - start) // max(size, 1))
    edges = [start + (stop - start) * piece // max(count, 1) for piece in range(count + 1)]
    return [slice(edges[piece], edges[piece + 1]) for piece in range(count)]


def can_write(folder: Path) -> bool:
    """Whether a cache of compiled kernels could be kept in `folder`, which need not exist yet."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK)


def _find_kernel_cache() -> None:
    """CuPy makes a folder for compiled kernels on import, and fails where it cannot."""
    folder = Path(os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache"))
    if not can_write(folder):
        os.environ.update(CUPY_CACHE_IN_MEMORY="1", CUPY_CACHE_DIR=tempfile.gettempdir())


@cache
def gpu_problem() -> str | None:
    """Why this process cannot compute on a GPU, or None if it can."""
    _find_kernel_cache()
    try:
        import cupy
    except ImportError as error:
        return f"CuPy cannot be imported ({error}); install distmark[cuda12] or distmark[cuda13]"
    except Exception as error:
        return f"CuPy cannot be imported ({type(error).__name__}: {error})"
    try:
        cupy.zeros(1)
        # Each of these loads another CUDA library, any of which can be missing.
        matrices = cupy.eye(2)[None] * 2.0
        cupy.linalg.eigh(cupy.linalg.solve(matrices, matrices @ matrices))[0].get()
    except Exception as error:
        return f"CuPy cannot use a GPU ({type(error).__name__}: {error})"
    return None


def device_array(device: str) -> Array:
    """An array on the device named "cpu" or "gpu", to pass as `like`."""
    if device == "cpu":
        return np.zeros(1)
    import cupy

    return cupy.zeros(1)

"""One process, many GPU tasks: Ray reuses it for any of its node's GPUs, which other jobs share."""

import gc
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import ray

from distmark.cluster import nodes
from distmark.cluster.privacy import environment
from distmark.kernels.device import gpu_problem
from distmark.pipeline.engine import GpuFailure

LINGER_SECONDS = 60.0

_used: set[str] = set()
_lingering: list[threading.Timer] = []


def take() -> str | None:
    """Turn CuPy to the GPU that Ray gave this task. Returns why it cannot work, if it cannot."""
    _used.add(given := _given())
    visible = _visible()
    if problem := gpu_problem():
        return problem
    if len(_used) > 1:
        import cupy

        try:
            cupy.cuda.Device(visible.index(given)).use()
        except Exception:
            os._exit(1)  # The task is tried again, in a process that starts on this GPU.
    return None


def tidily(call: Callable[..., Any], *arguments: Any) -> Any:
    """Call, and leave the GPU ready for the next task, which may be another job's."""
    try:
        return call(*arguments)
    except GpuFailure as error:
        failure = str(error)  # The error itself holds on to the task's arrays.
    finally:
        _free_memory()
        _linger()
    gc.collect()
    _free_memory()
    gpu_problem.cache_clear()
    if gpu_problem():  # After an illegal address, CUDA refuses all that this process asks.
        os._exit(1)
    raise GpuFailure(failure)


def _given() -> str:
    return str(ray.get_gpu_ids()[0])


@cache
def _visible() -> list[str]:
    """Start CUDA with all the node's GPUs in sight, the given one first.

    Ray names a task's GPU in CUDA_VISIBLE_DEVICES, which CUDA reads only once in a process.
    """
    from ray._private.worker import global_worker

    every = global_worker.original_visible_accelerator_ids.get("GPU") or range(nodes.own().gpus)
    visible = list(dict.fromkeys([_given(), *map(str, every)]))
    with environment({"CUDA_VISIBLE_DEVICES": ",".join(visible)}):
        gpu_problem()
    return visible


def _linger() -> None:
    """Keep this process for the next task, since starting CUDA takes seconds.

    Where cores are busy, Ray ends a process that has idled for a second, unless it owns an object.
    """
    while _lingering:
        _lingering.pop().cancel()
    owned = [ray.put(None)]
    _lingering.append(timer := threading.Timer(LINGER_SECONDS, owned.clear))
    timer.daemon = True
    timer.start()


def _free_memory() -> None:
    import cupy

    with suppress(Exception):  # It fails only on a broken GPU, which the task has reported.
        cupy.get_default_memory_pool().free_all_blocks()

"""What runs on a node around each task."""

import os
from collections.abc import Callable
from functools import cache
from typing import Any

import ray
from threadpoolctl import threadpool_limits

from distmark.cluster import gpu, nodes
from distmark.cluster.embedded import ONE_THREAD

TRIES = 4


class Unfit(Exception):
    """What cannot work, "CPU" or "GPU"; on which node; and why."""


@cache
def hold_one_core() -> None:
    os.environ.update(ONE_THREAD)  # For libraries that are not loaded yet.
    threadpool_limits(1)


@cache
def _inspect_once(demands: nodes.Demands) -> str | None:
    return nodes.inspect(demands)


# Without max_calls=0, each GPU task would start a new process.
@ray.remote(num_returns=2, max_calls=0, max_retries=TRIES - 1)
def run(
    demands: nodes.Demands | None, fit: set[str], keeps: bool, call: Callable[..., Any], *args: Any
) -> tuple[tuple[str, Any], Any]:
    """`fit` are the nodes that the driver has checked. Ray may place a task on a newer one."""
    context: Any = ray.get_runtime_context()
    if context.worker.core_worker.get_current_task_attempt_number() >= TRIES:
        raise ray.exceptions.OutOfMemoryError("For lack of memory alone, Ray retries for ever.")
    node, on_gpu = context.get_node_id(), ray.get_gpu_ids()
    if demands and node not in fit and (fault := _inspect_once(demands)):
        raise Unfit("CPU", node, fault)
    hold_one_core()
    if on_gpu and (fault := gpu.take()):
        raise Unfit("GPU", node, fault)
    returned = gpu.tidily(call, *args) if on_gpu else call(*args)
    result, kept = returned if keeps else (returned, None)
    return (node, result), kept

"""What runs on a node around each task."""

import os
from collections.abc import Callable
from functools import cache
from typing import Any

import ray
from threadpoolctl import threadpool_limits

from distmark.cluster import gpu, nodes
from distmark.cluster.embedded import ONE_THREAD


class Unfit(Exception):
    """What cannot work, "CPU" or "GPU"; on which node; and why."""


@cache
def hold_one_core() -> None:
    os.environ.update(ONE_THREAD)  # For libraries that are not loaded yet.
    threadpool_limits(1)


@cache
def _inspect_once(demands: nodes.Demands) -> str | None:
    return nodes.inspect(demands)


@ray.remote(num_returns=2, max_calls=0)  # By default, each GPU task starts a new process.
def run(
    demands: nodes.Demands | None, fit: set[str], call: Callable[..., Any], *arguments: Any
) -> tuple[tuple[str, Any], Any]:
    """`fit` are the nodes that the driver has checked. Ray may place a task on a newer one."""
    node = ray.get_runtime_context().get_node_id()
    if demands and node not in fit and (fault := _inspect_once(demands)):
        raise Unfit("CPU", node, fault)
    hold_one_core()
    if not ray.get_gpu_ids():
        result, kept = call(*arguments)
    elif fault := gpu.take():
        raise Unfit("GPU", node, fault)
    else:
        result, kept = gpu.tidily(call, *arguments)
    return (node, result), kept


def plainly(function: Callable[..., Any], *arguments: Any) -> tuple[Any, None]:
    """A call for `run` that keeps nothing on the cluster."""
    return function(*arguments), None

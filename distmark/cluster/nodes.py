"""The nodes of a cluster, and whether each is fit to work on a run."""

import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy
from upath import UPath

from distmark.cluster.package import build
from distmark.storage import remove, write_atomic

LOST = (
    ray.exceptions.NodeDiedError,
    ray.exceptions.TaskUnschedulableError,
    ray.exceptions.ActorUnschedulableError,
    ray.exceptions.ObjectLostError,
)
"""The node is gone."""
CRASHED = (
    ray.exceptions.WorkerCrashedError,
    ray.exceptions.RayActorError,
    ray.exceptions.OutOfMemoryError,
)
"""The process is gone, perhaps through the task's own doing."""

_VISIBLE_WITHIN_SECONDS = 5


@dataclass(frozen=True)
class Node:
    id: str
    name: str
    cpus: int
    gpus: int
    memory: float

    def pinned(self) -> NodeAffinitySchedulingStrategy:
        """A pinned task fails when its node dies, where a free one could wait for ever."""
        return NodeAffinitySchedulingStrategy(self.id, soft=False)

    def call(self, function: Callable[..., Any], *arguments: Any) -> ray.ObjectRef:
        """Run a small function here, even while every core is taken."""
        options = {"num_cpus": 0, "scheduling_strategy": self.pinned()}
        return ray.remote(function).options(**options).remote(*arguments)


def living_nodes() -> list[Node]:
    return [
        Node(
            id=node["NodeID"],
            name="{NodeManagerHostname} ({NodeManagerAddress}, {NodeID:.8})".format(**node),
            cpus=int(node["Resources"].get("CPU", 0)),
            gpus=int(node["Resources"].get("GPU", 0)),
            memory=node["Resources"].get("memory", 0.0),
        )
        for node in ray.nodes()
        if node["Alive"]
    ]


def inspect(driver: tuple[str, str], lock_file: UPath, inputs: Sequence[UPath]) -> str | None:
    """Runs on a node: what keeps it from working, if anything. `driver` is its node and build.

    The run's lock shows that the folder is the driver's, not a local one of the same name.
    """
    node_id, driver_build = driver
    if ray.get_runtime_context().get_node_id() != node_id and build() != driver_build:
        return (
            f"has distmark {build()}, but the driver has {driver_build}. Install the same on "
            "every node, or send it along with `distmark submit --ship-package`."
        )
    out = lock_file.parent
    try:
        for path, shown in ((lock_file, out), *((path, path) for path in inputs)):
            if not _appears(path):
                return (
                    f"cannot see {shown}. Use a shared file system, mounted at the same path "
                    "on every node, or an object store."
                )
        trial = out / f".trial-{uuid.uuid4().hex}"
        write_atomic(trial, b"trial")
        remove(trial)
    except Exception as error:  # Each object store's library has errors of its own.
        return f"cannot use {out} ({error}). Check its free space, rights and credentials."
    return None


def _appears(path: UPath) -> bool:
    deadline = time.monotonic() + _VISIBLE_WITHIN_SECONDS  # NFS shows new files late.
    while True:
        path.fs.invalidate_cache()
        if path.exists():
            return True
        if time.monotonic() > deadline:
            return False
        time.sleep(0.5)


def verdict(inspection: ray.ObjectRef) -> str | None:
    """The answer of `inspect`, also where the node could not even load it."""
    try:
        return ray.get(inspection)
    except LOST:
        raise
    except ray.exceptions.RayError as error:
        return f"cannot run distmark ({last_line(error)}). Install the same version on every node."


def last_line(error: BaseException) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[-1]

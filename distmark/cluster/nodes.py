"""The nodes of a cluster, and whether each is fit to work on a run."""

import time
import uuid
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from functools import cache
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

STARTUP_SECONDS = 120.0
"""How long a run waits for a node's answer. A slower node checks itself before its first task."""

_VISIBLE_WITHIN_SECONDS = 5
_REMOVED_AS_IDLE = 4
"""Ray's reason for the death of a node that the autoscaler no longer needs."""


@dataclass(frozen=True)
class Node:
    id: str
    cpus: int
    gpus: int
    memory: float

    def has(self, kind: str) -> int:
        return self.gpus if kind == "GPU" else self.cpus

    def pinned(self) -> NodeAffinitySchedulingStrategy:
        """A pinned task fails when its node dies, where a free one could wait for ever."""
        return NodeAffinitySchedulingStrategy(self.id, soft=False)

    def call(self, function: Callable[..., Any], *arguments: Any) -> ray.ObjectRef:
        """Run a small function here, even while every core is taken."""
        options = {"num_cpus": 0, "scheduling_strategy": self.pinned()}
        return ray.remote(function).options(**options).remote(*arguments)


@dataclass(frozen=True)
class Demands:
    """What a run asks of every node."""

    lock_file: UPath
    """It shows that the result folder is the driver's, not a local one of the same name."""
    inputs: tuple[UPath, ...]
    driver: str = field(default_factory=lambda: ray.get_runtime_context().get_node_id())
    build: str = field(default_factory=build)


def living_nodes() -> list[Node]:
    return [
        Node(
            id=node["NodeID"],
            cpus=int(node["Resources"].get("CPU", 0)),
            gpus=int(node["Resources"].get("GPU", 0)),
            memory=node["Resources"].get("memory", 0.0),
        )
        for node in ray.nodes()
        if node["Alive"]
    ]


@cache
def name(id: str) -> str:
    """Of a node that lives or has died."""
    form = "{NodeManagerHostname} ({NodeManagerAddress}, {NodeID:.8})"
    return next((form.format(**node) for node in ray.nodes() if node["NodeID"] == id), id[:8])


def own() -> Node:
    id = ray.get_runtime_context().get_node_id()
    return next(node for node in living_nodes() if node.id == id)


def lost(ids: Collection[str]) -> list[str]:
    """Those of these nodes that died, other than by the autoscaler's choice."""
    dead = (node for node in (ray.nodes() if ids else []) if not node["Alive"])
    unwanted = (node["NodeID"] for node in dead if node.get("DeathReason") != _REMOVED_AS_IDLE)
    return [id for id in unwanted if id in ids]


def selector(operator: str, ids: Collection[str]) -> dict[str, str]:
    """Holds a task to these nodes ("in") or off them ("!in"). Autoscalers understand the latter."""
    return {"ray.io/node-id": f"{operator}({','.join(sorted(ids))})"} if ids else {}


def finished(asked: Collection[ray.ObjectRef], seconds: float) -> list[ray.ObjectRef]:
    """Those that have an answer within so many seconds."""
    return ray.wait(list(asked), num_returns=len(asked), timeout=seconds)[0] if asked else []


def inspect_all(nodes: Iterable[Node], demands: Demands | None) -> dict[str, str | None]:
    """What `inspect` finds on each node that answers, also where it could not even be loaded."""
    if demands is None:
        return {node.id: None for node in nodes}
    asked = {node.call(inspect, demands): node.id for node in nodes}
    faults = {}
    for answer in finished(asked, STARTUP_SECONDS):
        try:
            faults[asked[answer]] = ray.get(answer)
        except LOST:
            continue
        except ray.exceptions.RayError as error:
            faults[asked[answer]] = (
                f"cannot run distmark ({last_line(error)}). Install the same version on every node."
            )
    return faults


def inspect(demands: Demands) -> str | None:
    """Runs on a node: what keeps it from working, if anything."""
    if ray.get_runtime_context().get_node_id() != demands.driver and build() != demands.build:
        return (
            f"has distmark {build()}, but the driver has {demands.build}. Install the same on "
            "every node, or send it along with `distmark submit --ship-package`."
        )
    out = demands.lock_file.parent
    try:
        for path, shown in ((demands.lock_file, out), *((path, path) for path in demands.inputs)):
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


def cause(error: Exception) -> str:
    """Why a task failed, in a few words."""
    if isinstance(error, ray.exceptions.OutOfMemoryError):
        return "its node ran out of memory"
    if isinstance(error, CRASHED):
        return f"its process died ({type(error).__name__})"
    return last_line(getattr(error, "cause", error))


def last_line(error: BaseException) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[-1]

"""Where tasks run: one lane for the cores of each node, and one for each GPU."""

import os
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import ray
from threadpoolctl import threadpool_limits
from upath import UPath

from distmark.cluster import nodes
from distmark.cluster.embedded import ONE_THREAD
from distmark.cluster.nodes import Node
from distmark.errors import DistmarkError
from distmark.kernels.device import gpu_problem
from distmark.pipeline.engine import GPU_REMEDY, Device, Receipt, perform
from distmark.pipeline.pieces import Piece

STARTUP_SECONDS = 120.0
"""How long a run waits for its first nodes' answers. Later ones join the work when they come."""


@cache
def hold_one_core() -> None:
    os.environ.update(ONE_THREAD)  # For libraries that are not loaded yet.
    threadpool_limits(1)


def _compute(piece: Piece, device: Device, node: str) -> Receipt:
    hold_one_core()
    return perform(piece, device, node)


_compute_remotely = ray.remote(_compute)


@ray.remote(num_gpus=1)
class GpuWorker:
    """An actor, since CUDA binds a process to its first GPU, and a cell's arrays stay on it."""

    def problem(self) -> str | None:
        return gpu_problem()

    def compute(self, piece: Piece, device: Device, node: str) -> Receipt:
        return _compute(piece, device, node)


@dataclass(eq=False)
class Lane:
    node: Node
    slots: int
    call: Any
    """Ray's handle on `_compute`, bound to this lane."""
    actor: Any = None

    @property
    def device(self) -> Device:
        return "gpu" if self.actor else "cpu"

    def submit(self, piece: Piece) -> ray.ObjectRef:
        return self.call.remote(piece, self.device, self.node.name)


@dataclass
class Fleet:
    """The lanes of the nodes that passed inspection, kept up to date as nodes come and go."""

    device: str
    lock_file: UPath
    inputs: Sequence[UPath]
    lanes: list[Lane] = field(default_factory=list)
    refused: dict[Node, str] = field(default_factory=dict)
    """What is wrong with each node that gets no work."""
    fallbacks: dict[Node, str] = field(default_factory=dict)
    """Why each of these nodes computes on NumPy although it has a GPU."""
    losses: dict[Node, str] = field(default_factory=dict)
    """What happened to each node that stopped working, in whole or in part."""
    _known: dict[str, Node] = field(default_factory=dict)
    _inspections: dict[ray.ObjectRef, Node] = field(default_factory=dict)
    _gpu_trials: dict[ray.ObjectRef, Lane] = field(default_factory=dict)

    def start(self) -> None:
        """Admit the nodes that are there now. One that is unfit stops the run before any work."""
        if self.device == "gpu" and not any(node.gpus for node in nodes.living_nodes()):
            raise DistmarkError("No node has a GPU. Add one that has, or run with --device cpu.")
        self._await_answers()
        self.require_all_fit()

    def require_all_fit(self) -> None:
        if self.refused:
            raise DistmarkError(
                "\n".join(f"Node {node.name} {fault}" for node, fault in self.refused.items())
            )

    def refresh(self) -> None:
        """Ask new nodes, take in their answers, and drop the lanes of dead ones."""
        living = {node.id: node for node in nodes.living_nodes() if node.cpus or node.gpus}
        for gone in self._known.keys() - living.keys():
            self.forget(self._known[gone])
        driver = (ray.get_runtime_context().get_node_id(), nodes.build())
        for new in living.keys() - self._known.keys():
            node = self._known[new] = living[new]
            self._inspections[node.call(nodes.inspect, driver, self.lock_file, self.inputs)] = node
        for answer in _answered(self._inspections):
            self._admit(self._inspections.pop(answer), answer)
        for answer in _answered(self._gpu_trials):
            self._admit_gpu(self._gpu_trials.pop(answer), answer)

    def unfit(self) -> list[Node]:
        """The nodes that failed inspection, or have yet to pass it."""
        self._await_answers()
        return [*self.refused, *self._inspections.values()]

    def forget(self, node: Node) -> None:
        """Give a node up. If it turns out to be alive, `refresh` inspects it anew."""
        if self._known.pop(node.id, None):
            self.losses[node] = "was lost"
        self.lanes = [lane for lane in self.lanes if lane.node != node]

    def retire_gpu(self, lane: Lane) -> None:
        """Stop using a GPU whose process died. Its core goes on, where cores are wanted."""
        if lane in self.lanes:
            self.lanes.remove(lane)
            self.losses[lane.node] = "lost the process that held a GPU"
            if self.device != "gpu":
                self.lanes.append(_cpu_lane(lane.node, 1))

    def fall_back(self, lane: Lane, problem: str) -> None:
        """Stop using a GPU on which CuPy does not work."""
        if lane not in self.lanes:
            return
        self.lanes.remove(lane)
        ray.kill(lane.actor)
        if self.device == "gpu":
            self.refused[lane.node] = f"cannot use its GPU: {problem}. {GPU_REMEDY}"
        else:
            self.fallbacks[lane.node] = problem
            self.lanes.append(_cpu_lane(lane.node, 1))

    def release_gpus(self) -> None:
        for lane in (*self.lanes, *self._gpu_trials.values()):
            if lane.actor:
                ray.kill(lane.actor)
        self.lanes = [lane for lane in self.lanes if not lane.actor]
        self._gpu_trials.clear()

    def _await_answers(self) -> None:
        deadline = time.monotonic() + STARTUP_SECONDS
        self.refresh()
        while (asked := [*self._inspections, *self._gpu_trials]) and time.monotonic() < deadline:
            ray.wait(asked, timeout=1)
            self.refresh()

    def _admit(self, node: Node, inspection: ray.ObjectRef) -> None:
        try:
            fault = nodes.verdict(inspection)
        except nodes.LOST:
            return
        if fault:
            self.refused[node] = fault
            return
        gpus = 0 if self.device == "cpu" else node.gpus
        for index in range(gpus):  # Each takes a core to feed it, while there are cores.
            options = {"num_cpus": int(index < node.cpus), "scheduling_strategy": node.pinned()}
            actor = GpuWorker.options(**options).remote()  # type: ignore[attr-defined]
            self._gpu_trials[actor.problem.remote()] = Lane(node, 1, actor.compute, actor)
        if self.device != "gpu" and node.cpus > gpus:
            self.lanes.append(_cpu_lane(node, node.cpus - gpus))

    def _admit_gpu(self, lane: Lane, trial: ray.ObjectRef) -> None:
        try:
            problem = ray.get(trial)
        except nodes.LOST:
            return
        except nodes.CRASHED:  # A broken CUDA driver can take the process with it.
            problem = "the process that tried CuPy died"
        self.lanes.append(lane)
        if problem:
            self.fall_back(lane, problem)


def _cpu_lane(node: Node, slots: int) -> Lane:
    # The driver retries, not Ray, so that the next try can go to another node.
    call = _compute_remotely.options(
        num_cpus=min(node.cpus, 1), max_retries=0, scheduling_strategy=node.pinned()
    )
    return Lane(node, slots, call)


def _answered(asked: dict[ray.ObjectRef, Any]) -> list[ray.ObjectRef]:
    return ray.wait(list(asked), num_returns=len(asked), timeout=0)[0] if asked else []

"""Plain Ray tasks. Ray queues, places and retries them; this keeps them to suitable nodes."""

import math
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import ray
from ray.exceptions import OutOfMemoryError

from distmark.cluster import nodes, worker
from distmark.cluster.roster import Roster, log
from distmark.pipeline.engine import GpuFailure

WATCH_SECONDS = 1.0


@dataclass(eq=False)
class Task:
    call: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    """A task among them stands for what it has `kept` on the cluster."""
    kind: str = "CPU"
    memory: float = 0
    keeps: bool = False
    """Whether the call returns a pair: its `result`, and what is `kept`."""
    wanted: bool = True
    kept: ray.ObjectRef | None = None
    node: str = ""
    result: Any = None
    error: Exception | None = None


class Tasks:
    def __init__(self, roster: Roster) -> None:
        self.roster = roster
        self.sent: dict[ray.ObjectRef, tuple[Task, set[str]]] = {}
        """Each with the nodes that it avoids."""
        self._watched = 0.0

    def submit(self, task: Task) -> Task:
        """Submitted twice, a task ends with its faster copy."""
        avoided = self.roster.avoided(task.kind)
        task.memory = min(task.memory, self.roster.memory(task.kind))
        arguments = (each.kept if isinstance(each, Task) else each for each in task.arguments)
        answer, task.kept = worker.run.options(
            num_cpus=int(task.kind == "CPU"),  # A GPU must not idle until a core is free.
            num_gpus=int(task.kind == "GPU"),
            memory=int(task.memory),
            label_selector=nodes.selector("!in", avoided),
            retry_exceptions=[GpuFailure],
        ).remote(self.roster.demands, self.roster.fit, task.keeps, task.call, *arguments)
        self.sent[answer] = task, avoided
        return task

    def collect(self, needed: Collection[str]) -> list[Task]:
        """The tasks that end within a second. The run cannot go on without the kinds `needed`."""
        ray.wait(list(self.sent), timeout=1)
        ended = [task for answer in nodes.finished(self.sent, 0) if (task := self._take(answer))]
        if time.monotonic() - self._watched >= WATCH_SECONDS:
            self._watched = time.monotonic()
            self.roster.refresh()
            self.roster.wait_for(needed)
            for task, _ in list(self.sent.values()):
                if task.wanted and task.memory > self.roster.memory(task.kind):
                    self.submit(task)  # No node that has come is so large.
        return ended

    def _take(self, answer: ray.ObjectRef) -> Task | None:
        task, avoided = self.sent.pop(answer)
        if not task.wanted:
            return None
        try:
            task.node, task.result = ray.get(answer)
            self.roster.fit.add(task.node)  # If the driver had not checked it, the task did.
        except ray.exceptions.RayError as error:
            error.__traceback__ = None  # It would hold what tasks have kept, after the run too.
            most = self.roster.memory(task.kind)
            if crowded := isinstance(error, OutOfMemoryError) and task.memory < most < math.inf:
                task.memory = most
                log.warning("A task keeps running out of memory, so it gets a node to itself.")
            if crowded or self.roster.is_to_blame(error, avoided):
                self.submit(task)
                return None
            task.error = error
        task.wanted = False
        return task

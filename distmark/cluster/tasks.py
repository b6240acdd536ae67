"""Plain Ray tasks. Ray queues and places them; this sends again those that fail."""

import math
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import ray
from ray.exceptions import NodeDiedError, ObjectLostError, OutOfMemoryError

from distmark.cluster import nodes, worker
from distmark.cluster.roster import Roster

TRIES = 4
LEAST_BYTES = 2**28


@dataclass(eq=False)
class Task:
    call: Callable[..., tuple[Any, Any]]
    """It returns its `result`, and what stays on the cluster as `kept`."""
    arguments: tuple[Any, ...]
    """A task among them stands for what it keeps."""
    kind: str = "CPU"
    peak_bytes: int = 0
    kept: ray.ObjectRef | None = None
    node: str = ""
    result: Any = None
    error: Exception | None = None
    failures: int = 0


@dataclass
class Tasks:
    roster: Roster
    _sent: dict[ray.ObjectRef, tuple[Task, set[str], int]] = field(default_factory=dict)
    """Each with the nodes that it avoids, and the memory that it asks for."""
    _dropped: list[ray.ObjectRef] = field(default_factory=list)
    _watched: float = 0.0

    def submit(self, task: Task) -> Task:
        """Submitted twice, a task ends with its faster copy."""
        avoided, memory = self.roster.avoided(task.kind), self._memory(task)
        arguments = (each.kept if isinstance(each, Task) else each for each in task.arguments)
        answer, task.kept = worker.run.options(
            num_cpus=int(task.kind == "CPU"),  # A GPU must not idle until a core is free.
            num_gpus=int(task.kind == "GPU"),
            memory=memory,
            max_retries=0,  # With any other number, Ray retries for ever when memory runs out.
            label_selector=nodes.selector("!in", avoided),
        ).remote(self.roster.demands, self.roster.fit, task.call, *arguments)
        self._sent[answer] = task, avoided, memory
        return task

    def collect(self, needed: Collection[str]) -> list[Task]:
        """The tasks that end within a second. The run cannot go on without the kinds `needed`."""
        ray.wait(list(self._sent), timeout=1)
        ended = [self._take(a) for a in nodes.finished(self._sent, 0) if a in self._sent]
        if time.monotonic() - self._watched >= 1:
            self._watched = time.monotonic()
            self.roster.refresh()
            self.roster.wait_for(needed)
            for task, _, memory in list(self._sent.values()):
                if memory > self._memory(task):  # No node that has come is so large.
                    self.drop(task)
                    self.submit(task)
        return [task for task in ended if task]

    def drop(self, task: Task) -> None:
        for answer in [answer for answer, sent in self._sent.items() if sent[0] is task]:
            del self._sent[answer]
            self._dropped.append(answer)

    def leftovers(self) -> list[ray.ObjectRef]:
        return [*self._sent, *self._dropped]

    def _memory(self, task: Task) -> int:
        """In few sizes, since Ray keeps order only among equal requests."""
        size = 2 ** (math.ceil(2 * math.log2(max(task.peak_bytes, LEAST_BYTES))) / 2)
        most = max((node.memory for node in self.roster.usable(task.kind)), default=math.inf)
        return int(min(size, most)) if task.peak_bytes else 0

    def _take(self, answer: ray.ObjectRef) -> Task | None:
        task, avoided, _ = self._sent.pop(answer)
        self.drop(task)
        try:
            task.node, task.result = ray.get(answer)
            self.roster.fit.add(task.node)  # If the driver had not checked it, the task did.
        except ray.exceptions.RayError as error:
            if self._deserves_another_try(task, error, avoided):
                self.submit(task)
                return None
            task.error = error
        return task

    def _deserves_another_try(self, task: Task, error: Exception, avoided: set[str]) -> bool:
        self.roster.check_new()  # A node that cannot load distmark cannot say so itself.
        if isinstance(cause := getattr(error, "cause", error), worker.Unfit):
            kind, node, fault = cause.args
            self.roster.faults[kind].setdefault(node, fault)
            return True
        if isinstance(cause, ObjectLostError):  # The node that kept an argument has died.
            for each in task.arguments:
                if isinstance(each, Task):
                    self.submit(each)
        elif isinstance(cause, OutOfMemoryError):  # Next time with fewer neighbours.
            task.peak_bytes = 4 * max(task.peak_bytes, LEAST_BYTES)
        if isinstance(cause, NodeDiedError) or self.roster.faults["CPU"].keys() - avoided:
            return True
        task.failures += 1
        may_pass = task.kind == "GPU" or isinstance(cause, nodes.CRASHED + nodes.LOST)
        return may_pass and task.failures < TRIES

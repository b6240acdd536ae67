"""The one choice that Ray cannot make: whether a piece's draws go to a GPU or to a CPU."""

import math
import time
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import replace

import ray

from distmark.cluster import nodes
from distmark.cluster.roster import log
from distmark.cluster.tasks import Task, Tasks
from distmark.errors import DistmarkError
from distmark.pipeline.engine import Receipt, draw, perform, set_up
from distmark.pipeline.pieces import Piece, Work, cut

MORE_CPUS, MORE_GPUS = 64, 4
"""How far the queue reaches beyond a cluster that may grow, so that its autoscaler sees demand."""
GPU_WORTH_SECONDS = 600.0
"""The work on one core for which --device auto asks a cluster without GPUs for one."""
OVERDUE_SECONDS = 10.0
LEAST_BYTES = 2**28


class Schedule:
    """Keeps two tasks in Ray's queue for each core and GPU: more would lose the order of cost.

    GPUs take the costliest pieces. While they do, CPUs take the cheapest, where a GPU gains least.
    """

    def __init__(self, tasks: Tasks, device: str, grows: bool, moved: dict[str, str]) -> None:
        """`moved` gathers the works that failed on a GPU, with the cause."""
        self._tasks, self._device, self._grows, self._moved = tasks, device, grows, moved
        self._count = tasks.roster.count
        self._sent: dict[Task, Piece] = {}
        self._state: Task | None = None
        held = self._count("GPU") and ray.available_resources().get("GPU", 0) < 1
        self._gpus_answer = device == "gpu" or (device == "auto" and not held)
        self._heard, self._patience = time.monotonic(), 1

    def run(self, works: Sequence[Work]) -> Iterator[Receipt]:
        backlog = deque(self._start(works))
        while backlog or self._sent:
            self._feed(backlog)
            needed = {task.kind if self._device == "gpu" else "CPU" for task in self._sent}
            for task in self._tasks.collect(needed):
                self._heard = time.monotonic()
                if (piece := self._sent.pop(task, None)) is None:  # A trial has had its turn.
                    self._gpus_answer |= not task.error
                elif task.error:
                    self._recover(task, piece, task.error)
                else:
                    yield replace(task.result, node=nodes.name(task.node))
            self._rescue()

    def _start(self, works: Sequence[Work]) -> list[Piece]:
        gpus = 0 if self._device == "cpu" else self._count("GPU")
        if self._device == "gpu":
            pieces = cut(works, gpus := gpus or MORE_GPUS, for_gpus=True)
        else:
            pieces = cut(works, gpus + self._count("CPU") or MORE_CPUS)
        if self._device == "auto" and self._grows and not gpus:
            seconds = sum(piece.seconds for piece in pieces[MORE_CPUS:])
            gpus = min(MORE_GPUS, int(seconds / GPU_WORTH_SECONDS))
        for _ in range(min(gpus, sum(bool(piece.draws) for piece in pieces))):
            self._tasks.submit(Task(int, kind="GPU"))  # A trial: it queues, and then starts CuPy.
        return pieces

    def _feed(self, backlog: deque[Piece]) -> None:
        gpus, only_gpus = self._count("GPU") * self._gpus_answer, self._device == "gpu"
        room = Counter(GPU=2 * gpus, CPU=max(2 * self._count("CPU"), 1))
        room["GPU"] += MORE_GPUS if self._grows and only_gpus else 0
        room["CPU"] += MORE_CPUS if self._grows and not (only_gpus or gpus) else 0
        room.subtract(task.kind for task in self._sent)
        while backlog:
            suits = backlog[0].draws and backlog[0].work.outline.name not in self._moved
            if suits and room["GPU"] > 0:
                room["GPU"] -= 1
                self._to_gpu(backlog.popleft())
            elif room["CPU"] > 0 and not (suits and only_gpus):
                room["CPU"] -= 1
                self._send(backlog.pop() if suits and gpus else backlog.popleft())
            else:
                break

    def _to_gpu(self, piece: Piece) -> None:
        """A CPU prepares and settles the work, once for all its pieces."""
        if piece.settles or not self._state or self._state.arguments[0].work is not piece.work:
            first = replace(piece, draws=range(0))
            self._state = self._send(first, Task(set_up, (first,), keeps=True))
        piece = replace(piece, settles=False)
        self._send(piece, Task(draw, (piece, self._state, "gpu"), "GPU"))

    def _send(self, piece: Piece, task: Task | None = None) -> Task:
        """By default, a CPU does all of the piece."""
        task = task or Task(perform, (piece, "cpu"))
        # In few sizes, since Ray keeps order only among equal requests.
        half_octaves = math.ceil(2 * math.log2(max(piece.work.outline.peak_bytes, LEAST_BYTES)))
        task.memory = 2 ** (half_octaves / 2)
        self._sent[self._tasks.submit(task)] = piece
        return task

    def _recover(self, task: Task, piece: Piece, error: Exception) -> None:
        """Ray has given up on the task. If no GPU is to blame, a CPU fails too."""
        outline = piece.work.outline
        if task.call is not perform:
            self._moved.setdefault(outline.name, nodes.cause(error))
            self._send(piece)
        elif isinstance(error, nodes.CRASHED):
            raise DistmarkError(
                f"{outline.name} kept failing: {nodes.cause(error)}. It needs about "
                f"{outline.peak_bytes / 2**30:.1f} GB. Use nodes with more memory or fewer "
                "workers, and run the job again: finished work is kept."
            )
        else:
            raise error

    def _rescue(self) -> None:
        """Ray waits for ever for a GPU that has gone, and for a node that hangs."""
        longest = max((piece.seconds for piece in self._sent.values()), default=0.0)
        overdue = time.monotonic() - self._heard > (OVERDUE_SECONDS + 4 * longest) * self._patience
        on_gpus = [task for task in self._sent if task.kind == "GPU"]
        if on_gpus and self._device == "auto" and (overdue or not self._count("GPU")):
            self._heard, self._gpus_answer = time.monotonic(), not overdue
            for task in on_gpus:
                task.wanted = False
                self._send(self._sent.pop(task))
        elif overdue and self._grows:
            self._patience *= 2
            for kind in {task.kind for task in self._sent if self._count(task.kind)}:
                if not (idle := int(ray.available_resources().get(kind, 0))):
                    log.warning(f"Waiting for a {kind}: this job or others hold them all.")
                for task in [task for task in self._sent if task.kind == kind][:idle]:
                    self._tasks.submit(task)

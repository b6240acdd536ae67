"""The one choice that Ray cannot make: whether a piece's draws go to a GPU or to a CPU."""

import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace

import ray

from distmark.cluster import nodes
from distmark.cluster.roster import log
from distmark.cluster.tasks import TRIES, Task, Tasks
from distmark.cluster.worker import plainly
from distmark.errors import DistmarkError
from distmark.pipeline.engine import Receipt, draw, perform, set_up
from distmark.pipeline.pieces import Piece, Work, cut

MORE_CPUS, MORE_GPUS = 64, 4
"""How far the queue reaches beyond a cluster that may grow, so that its autoscaler sees demand."""
GPU_WORTH_SECONDS = 600.0
"""The work on one core for which --device auto asks a cluster without GPUs for one."""
OVERDUE_SECONDS = 10.0


class Schedule:
    """Keeps two tasks in Ray's queue for each core and GPU: more would lose the order of cost.

    GPUs take the costliest pieces. While they do, CPUs take the cheapest, where a GPU gains least.
    """

    def __init__(self, tasks: Tasks, device: str, grows: bool, moved: dict[str, str]) -> None:
        """`moved` gathers the works that failed on a GPU, with the cause."""
        self._tasks, self._device, self._grows, self._moved = tasks, device, grows, moved
        self._count = tasks.roster.count
        self._free: deque[Piece] = deque()
        self._sent: dict[Task, Piece] = {}
        self._state: Task | None = None
        held = self._count("GPU") and ray.available_resources().get("GPU", 0) < 1
        self._gpus_answer = device == "gpu" or (device == "auto" and not held)
        self._heard = dict.fromkeys(("CPU", "GPU"), time.monotonic())
        self._repeats = 0

    def run(self, works: Sequence[Work]) -> Iterator[Receipt]:
        self._start(works)
        while self._free or self._sent:
            self._feed()
            needed = {task.kind if self._device == "gpu" else "CPU" for task in self._sent}
            for task in self._tasks.collect(needed):
                self._heard[task.kind] = time.monotonic()
                if (piece := self._sent.pop(task, None)) is None:
                    self._gpus_answer |= not task.error
                elif task.error:
                    self._recover(task, piece, task.error)
                else:
                    yield replace(task.result, node=self._tasks.roster.name(task.node))
            self._rescue()

    def _start(self, works: Sequence[Work]) -> None:
        gpus = 0 if self._device == "cpu" else self._count("GPU")
        if self._device == "gpu":
            pieces = cut(works, gpus := gpus or MORE_GPUS, for_gpus=True)
        else:
            pieces = cut(works, gpus + self._count("CPU") or MORE_CPUS)
        if self._device == "auto" and self._grows and not gpus:
            seconds = sum(piece.seconds for piece in pieces[MORE_CPUS:])
            gpus = min(MORE_GPUS, int(seconds / GPU_WORTH_SECONDS))
        self._free.extend(pieces)
        for _ in range(min(gpus, sum(bool(piece.draws) for piece in pieces))):
            self._tasks.submit(gpu_trial())

    def _feed(self) -> None:
        gpus = self._count("GPU") * self._gpus_answer
        room = {"GPU": 2 * gpus, "CPU": 2 * self._count("CPU")}
        if self._device == "gpu" or not gpus:
            kind, more = ("GPU", MORE_GPUS) if self._device == "gpu" else ("CPU", MORE_CPUS)
            room[kind] += more * self._grows
        for task in self._sent:
            room[task.kind] -= 1
        while self._free:
            suits = self._free[0].draws and self._free[0].work.outline.name not in self._moved
            if suits and room["GPU"] > 0:
                room["GPU"] -= 1
                self._to_gpu(self._free.popleft())
            elif room["CPU"] > 0 or not self._sent:
                if suits and self._device == "gpu":
                    break
                room["CPU"] -= 1
                self._to_cpu(self._free.pop() if suits and gpus else self._free.popleft())
            else:
                break

    def _to_cpu(self, piece: Piece) -> None:
        self._send(piece, Task(plainly, (perform, piece, "cpu")))

    def _to_gpu(self, piece: Piece) -> None:
        """A CPU prepares and settles the work, once for all its pieces."""
        if piece.settles or not self._state or self._state.arguments[0].work is not piece.work:
            first = replace(piece, draws=range(0))
            self._state = self._send(first, Task(set_up, (first,)))
        piece = replace(piece, settles=False)
        self._send(piece, Task(plainly, (draw, piece, self._state, "gpu"), "GPU"))

    def _send(self, piece: Piece, task: Task) -> Task:
        task.peak_bytes = piece.work.outline.peak_bytes
        self._sent[self._tasks.submit(task)] = piece
        return task

    def _recover(self, task: Task, piece: Piece, error: Exception) -> None:
        """The task has had its tries. If no GPU is to blame, a CPU fails too."""
        outline = piece.work.outline
        if task.kind == "GPU" or task.call is set_up:
            self._moved.setdefault(outline.name, nodes.cause(error))
            self._free.appendleft(piece)
        elif isinstance(error, nodes.CRASHED):
            raise DistmarkError(
                f"{outline.name} ended its process {TRIES} times ({type(error).__name__}). It "
                f"needs about {outline.peak_bytes / 2**30:.1f} GB. Use nodes with more memory or "
                "fewer workers, and run the job again: finished work is kept."
            )
        else:
            raise error

    def _rescue(self) -> None:
        """Ray waits for ever for a GPU that has gone, and for a node that hangs."""
        now, roster = time.monotonic(), self._tasks.roster
        longest = max((piece.seconds for piece in self._sent.values()), default=0.0)
        gpus_late = not self._free and now - self._heard["GPU"] > OVERDUE_SECONDS + longest
        if self._device == "gpu":
            roster.require_a_sound_gpu()
        elif gpus_late or not self._count("GPU"):
            for task in [task for task in self._sent if task.kind == "GPU"][::-1]:
                self._tasks.drop(task)
                self._free.appendleft(self._sent.pop(task))
                self._gpus_answer = not gpus_late
        allowed = (OVERDUE_SECONDS + 4 * longest) * 2**self._repeats
        if self._grows and now - max(self._heard.values()) > allowed:
            self._repeats += 1
            free = ray.available_resources()
            for kind in {task.kind for task in self._sent if self._count(task.kind)}:
                if not (idle := int(free.get(kind, 0))):
                    log.warning(f"Waiting for a {kind}: this job or others hold them all.")
                for task in [task for task in self._sent if task.kind == kind][:idle]:
                    self._tasks.submit(task)


def gpu_trial() -> Task:
    """It only starts CuPy. While it waits, the autoscaler sees that a GPU is wanted."""
    return Task(plainly, (int,), "GPU")

"""The engine that runs tasks, sharding and Dask on Ray."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

import dask
import ray
from ray.util.dask import ray_dask_get
from ray.util.dask.common import unpack_object_refs
from upath import UPath

from distmark.cluster import nodes
from distmark.cluster.roster import Roster, log
from distmark.cluster.schedule import MORE_CPUS, Schedule
from distmark.cluster.tasks import Task, Tasks
from distmark.errors import DistmarkError
from distmark.pipeline.engine import Receipt, moved_warnings
from distmark.pipeline.pieces import Work
from distmark.storage import is_storage_error

GRACE_SECONDS = 2.0
"""How long a task that is no longer wanted may take to end by itself."""


class RayEngine:
    name = "ray"

    def __init__(self, connect: Callable[[], None], device: str, *, grows: bool) -> None:
        """`grows` says whether other nodes may join: false for the embedded Ray."""
        self.workers = 1
        self._connect = connect
        self._device = device
        self._kinds = ("CPU",) if device == "cpu" else ("CPU", "GPU")
        self._grows = grows
        self._roster = Roster()
        self._moved: dict[str, str] = {}
        self._stays_connected = ray.is_initialized()
        """Otherwise a failed run disconnects, and that ends its tasks."""

    @property
    def warnings(self) -> list[str]:
        return [*self._roster.warnings(), *moved_warnings(self._moved)]

    def prepare(self, lock_file: UPath, inputs: Sequence[UPath]) -> int:
        self._connect()
        self._roster.start(nodes.Demands(lock_file, tuple(inputs)))
        with self._queue() as queue:
            if self._device == "gpu" and self._roster.count("GPU"):
                self._try_a_gpu(queue)
            elif self._device == "gpu" and not self._grows:
                raise DistmarkError("This machine has no GPU. Run with --device cpu.")
        return self.workers

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Few items run ahead of the reader, so that results do not pile up in memory."""
        items = iter(items)
        asked: deque[Task] = deque()
        with self._queue() as queue:
            while True:
                ahead = 4 * self._roster.count("CPU") or MORE_CPUS
                more = islice(items, max(ahead - len(asked), 0))
                asked.extend(queue.submit(Task(function, (item,))) for item in more)
                if not asked:
                    return
                task = asked.popleft()
                while task.wanted:
                    queue.collect(["CPU"])
                if task.error:
                    raise task.error
                yield task.result

    def compute(self, works: Sequence[Work]) -> Iterator[Receipt]:
        with self._queue() as queue:
            yield from Schedule(queue, self._device, self._grows, self._moved).run(works)

    @contextmanager
    def dask(self) -> Iterator[None]:
        # Dask's default shuffle goes through local disk, and loses rows across nodes in silence.
        settings = {"scheduler": self._dask_get, "dataframe.shuffle.method": "tasks"}
        with dask.config.set(settings), _plain_errors():
            yield

    def _dask_get(self, graph: Any, keys: Any, **options: Any) -> Any:
        """Dask's tasks do not check their nodes, so they keep to checked ones while any lives."""
        self._connect()
        while True:
            self._roster.check_new()
            fit = self._roster.fit & {node.id for node in self._roster.usable("CPU")}
            if not fit:
                list(self.map(int, [0]))  # Waits for a node, as any task would.
                continue
            where = {"label_selector": nodes.selector("in", fit)}
            nested = ray_dask_get(graph, keys, ray_persist=True, ray_remote_args=where, **options)
            answers, repack = unpack_object_refs(nested)
            while fit & self._roster.living.keys():
                try:
                    return repack(ray.get(answers, timeout=1))[0]
                except ray.exceptions.GetTimeoutError:
                    self._roster.refresh()

    def _try_a_gpu(self, queue: Tasks) -> None:
        """Before the run replaces any earlier result."""
        trial = queue.submit(Task(int, kind="GPU"))
        if ray.available_resources().get("GPU", 0) < 1:
            log.warning("Waiting for a GPU: other jobs hold them all.")
        while trial.wanted:
            queue.collect(["GPU"])

    @contextmanager
    def _queue(self) -> Iterator[Tasks]:
        self._connect()
        self._roster.refresh()
        queue, finished = Tasks(self._roster), False
        try:
            with _plain_errors():
                yield queue
            finished = True
        finally:
            if ray.is_initialized() and (finished or self._stays_connected):
                _end(queue.sent)
            self.workers = max(self.workers, *map(self._roster.count, self._kinds))


def _end(tasks: Iterable[ray.ObjectRef]) -> None:
    """Cancel the tasks that do not end soon by themselves.

    Ray 2.61 aborts the calling process if a task starts or ends just as it is cancelled, so that
    waits until they have stopped doing so. The newest go first, since the end of a task would
    start those that wait for it.
    """
    left = list(tasks)
    while ended := set(nodes.finished(left, GRACE_SECONDS)):
        left = [task for task in left if task not in ended]
    for task in reversed(left):
        ray.cancel(task, force=True)


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Raise a task's error as the inline engine would, without Ray's wrapping."""
    try:
        yield
    except ray.exceptions.RayTaskError as error:
        if isinstance(error.cause, DistmarkError | MemoryError) or is_storage_error(error.cause):
            raise error.cause from None
        raise
    except ray.exceptions.RayError as error:
        raise DistmarkError(
            f"Ray failed: {nodes.last_line(error)}\nRun the job again: finished work is kept."
        ) from error

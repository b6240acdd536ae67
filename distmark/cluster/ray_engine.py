"""The engine that runs tasks, sharding and Dask on Ray."""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import dask
import ray
from ray.util.dask import ray_dask_get
from upath import UPath

from distmark.cluster import nodes
from distmark.cluster.dispatch import Dispatcher
from distmark.cluster.lanes import Fleet
from distmark.errors import DistmarkError
from distmark.pipeline.engine import Receipt
from distmark.pipeline.pieces import Work, cut
from distmark.storage import is_storage_error

GRACE_SECONDS = 2.0
"""How long a task that is no longer wanted may take to end by itself."""


@ray.remote
def _apply(call: Callable[[], Any]) -> Any:
    return call()


class RayEngine:
    name = "ray"

    def __init__(self, connect: Callable[[], None], device: str) -> None:
        self._connect = connect
        self._device = device
        self._fleet: Fleet | None = None
        self._stays_connected = ray.is_initialized()
        """Otherwise a failed run disconnects, and that ends its tasks."""

    @property
    def warnings(self) -> list[str]:
        fleet = self._fleet
        if fleet is None:
            return []
        return [
            *(
                f"Node {node.name} computed on NumPy, not on its GPU: {problem}."
                for node, problem in fleet.fallbacks.items()
            ),
            *(f"Node {node.name} got no work: it {fault}" for node, fault in fleet.refused.items()),
            *(
                f"Node {node.name} {loss}; no work is missing."
                for node, loss in fleet.losses.items()
            ),
        ]

    def prepare(self, lock_file: UPath, inputs: Sequence[UPath]) -> int:
        self._connect()
        self.close()
        self._fleet = Fleet(self._device, lock_file, inputs)
        self._fleet.start()
        return max(1, sum(lane.slots for lane in self._fleet.lanes))

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Few items run ahead of the reader, so that results do not pile up in memory."""
        apply = _apply.options(**self._placement())
        ahead = 4 * max(1, int(ray.cluster_resources().get("CPU", 0)))
        asked: deque[ray.ObjectRef] = deque()
        try:
            with _plain_errors():
                for item in items:
                    asked.append(apply.remote(partial(function, item)))
                    if len(asked) >= ahead:
                        yield ray.get(asked.popleft())
                while asked:
                    yield ray.get(asked.popleft())
        finally:
            if self._stays_connected:
                _end(asked)

    def compute(self, works: Sequence[Work]) -> Iterator[Receipt]:
        assert self._fleet is not None, "prepare comes first"
        pieces = cut(works, max(1, sum(lane.slots for lane in self._fleet.lanes)))
        dispatcher, finished = Dispatcher(self._fleet, pieces), False
        try:
            with _plain_errors():
                yield from dispatcher.run()
            finished = True
        finally:
            if finished or self._stays_connected:
                self.close()  # A GPU's tasks end with its actor.
                _end(dispatcher.leftovers())

    @contextmanager
    def dask(self) -> Iterator[None]:
        # Dask's default shuffle goes through local disk, and loses rows across nodes in silence.
        scheduler = partial(ray_dask_get, ray_remote_args=self._placement())
        settings = {"scheduler": scheduler, "dataframe.shuffle.method": "tasks"}
        with dask.config.set(settings), _plain_errors():
            yield

    def close(self) -> None:
        """Give back the GPUs, and the cores that feed them."""
        if self._fleet:
            self._fleet.release_gpus()

    def _placement(self) -> dict[str, Any]:
        """Ray's options for tasks that need no GPU and may run on any fit node."""
        self._connect()
        unfit = self._fleet.unfit() if self._fleet else []
        self.close()
        has_cores = any(node.cpus for node in nodes.living_nodes() if node not in unfit)
        options: dict[str, Any] = {"num_cpus": int(has_cores)}
        if unfit:
            listed = ",".join(node.id for node in unfit)
            options["label_selector"] = {"ray.io/node-id": f"!in({listed})"}
        return options


def _end(tasks: Collection[ray.ObjectRef]) -> None:
    """Cancel the tasks that do not end soon by themselves.

    Ray 2.61 aborts the calling process if a task starts or ends just as it is cancelled, which
    short tasks often do.
    """
    if tasks and ray.is_initialized():
        for task in ray.wait(list(tasks), num_returns=len(tasks), timeout=GRACE_SECONDS)[1]:
            with suppress(ValueError):  # Ray refuses to force an actor's task.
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

"""What a run asks of an engine, and the engine that works in the calling process."""

import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, Literal, Protocol

from threadpoolctl import threadpool_limits
from upath import UPath

from distmark.errors import DistmarkError
from distmark.kernels.device import gpu_problem
from distmark.pipeline.pieces import Piece, Work, cut
from distmark.storage import is_storage_error

Device = Literal["cpu", "gpu"]
GPU_REMEDY = "Mend that, or run with --device auto, which falls back to NumPy."


class GpuFailure(DistmarkError):
    """A task failed on a GPU, in a way that it need not on a CPU."""


@dataclass(frozen=True)
class Receipt:
    """Says that a piece is on disk. The numbers themselves never pass through the driver."""

    size: int
    """The piece's `size`."""
    seconds: float
    device: str
    node: str


_prepared: dict[Hashable, Any] = {}
"""The one state that this process keeps, with whatever it has put on the device."""


def perform(piece: Piece, device: Device, node: str) -> Receipt:
    """Compute a piece and save it. Doing so twice, even at once, does no harm."""
    began, work = time.perf_counter(), piece.work
    if work.identity not in _prepared:
        _prepared.clear()  # Before the next is built, or both would be in memory.
        _prepared[work.identity] = work.prepare()
    if piece.settles:
        work.settle(_prepared[work.identity])
    try:
        if piece.draws:
            work.compute(_prepared[work.identity], piece.draws, device)
    except Exception as error:
        if device == "cpu" or isinstance(error, DistmarkError) or is_storage_error(error):
            raise
        raise GpuFailure(f"a task failed on it ({type(error).__name__}: {error})") from error
    return Receipt(piece.size, time.perf_counter() - began, device, node)


class Engine(Protocol):
    name: str

    @property
    def warnings(self) -> list[str]: ...

    def prepare(self, lock_file: UPath, inputs: Sequence[UPath]) -> int:
        """Check that all workers see these paths and can write beside the lock. Count them."""

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Like the built-in `map`."""

    def compute(self, works: Sequence[Work]) -> Iterator[Receipt]:
        """Do all the works, in any order. A run may call this several times."""

    def dask(self) -> AbstractContextManager[object]:
        """Inside this context, Dask schedules on the engine."""


class InlineEngine:
    """One task after another."""

    name = "inline"

    def __init__(self, device: str) -> None:
        self.warnings: list[str] = []
        self._asked = device
        self._device: Device = "cpu"
        if device == "gpu" or (device == "auto" and find_spec("cupy")):
            self._device = "gpu"
            if problem := gpu_problem():
                self._fall_back(problem)

    def prepare(self, lock_file: UPath, inputs: Sequence[UPath]) -> int:
        return 1

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        return map(function, items)

    def compute(self, works: Sequence[Work]) -> Iterator[Receipt]:
        # One thread, as in a Ray task, so that both engines add up in the same order.
        with threadpool_limits(1):
            try:
                for piece in cut(works, 1):
                    yield self._perform(piece)
            finally:
                _prepared.clear()

    def dask(self) -> AbstractContextManager[object]:
        import dask

        return dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"})

    def _perform(self, piece: Piece) -> Receipt:
        try:
            return perform(piece, self._device, "local")
        except GpuFailure as error:
            self._fall_back(str(error))
            return self._perform(piece)

    def _fall_back(self, problem: str) -> None:
        if self._asked == "gpu":
            raise DistmarkError(f"No GPU can be used here: {problem}. {GPU_REMEDY}")
        self.warnings.append(f"This machine computed on NumPy, not on a GPU: {problem}.")
        self._device = "cpu"

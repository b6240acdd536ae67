"""What a run asks of an engine, and the engine that works in the calling process."""

import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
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
_NAMED = 3


class GpuFailure(DistmarkError):
    """A task failed on a GPU, in a way that it need not on a CPU."""


@dataclass(frozen=True)
class Receipt:
    """Says that a piece is on disk. The numbers themselves never pass through the driver."""

    size: int
    """The piece's `size`."""
    seconds: float
    node: str = "local"


_prepared: dict[Hashable, Any] = {}
"""The one state that this process keeps, with whatever it has put on the device."""


def perform(piece: Piece, device: Device) -> Receipt:
    """Do all of a piece and save it. Doing so twice, even at once, does no harm."""
    receipt, state = set_up(piece)
    return Receipt(piece.size, receipt.seconds + draw(piece, state, device).seconds)


def set_up(piece: Piece) -> tuple[Receipt, Any]:
    """The part of a piece that needs a CPU. Returns the state that its draws need."""
    began, work = time.perf_counter(), piece.work
    if work.identity not in _prepared:
        _prepared.clear()  # Before the next is built, or both would be in memory.
        _prepared[work.identity] = work.prepare()
    if piece.settles:
        work.settle(_prepared[work.identity])
    return Receipt(piece.size, time.perf_counter() - began), _prepared[work.identity]


def draw(piece: Piece, state: Any, device: Device) -> Receipt:
    """The part of a piece that any device can do."""
    began = time.perf_counter()
    try:
        if piece.draws:
            piece.work.compute(state, piece.draws, device)
    except Exception as error:
        if device == "cpu" or isinstance(error, DistmarkError) or is_storage_error(error):
            raise
        raise GpuFailure(f"{type(error).__name__}: {error}") from error
    return Receipt(piece.size, time.perf_counter() - began)


def moved_warnings(moved: Mapping[str, str]) -> list[str]:
    """One warning for all the works that failed on a GPU. `moved` gives each name its cause."""
    named = [f"{name} ({cause})" for name, cause in list(moved.items())[:_NAMED]]
    if len(moved) > _NAMED:
        named.append(f"and {len(moved) - _NAMED} more")
    text = f"Computed on NumPy, not on a GPU, after failing there: {'; '.join(named)}."
    return [text] if moved else []


class Engine(Protocol):
    name: str
    workers: int
    """The most that it has had so far."""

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
    workers = 1

    def __init__(self, device: str) -> None:
        wants_gpu = device == "gpu" or (device == "auto" and find_spec("cupy") is not None)
        self._problem = gpu_problem() if wants_gpu else None
        self._has_gpu = wants_gpu and not self._problem
        self._moved: dict[str, str] = {}
        if self._problem and device == "gpu":
            raise DistmarkError(f"No GPU can be used here: {self._problem}. {GPU_REMEDY}")

    @property
    def warnings(self) -> list[str]:
        if self._problem:
            return [f"This machine computed on NumPy, not on a GPU: {self._problem}."]
        return moved_warnings(self._moved)

    def prepare(self, lock_file: UPath, inputs: Sequence[UPath]) -> int:
        return 1

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        return map(function, items)

    def compute(self, works: Sequence[Work]) -> Iterator[Receipt]:
        # One thread, as in a Ray task, so that both engines add up in the same order.
        with threadpool_limits(1):
            try:
                for piece in cut(works, 1, for_gpus=self._has_gpu):
                    yield self._perform(piece)
            finally:
                _prepared.clear()

    def dask(self) -> AbstractContextManager[object]:
        import dask

        return dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"})

    def _perform(self, piece: Piece) -> Receipt:
        name = piece.work.outline.name
        for tries_left in (1, 0) if self._has_gpu and name not in self._moved else ():
            try:
                return perform(piece, "gpu")
            except GpuFailure as error:
                if not tries_left:
                    self._moved[name] = str(error)
        return perform(piece, "cpu")

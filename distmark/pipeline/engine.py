"""What a run asks of an engine, and the engine that works in the calling process."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, Literal, Protocol

from threadpoolctl import threadpool_limits
from upath import UPath

from distmark.errors import DistmarkError
from distmark.kernels.device import gpu_problem
from distmark.pipeline.plan import Piece
from distmark.pipeline.task import Task, release_cell, run_task
from distmark.results.checkpoints import cell_folder, save_batch
from distmark.results.folder import markups_file
from distmark.spec.job import Job
from distmark.storage import is_storage_error

Device = Literal["cpu", "gpu"]
GPU_REMEDY = "Mend that, or run with --device auto, which falls back to NumPy."


class GpuFailure(DistmarkError):
    """A task failed on a GPU, in a way that it need not on a CPU."""


@dataclass(frozen=True)
class Receipt:
    """Says that a batch is on disk. The numbers themselves never pass through the driver."""

    draws: int
    seconds: float
    device: str
    node: str


@dataclass(frozen=True)
class Workload:
    """What all tasks of a run have in common."""

    job: Job
    shards: UPath
    fingerprint: str
    out: UPath
    keys: Mapping[str, str]
    """Each model's checkpoint key."""

    def compute(self, piece: Piece, device: Device, node: str) -> Receipt:
        """Compute a piece and save it. Doing so twice, even at once, does no harm."""
        cell = piece.cell.key
        task = Task(
            job=self.job,
            folder=self.shards,
            industry=piece.cell.industry,
            cell=cell,
            draws=piece.draws,
            markups=markups_file(self.out, cell) if 0 in piece.draws else None,
            fingerprint=self.fingerprint,
        )
        try:
            batch = run_task(task, device)
        except Exception as error:
            if device == "cpu" or isinstance(error, DistmarkError) or is_storage_error(error):
                raise
            raise GpuFailure(f"a task failed on it ({type(error).__name__}: {error})") from error
        save_batch(cell_folder(self.out, self.keys[cell.model], cell), batch)
        return Receipt(len(piece.draws), batch.seconds, batch.device, node)


class Engine(Protocol):
    name: str

    @property
    def warnings(self) -> list[str]: ...

    def prepare(self, lock_file: UPath, inputs: Sequence[UPath]) -> int:
        """Check that all workers see these paths and can write beside the lock. Count them."""

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Like the built-in `map`."""

    def compute(self, workload: Workload, pieces: Sequence[Piece]) -> Iterator[Receipt]:
        """Compute and save every piece, in any order."""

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

    def compute(self, workload: Workload, pieces: Sequence[Piece]) -> Iterator[Receipt]:
        # One thread, as in a Ray task, so that both engines add up in the same order.
        with threadpool_limits(1):
            try:
                for piece in pieces:
                    yield self._compute(workload, piece)
            finally:
                release_cell()

    def dask(self) -> AbstractContextManager[object]:
        import dask

        return dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"})

    def _compute(self, workload: Workload, piece: Piece) -> Receipt:
        try:
            return workload.compute(piece, self._device, "local")
        except GpuFailure as error:
            self._fall_back(str(error))
            return self._compute(workload, piece)

    def _fall_back(self, problem: str) -> None:
        if self._asked == "gpu":
            raise DistmarkError(f"No GPU can be used here: {problem}. {GPU_REMEDY}")
        self.warnings.append(f"This machine computed on NumPy, not on a GPU: {problem}.")
        self._device = "cpu"

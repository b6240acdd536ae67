"""A job from start to end: shards, plan, tasks, tables, manifest."""

import errno
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import pandas as pd
from upath import UPath

from distmark.aggregate.graph import finish
from distmark.errors import DistmarkError, NothingEstimated
from distmark.panel.read.files import File, list_files, resolve
from distmark.panel.shard.layout import is_shard_folder
from distmark.panel.shard.shards import Shards, write_shards
from distmark.pipeline import resume
from distmark.pipeline.engine import Engine, InlineEngine, Workload
from distmark.pipeline.plan import Piece, PlannedCell, plan_cells, plan_pieces
from distmark.pipeline.settings import Settings
from distmark.results.batch import USABLE, CellKey
from distmark.results.checkpoints import adopt_keys, load_cell
from distmark.results.folder import SHARDS, read_manifest, remove_tables, write_manifest
from distmark.results.lock import FolderLock
from distmark.spec.job import Job
from distmark.storage import absolute, is_storage_error, remove, require_driver
from distmark.version import REVISION, versions

Progress = Callable[[str, int, int], None]

LARGE_INPUT_BYTES = 50 * 2**20
"""From here on, sharding alone repays Ray's start."""


def complete_job(
    job: Job,
    out: UPath,
    settings: Settings,
    cluster: Callable[[], AbstractContextManager[Engine]],
    frame: pd.DataFrame | None = None,
    progress: Progress | None = None,
) -> None:
    """Compute what the folder `out` still lacks of `job`.

    `cluster` opens the parallel engine, if the work repays it. `frame` stands in for the job's
    files. `progress` is called with the stage, the work done in it and its whole work.
    """
    out = absolute(out)
    require_driver(out)
    with _explained_failures(out), resume.claimed(out) as lock, ExitStack() as engines:
        ray = cache(lambda: engines.enter_context(cluster()))
        _Run(job, out, settings, lock, ray, progress or (lambda *_: None)).complete(frame)


@dataclass
class _Run:
    job: Job
    out: UPath
    settings: Settings
    lock: FolderLock
    start_ray: Callable[[], Engine]
    progress: Progress
    timings: dict[str, float] = field(default_factory=dict)
    ray: Engine | None = None

    def complete(self, frame: pd.DataFrame | None) -> None:
        earlier = read_manifest(self.out)
        if self.settings.insists_on_ray:
            self._ray()  # It starts in the background, while the data is read.
        with self._stage("shards"):
            kept = resume.earlier_shards(self.out, earlier, self.job) if frame is None else None
            shards = kept or self._new_shards(frame)
        with self._stage("plan"):
            cells = plan_cells(self.job, shards)
            keys = [cell.key for cell in cells]
            manifest = self._manifest(shards)
            change = resume.what_changed(earlier, manifest)
            saved = resume.saved_by_cell(self.out, manifest["keys"], keys, tables_stay=not change)
        with self._stage("start"):
            engine = self._engine(plan_pieces(self.job, cells, saved, 1))
            workers = engine.prepare(self.lock.file, [shards.folder])

        # Input and engine are sound. Only now may anything of an earlier run go.
        self._take_over(manifest, shards, keys, change)
        with self._stage("estimate"):
            workload = Workload(
                self.job, shards.folder, shards.fingerprint, self.out, manifest["keys"]
            )
            pieces = plan_pieces(self.job, cells, saved, workers)
            manifest |= self._estimate(engine, workload, cells, pieces)
        with self._stage("aggregate"), engine.dask():
            self.progress("aggregate", 0, 1)
            cautions = finish(self.job, self.out, keys, shards, parallel=workers > 1)
            self.progress("aggregate", 1, 1)
        manifest["warnings"] += [*engine.warnings, *cautions]
        manifest |= {"engine": engine.name, "workers": workers, "timings": self.timings}
        self.lock.check()
        write_manifest(self.out, manifest | {"complete": True})
        _require_an_estimate(self.out, keys)

    @contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.timings[name] = round(time.perf_counter() - start, 3)

    def _ray(self) -> Engine:
        self.ray = self.start_ray()
        return self.ray

    def _engine(self, pieces: Sequence[Piece]) -> Engine:
        if self.ray or self.settings.repays_ray(sum(piece.seconds for piece in pieces)):
            return self._ray()
        return InlineEngine(self.settings.device)

    def _new_shards(self, frame: pd.DataFrame | None) -> Shards:
        files = _input_files(self.job) if frame is None else []
        spread: Callable[..., Any] = map
        if sum(file.size for file in files) >= LARGE_INPUT_BYTES and self.settings.allows_ray:
            self._ray().prepare(self.lock.file, [files[0].path, files[-1].path])
            spread = self._ray().map
        elif self.settings.address:
            self._ray().prepare(self.lock.file, [])
        folder = resume.new_shard_folder(self.out)
        try:
            return write_shards(self.job, folder, frame=frame, map=spread, progress=self.progress)
        except BaseException:
            with suppress(OSError):
                remove(folder)
            raise

    def _manifest(self, shards: Shards) -> dict[str, Any]:
        inside = shards.folder.parent == self.out / SHARDS
        return {
            "complete": False,
            "job": self.job.model_dump(mode="json"),
            "versions": versions(),
            "revision": REVISION,
            "fingerprint": shards.fingerprint,
            "shards": f"{SHARDS}/{shards.folder.name}" if inside else None,
            "keys": resume.model_keys(self.job, shards.fingerprint),
            "carried_columns": list(self.job.carried_columns),
            "ledger": shards.ledger,
            "warnings": list(shards.warnings),
        }

    def _take_over(
        self, manifest: dict[str, Any], shards: Shards, cells: Sequence[CellKey], change: str | None
    ) -> None:
        """In an order that leaves the folder consistent wherever the run is killed."""
        self.lock.check()
        if change:
            write_manifest(self.out, read_manifest(self.out) | {"complete": False})
            remove_tables(self.out)
            manifest["warnings"].append(
                f"Since the last run into this folder {change}, so its results were replaced."
            )
        write_manifest(self.out, manifest)
        adopt_keys(self.out, manifest["keys"])
        resume.remove_stray_markups(self.out, cells)
        resume.remove_other_shards(self.out, shards)

    def _estimate(
        self,
        engine: Engine,
        workload: Workload,
        cells: Sequence[PlannedCell],
        pieces: Sequence[Piece],
    ) -> dict[str, Any]:
        """Compute the pieces. Returns the manifest's account of that work."""
        total = len(cells) * (self.job.bootstrap.draws + 1)
        done = reused = total - sum(len(piece.draws) for piece in pieces)
        tasks: Counter[str] = Counter()
        seconds = 0.0
        self.progress("estimate", done, total)
        for receipt in engine.compute(workload, pieces):
            self.lock.check()
            tasks[receipt.node] += 1
            seconds += receipt.seconds
            done += receipt.draws
            self.progress("estimate", done, total)
        return {
            "tasks": tasks.total(),
            "tasks_by_node": dict(tasks),
            "task_seconds": round(seconds, 3),
            "draws_computed": total - reused,
            "draws_reused": reused,
        }


def _input_files(job: Job) -> list[File]:
    """The files that sharding would read."""
    if is_shard_folder(resolve(job.panel.path, "panel")):
        return []
    return list_files(job.panel.path, "panel")


def _require_an_estimate(out: UPath, cells: Sequence[CellKey]) -> None:
    reasons: dict[str, list[str]] = {}
    for cell in cells:
        record = load_cell(out, cell, 0).record
        assert record is not None
        if record.status in USABLE:
            return
        reasons.setdefault(record.status, []).append(" ".join(record.warnings))
    lines = [f"  {len(texts)} {status}. {texts[0]}".rstrip() for status, texts in reasons.items()]
    raise NothingEstimated(
        "\n".join(["No cell could be estimated:", *lines, f"See {out / 'cells.parquet'} for each."])
    )


@contextmanager
def _explained_failures(out: UPath) -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise DistmarkError(
            f"Memory ran out ({error}). Use fewer workers, narrower windows or a larger machine, "
            "and run the job again: finished work is kept."
        ) from error
    except Exception as error:
        if not is_storage_error(error):
            raise
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise DistmarkError(
                f"The disk is full ({os.strerror(error.errno)}) while writing {out}. "
                "Free some space and run the job again: finished work is kept."
            ) from error
        raise DistmarkError(
            f"Reading or writing failed during the run into {out}: {error}. "
            "Mend that and run the job again: finished work is kept."
        ) from error

"""A job from start to end: shards, estimates, pooling, sums, tables; and so for its sweep."""

import errno
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from upath import UPath

from distmark.errors import DistmarkError, NothingEstimated
from distmark.panel.read.files import File
from distmark.pipeline import resume, sweep
from distmark.pipeline.engine import Engine, InlineEngine
from distmark.pipeline.pieces import Work
from distmark.pipeline.settings import Settings
from distmark.pipeline.sharding import ShardStore
from distmark.pipeline.target import Fitted, Target
from distmark.results import custody
from distmark.results.batch import CellKey
from distmark.results.checkpoints import keep_fits, load_cell
from distmark.results.lock import FolderLock
from distmark.spec.job import Job
from distmark.spec.sweep import Specification, specifications
from distmark.storage import absolute, is_storage_error, require_driver

Progress = Callable[[str, int, int], None]

LARGE_INPUT_BYTES = 50 * 2**20
"""From here on, sharding alone repays Ray's start."""


def complete_job(
    job: Job,
    out: UPath,
    settings: Settings,
    cluster: Callable[[], AbstractContextManager[Engine]],
    frame: Any = None,
    progress: Progress | None = None,
    force: bool = False,
) -> None:
    """Compute what the folder `out` still lacks of `job`.

    `cluster` opens the parallel engine, if the work repays it. `frame` stands in for the job's
    files. `progress` is called with the stage, the work done in it and its whole work.
    `force` gives up files that were edited since the last run.
    """
    out, swept = absolute(out), specifications(job)
    require_driver(out)
    with _explained_failures(out), resume.claimed(out) as lock, ExitStack() as engines:
        ray = cache(lambda: engines.enter_context(cluster()))
        custody.check(out, job, force)
        sweep.check_folders(out, swept, force)
        run = _Run(out, settings, lock, ray, progress or (lambda *_: None), force)
        run.complete(job, swept, frame)


@dataclass
class _Run:
    out: UPath
    settings: Settings
    lock: FolderLock
    start_ray: Callable[[], Engine]
    progress: Progress
    force: bool
    timings: dict[str, float] = field(default_factory=dict)
    tasks: Counter[str] = field(default_factory=Counter)
    task_seconds: float = 0.0
    ray: Engine | None = None

    def complete(self, job: Job, swept: Sequence[Specification], frame: Any) -> None:
        if self.settings.insists_on_ray:
            self._ray()  # It starts in the background, while the data is read.
        with self._stage("shards"):
            store = ShardStore(self.out, frame, self._spread, self.progress)
            shards = store.shards_for(job)
            their_shards = [sweep.shards_of(each, store) for each in swept]
        with self._stage("plan"):
            main, fitted = Target(job, self.out, shards, self.out), Fitted()
            others = [
                Target(each.job, self.out / sweep.folder_of(each), its, self.out)
                for each, its in zip(swept, their_shards, strict=True)
            ]
            targets = [main, *(target for target in others if not target.is_finished)]
            estimating = [work for target in targets for work in target.estimating(fitted)]
        with self._stage("start"):
            seconds = sum(work.outline.seconds for work in estimating)
            engine = self._engine(seconds + sum(target.summing_seconds for target in targets))
            folders = {target.shards.folder for target in targets}
            engine.prepare(self.lock.file, sorted(folders, key=str))

        # Input and engine are sound. Only now may anything of an earlier run go.
        self.lock.check()
        with ExitStack() as writing:
            for target in targets:
                writing.enter_context(target.taken_over(self.force))
            sweep.remove_others(self.out, swept, self.force)
            keep_fits(self.out, {key for t in (main, *others) for key in t.fit_keys.values()})
            store.remove_unused()
            self._compute_all(engine, targets, estimating)
            self._aggregate(engine, targets)
            for target in targets[1:]:
                target.close(self._account(engine))
            facts = sweep.summarise(self.out, swept, main.manifest["warnings"])
        main.manifest["warnings"] += engine.warnings
        computed = sum(target.draws_computed for target in targets)
        reused = _distinct_draws([main, *others]) - computed
        facts |= {"draws_computed": computed, "draws_reused": reused}
        self.lock.check()
        main.close(self._account(engine) | facts)
        _require_an_estimate(self.out, main.keys, shards.warnings)

    @contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.timings[name] = round(time.perf_counter() - start, 3)

    def _ray(self) -> Engine:
        self.ray = self.start_ray()
        return self.ray

    def _engine(self, core_seconds: float) -> Engine:
        if self.ray or self.settings.repays_ray(core_seconds):
            return self._ray()
        return InlineEngine(self.settings.device)

    def _spread(self, files: list[File]) -> Callable[..., Any]:
        """The `map` that shards these files."""
        if sum(file.size for file in files) >= LARGE_INPUT_BYTES and self.settings.allows_ray:
            self._ray().prepare(self.lock.file, [files[0].path, files[-1].path])
            return self._ray().map
        if self.settings.address:
            self._ray().prepare(self.lock.file, [])
        return map

    def _compute_all(
        self, engine: Engine, targets: Sequence[Target], first: Sequence[Work]
    ) -> None:
        with self._stage("estimate"):
            self._compute(engine, "estimate", first, sum(target.size for target in targets))
            if second := [work for target in targets for work in target.summing()]:
                self._compute(engine, "sum", second, sum(work.outline.size for work in second))

    def _aggregate(self, engine: Engine, targets: Sequence[Target]) -> None:
        with self._stage("aggregate"), engine.dask():
            self.progress("aggregate", 0, len(targets))
            for done, target in enumerate(targets, 1):
                target.aggregate(parallel=engine.workers > 1)
                self.lock.check()
                self.progress("aggregate", done, len(targets))

    def _compute(self, engine: Engine, stage: str, works: Sequence[Work], total: int) -> None:
        done = total - sum(work.outline.size for work in works)
        self.progress(stage, done, total)
        for receipt in engine.compute(works):
            self.lock.check()
            self.tasks[receipt.node] += 1
            self.task_seconds += receipt.seconds
            done += receipt.size
            self.progress(stage, done, total)

    def _account(self, engine: Engine) -> dict[str, Any]:
        """Where the work went, for the manifest."""
        return {
            "tasks": self.tasks.total(),
            "tasks_by_node": dict(self.tasks),
            "task_seconds": round(self.task_seconds, 3),
            "engine": engine.name,
            "workers": engine.workers,
            "timings": self.timings,
        }


def _distinct_draws(targets: Sequence[Target]) -> int:
    """A cell's draw counts once, however many specifications share it."""
    counts: dict[tuple[str, CellKey], int] = {}
    for target in sorted(targets, key=lambda target: target.job.bootstrap.draws):
        cells = ((target.fit_keys[cell.model], cell) for cell in target.keys)
        counts |= dict.fromkeys(cells, target.job.bootstrap.draws + 1)
    return sum(counts.values())


def _require_an_estimate(out: UPath, cells: Sequence[CellKey], causes: Sequence[str]) -> None:
    reasons: dict[str, list[str]] = {}
    for cell in cells:
        record = load_cell(out, cell, 0).record
        assert record is not None
        if record.gives_markups:
            return
        reasons.setdefault(record.status, []).append(" ".join(record.warnings))
    lines = [f"  {len(texts)} {status}. {texts[0]}".rstrip() for status, texts in reasons.items()]
    lines += [f"See {out / 'cells.parquet'} for each.", *causes]
    raise NothingEstimated("\n".join(["No cell could be estimated:", *lines]))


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

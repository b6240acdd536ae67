"""One job on its way into one result folder: what it still lacks, stage by stage."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

from upath import UPath

from distmark.aggregate.graph import finish
from distmark.aggregate.rows.redrawn import Replay
from distmark.panel.shard.shards import Shards
from distmark.pipeline import resume
from distmark.pipeline.keys import fit_keys, sum_keys
from distmark.pipeline.plan import PlannedCell, outline, plan_cells, together
from distmark.pipeline.pool import Pooled, industry_groups, pool_model
from distmark.pipeline.source import Task
from distmark.pipeline.work import Replayer, SavedCell, SavedWork
from distmark.results import custody
from distmark.results.batch import Batch, CellKey
from distmark.results.checkpoints import adopt_keys, cell_folder, load_draws
from distmark.results.folder import (
    SHARDS,
    find_manifest,
    is_whole_parquet,
    markups_file,
    remove_tables,
    write_manifest,
)
from distmark.spec.job import Job
from distmark.version import REVISION, versions

Fitted = dict[tuple[str, CellKey], set[int]]
"""By fit key and cell: the draws that are saved, or that some work of this run will save."""


class Target:
    def __init__(self, job: Job, out: UPath, shards: Shards, home: UPath) -> None:
        """`home` is the folder that keeps the shards and the fits: `out`, or that of its sweep."""
        self.job, self.out, self.shards, self._home = job, out, shards, home
        self.cells = plan_cells(job, shards)
        self.keys = [cell.key for cell in self.cells]
        self.fit_keys = fit_keys(job, shards)
        self.manifest = self._manifest()
        self.size = len(self.cells) * (job.bootstrap.draws + 1)
        self.draws_computed = 0
        self._earlier = find_manifest(out) or {}
        self._change = resume.what_changed(self._earlier, self.manifest)
        self._edited = custody.changed_files(out)
        self._lacking = self._unsummed()
        self._values = sum(cell.served_rows * len(self._lacking[cell.key]) for cell in self.cells)
        self._pooled: dict[CellKey, Pooled] | None = None
        same = all(self._earlier.get(k) == self.manifest[k] for k in ("job", "versions", "shards"))
        self.is_finished = bool(
            same
            and self._earlier["complete"]
            and not (self._change or self._edited or self.lacking)
        )

    @property
    def lacking(self) -> int:
        """How many draws of cells have no sums, and no work that will make them."""
        return sum(map(len, self._lacking.values()))

    def _manifest(self) -> dict[str, Any]:
        job, shards = self.job, self.shards
        inside = shards.folder.parent == self._home / SHARDS
        upward = "" if self.out == self._home else "../../"
        return {
            "complete": False,
            "job": job.model_dump(mode="json"),
            "versions": versions(),
            "revision": REVISION,
            "fingerprint": shards.fingerprint,
            "shards": f"{upward}{SHARDS}/{shards.folder.name}" if inside else None,
            "keys": sum_keys(job, shards),
            "carried_columns": list(job.carried_columns),
            "ledger": shards.ledger,
            "warnings": list(shards.warnings),
        }

    def _unsummed(self) -> dict[CellKey, set[int]]:
        """Draw 0 counts only with its firm-level file."""
        wanted = set(range(self.job.bootstrap.draws + 1))
        lacking = {}
        for cell, saved in resume.saved_by_cell(self.out, self.manifest["keys"], self.keys).items():
            file = markups_file(self.out, cell)
            if saved and (self._change or file in self._edited or not is_whole_parquet(file)):
                saved.discard(0)
            lacking[cell] = wanted - saved
        return lacking

    def estimating(self, fitted: Fitted) -> Iterator[SavedWork]:
        """The first round: the draws that nobody has estimated. Unless pooled, with sums."""
        pools, wanted = self.job.pooling is not None, set(range(self.job.bootstrap.draws + 1))
        cells = [cell for cell in self.cells if pools or self._lacking[cell.key]]
        unseen = [c.key for c in cells if (self.fit_keys[c.key.model], c.key) not in fitted]
        for key, saved in resume.saved_by_cell(self._home, self.fit_keys, unseen).items():
            fitted[self.fit_keys[key.model], key] = saved
        missing = []
        for cell in cells:
            done = fitted[self.fit_keys[cell.key.model], cell.key]
            if draws := (wanted if pools else self._lacking[cell.key]) - done:
                done |= draws
                self.draws_computed += len(draws)
                if not pools:
                    self._lacking[cell.key] -= draws
                missing.append((cell, draws))
        for run, draws in together(missing):
            yield self._work(run, draws, summed=not pools)

    def summing(self) -> Iterator[SavedWork]:
        """The second round: sums and firm-level rows from saved estimates, pooled if asked."""
        for run, draws in together((cell, self._lacking.pop(cell.key)) for cell in self.cells):
            yield self._work(run, draws, pooled=self._pool())

    @property
    def summing_seconds(self) -> float:
        runs = together((cell, self._lacking[cell.key]) for cell in self.cells)
        return sum(outline(self.job, run, draws, estimates=False).seconds for run, draws in runs)

    def _work(
        self,
        run: Sequence[PlannedCell],
        draws: Collection[int],
        summed: bool = True,
        pooled: Mapping[CellKey, Pooled] | None = None,
    ) -> SavedWork:
        cells = tuple(self._saved(cell, summed, (pooled or {}).get(cell.key)) for cell in run)
        return SavedWork(
            cells, outline(self.job, run, draws, estimates=pooled is None), summed * self._values
        )

    def _saved(self, cell: PlannedCell, summed: bool, pooled: Pooled | None) -> SavedCell:
        key = cell.key
        return SavedCell(
            Task(self.job, self.shards.folder, cell.industry, key, cell.run, summed, pooled),
            fits=self._fit_folder(key),
            sums=cell_folder(self.out, self.manifest["keys"][key.model], key),
            markups=markups_file(self.out, key),
        )

    def _fit_folder(self, cell: CellKey) -> UPath:
        return cell_folder(self._home, self.fit_keys[cell.model], cell)

    def _pool(self) -> dict[CellKey, Pooled]:
        job = self.job
        if self._pooled is None and job.pooling:

            def load(cell: CellKey) -> Batch:
                return load_draws(self._fit_folder(cell), cell, job.bootstrap.draws)

            groups, self._pooled = industry_groups(job.pooling, self.shards), {}
            for name, spec in job.models.items():
                with ThreadPoolExecutor(resume.READERS) as readers:
                    batches = list(readers.map(load, [k for k in self.keys if k.model == name]))
                self._pooled |= pool_model(spec, batches, groups, job.bootstrap.seed)
        return self._pooled or {}

    @contextmanager
    def taken_over(self, force: bool) -> Iterator[None]:
        """Make the folder this job's, in an order that a killed run leaves consistent."""
        with custody.writing(self.out, self.job, bool(self._change), force):
            if self._change:
                write_manifest(self.out, self._earlier | {"complete": False})
                remove_tables(self.out)
                self.manifest["warnings"].append(
                    f"Since the last run into this folder {self._change}, "
                    "so its results were replaced."
                )
            write_manifest(self.out, self.manifest)
            adopt_keys(self.out, self.manifest["keys"])
            resume.remove_stray_markups(self.out, self.keys)
            yield

    def replay(self) -> Replay:
        pooled, replayer = self._pool(), Replayer()
        return {
            c.key: partial(replayer, self._saved(c, True, pooled.get(c.key))) for c in self.cells
        }

    def aggregate(self, *, parallel: bool) -> None:
        replay = self.replay() if self.job.aggregates.regressions else None
        cautions = finish(
            self.job, self.out, self.keys, self.shards, parallel=parallel, replay=replay
        )
        self.manifest["warnings"] += cautions

    def close(self, facts: dict[str, Any]) -> None:
        account = {"draws_computed": self.draws_computed}
        account["draws_reused"] = self.size - self.draws_computed
        write_manifest(self.out, self.manifest | account | facts | {"complete": True})

"""Whether a device computes what NumPy does, and how fast, on a small simulated job."""

import tempfile
from dataclasses import dataclass

import numpy as np
from upath import UPath

from distmark.kernels.device import device_array
from distmark.panel.shard.shards import write_shards
from distmark.pipeline.plan import plan_cells
from distmark.pipeline.task import CellWork, Task
from distmark.results.batch import Batch
from distmark.simulate import simulate
from distmark.spec.job import parse_job

TOLERANCE = 1e-8


@dataclass(frozen=True)
class SelfTest:
    difference: float
    """The largest in estimates and sums, relative to their size; infinite if other draws failed."""
    speed_ratio: float
    """One core's time for the draws over the device's."""

    @property
    def agrees(self) -> bool:
        return self.difference <= TOLERANCE


def self_test(device: str, firms: int = 5000, draws: int = 256) -> SelfTest:
    economy = simulate("baseline", firms=firms, industries=1)
    job = parse_job(economy.job)
    with tempfile.TemporaryDirectory(prefix="distmark-") as scratch:
        shards = write_shards(job, UPath(scratch), frame=economy.frame)
        cell = plan_cells(job, shards)[0]
        work = CellWork(Task(job, shards.folder, cell.industry, cell.key))
    batches = []
    for like in map(device_array, ("cpu", device)):
        work.run(range(1, 3), like)  # Compilation is not timed.
        batches.append(work.run(range(1, draws + 1), like))
    return SelfTest(difference(*batches), batches[0].seconds / batches[1].seconds)


def difference(expected: Batch, found: Batch) -> float:
    ok = expected.ok
    if not ok.any() or not np.array_equal(ok, found.ok):
        return np.inf
    gaps = [
        np.abs(ours[ok] - theirs[ok]) / np.maximum(np.abs(ours[ok]).max(axis=0), 1.0)
        for ours, theirs in ((expected.estimates, found.estimates), (expected.sums, found.sums))
    ]
    return float(np.max([gap.max() for gap in gaps]))

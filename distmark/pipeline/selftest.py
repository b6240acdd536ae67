"""Whether a device computes what NumPy does, and how fast, on a small simulated job."""

import pickle
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from upath import UPath

from distmark.panel.shard.shards import write_shards
from distmark.pipeline.target import Target
from distmark.pipeline.work import SavedWork
from distmark.results.batch import Batch
from distmark.results.checkpoints import load_draws
from distmark.simulate import simulate
from distmark.spec.job import parse_job
from distmark.storage import scratch_folder

TOLERANCE = 1e-8


@dataclass(frozen=True)
class SelfTest:
    difference: float
    """The largest in estimates and sums, relative to their size; infinite if other draws failed."""
    set_up_seconds: float
    """Reading the cell, its point estimate and its firm rows, which always take a core."""
    core_seconds: float
    """The task that makes the draws, on one core."""
    device_seconds: float
    """The same task on the device, from receiving the cell to saving the draws."""

    @property
    def agrees(self) -> bool:
        return self.difference <= TOLERANCE

    @property
    def draws_ratio(self) -> float:
        return self.core_seconds / self.device_seconds

    @property
    def cell_ratio(self) -> float:
        """The gain on the whole cell."""
        set_up = self.set_up_seconds
        return (set_up + self.core_seconds) / (set_up + self.device_seconds)


def self_test(device: str, firms: int = 5000, draws: int = 1000) -> SelfTest:
    economy = simulate("baseline", firms=firms, industries=1)
    job = parse_job(economy.job | {"bootstrap": {"draws": draws}})
    with scratch_folder() as scratch:
        shards = write_shards(job, UPath(scratch / "shards"), frame=economy.frame)

        def work_in(name: str) -> SavedWork:
            out = UPath(scratch / name)
            return next(Target(job, out, shards, out).estimating({}))

        warm, on_core, on_device = map(work_in, ("warm", "core", "device"))
        state = warm.prepare()
        warm.settle(state)
        for each in ("cpu", device):  # Compilation is not timed.
            warm.compute(state, range(1, 3) if each == "cpu" else range(3, 6), each)

        began, state = time.perf_counter(), on_core.prepare()
        on_core.settle(state)
        set_up, parcel = time.perf_counter() - began, pickle.dumps(state)
        on_device.settle(state)
        wanted = range(1, draws + 1)
        seconds = (
            _timed(lambda: on_core.compute(state, wanted, "cpu")),
            _timed(lambda: on_device.compute(pickle.loads(parcel), wanted, device)),
        )
        cells = (*on_core.cells, *on_device.cells)
        batches = (load_draws(cell.sums, cell.task.cell, draws) for cell in cells)
        return SelfTest(difference(*batches), set_up, *seconds)


def _timed(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def difference(expected: Batch, found: Batch) -> float:
    ok = expected.ok
    if not ok.any() or not np.array_equal(ok, found.ok):
        return np.inf
    gaps = [
        np.abs(ours[ok] - theirs[ok]) / np.maximum(np.abs(ours[ok]).max(axis=0), 1.0)
        for ours, theirs in ((expected.estimates, found.estimates), (expected.sums, found.sums))
    ]
    return float(np.max([gap.max() for gap in gaps]))

"""The share of a GPU task that stays on its host: python -m benchmarks.gpu_share

No GPU is needed. A task runs as a GPU's would, from unpickling the cell to saving the draws, on
array-api-strict's second device, to and from which nothing passes unnoticed. A sampler counts as
the host's all CPU time outside that library, and the copies between host and device. That time is
set against the same task's on NumPy, on one core.
"""

import argparse
import os
import pickle
import signal
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FrameType
from unittest.mock import patch

import array_api_strict
from threadpoolctl import threadpool_limits
from upath import UPath

from distmark.kernels import device
from distmark.kernels.compiled import SWITCH
from distmark.panel.shard.shards import write_shards
from distmark.pipeline import task, work
from distmark.pipeline.target import Target
from distmark.simulate import simulate
from distmark.spec.job import parse_job
from distmark.storage import scratch_folder

MODELS = {"acf": {}, "cubic Markov": {"markov_degree": 3}}
GPU_BYTES = 2**30
"""Of work arrays, as on a GPU with 8 GB."""


def host_seconds(call: Callable[[], object]) -> Counter[str]:
    """By the innermost function of distmark's on the stack."""
    spent: Counter[str] = Counter()
    last = time.process_time()

    def sample(_: int, frame: FrameType | None) -> None:
        nonlocal last
        on_device, where = False, "unpickling"
        while frame:
            code, frame = frame.f_code, frame.f_back
            on_device |= "array_api_strict" in code.co_filename
            if f"{os.sep}distmark{os.sep}" in code.co_filename:
                where = f"{Path(code.co_filename).stem}.{code.co_name}"
                break
        if not on_device or where in ("device.to_device", "device.to_host"):
            spent[where] += time.process_time() - last
        last = time.process_time()

    signal.signal(signal.SIGPROF, sample)
    signal.setitimer(signal.ITIMER_PROF, 0.001, 0.001)
    try:
        call()
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return spent


def measure(model: dict, firms: int, draws: int, scratch: Path) -> Iterator[str]:
    economy = simulate("baseline", firms=firms, years=10, industries=1)
    models = {"m": economy.job["models"]["acf"] | model}
    job = parse_job(economy.job | {"models": models, "bootstrap": {"draws": draws}})
    shards = write_shards(job, UPath(scratch / "shards"), frame=economy.frame)

    def work_in(name: str) -> work.SavedWork:
        return next(
            Target(job, UPath(scratch / name), shards, UPath(scratch / name)).estimating({})
        )

    began, first = time.process_time(), work_in("set-up")
    first.settle(state := first.prepare())
    parcel, set_up = pickle.dumps(state), time.process_time() - began

    def gpu_task(name: str, count: int = draws) -> Callable[[], None]:
        each = work_in(name)
        return lambda: each.compute(pickle.loads(parcel), range(1, count + 1), "cpu")

    began = time.process_time()
    gpu_task("numpy")()
    on_numpy = time.process_time() - began
    like = array_api_strict.zeros(1, device=array_api_strict.Device("device1"))
    with (
        patch.object(work, "device_array", lambda _: like),
        patch.multiple(device, HOST_MEMORY=GPU_BYTES, HOST_TILE=GPU_BYTES // 64),
        patch.dict(task.MOST_DRAWS, {False: task.MOST_DRAWS[True]}),
    ):
        gpu_task("warm", 2)()
        spent = host_seconds(gpu_task("device"))
    yield f"{len(economy.frame):,} rows, {draws:,} draws; set-up on a CPU {set_up:.2f} s"
    yield f"task on NumPy {on_numpy:.2f} s, of which on the host {spent.total() / on_numpy:.1%}"
    yield ", ".join(f"{name} {seconds:.3f} s" for name, seconds in spent.most_common(4))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--firms", type=int, default=5000)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--model", choices=MODELS, action="append")
    options = parser.parse_args()
    os.environ[SWITCH] = "never"  # NumPy itself, not the compiled kernels.
    for name in options.model or MODELS:
        with threadpool_limits(1), scratch_folder() as scratch:
            lines = measure(MODELS[name], options.firms, options.draws, scratch)
            print(name, *lines, sep="\n  ", flush=True)


if __name__ == "__main__":
    main()

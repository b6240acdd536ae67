"""The Python entry points."""

import os
import weakref
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from upath import UPath

from distmark.api.engines import run_job
from distmark.api.results import Results
from distmark.api.terminal.progress import progress_bar
from distmark.errors import JobError, NothingEstimated
from distmark.panel.read.frames import frame_rows
from distmark.pipeline.settings import Settings
from distmark.spec.file import load_job
from distmark.spec.job import Job, parse_job
from distmark.spec.keywords import with_keywords
from distmark.storage import scratch_folder

__all__ = ["Results", "estimate", "load", "run"]

PathLike = str | os.PathLike[str]
JobLike = PathLike | Mapping[str, Any] | Job


def run(
    job: JobLike,
    out: PathLike | None = None,
    *,
    engine: str = "auto",
    address: str | None = None,
    device: str = "auto",
    workers: int | None = None,
    force: bool = False,
) -> Results:
    """Run a job, given as a TOML file or as the same tables in a dict.

    Results go to the folder `out`; a second run into it does only what is missing. Without `out`
    they go to a private temporary folder, which lasts as long as the returned object.
    `engine` is "auto", "inline" or "ray"; `address` names a running Ray cluster; `device` is
    "auto", "cpu" or "gpu"; `workers` caps the cores used on this machine. `force` gives up
    files in `out` that were edited since the last run.
    """
    return _run(_as_job(job), out, Settings(engine, address, device, workers), force)


def estimate(
    frame: Any,
    job: JobLike | None = None,
    *,
    out: PathLike | None = None,
    engine: str = "auto",
    address: str | None = None,
    device: str = "auto",
    workers: int | None = None,
    force: bool = False,
    **settings: Any,
) -> Results:
    """Estimate markups on a data frame of pandas, Polars, Arrow, Dask or DuckDB, lazy or not.

    `settings` are the job file's keys, without their sections:

        estimate(frame, firm="id", year="year", revenue="sales", method="acf", output="real_sales",
                 flexible=["m"], fixed=["k"], spending={"m": "m_cost"}, width=5, draws=250)

    A section's name takes it whole, as in `models={"a": {...}, "b": {...}}`; a model's key then
    applies to each. `job` gives a job to start from. The other arguments are those of `run`.
    """
    frame_rows(frame)  # Refuses what is no frame, before the job is blamed.
    if job is not None and not isinstance(job, Mapping):
        job = _as_job(job).model_dump(mode="json", exclude_unset=True)
    parsed = parse_job(with_keywords(job or {}, settings))
    return _run(parsed, out, Settings(engine, address, device, workers), force, frame)


def load(folder: PathLike) -> Results:
    """Open a result folder."""
    return Results(folder)


def _as_job(job: JobLike) -> Job:
    if isinstance(job, Job):
        return job
    if isinstance(job, Mapping):
        return parse_job(job)
    if isinstance(job, str | os.PathLike):
        return load_job(job)
    raise JobError(
        f"A job is a TOML file's path or a dict, not a {type(job).__name__}. "
        "For a DataFrame, call distmark.estimate."
    )


def _run(
    job: Job, out: PathLike | None, settings: Settings, force: bool, frame: Any = None
) -> Results:
    scratch = ExitStack()
    if out is None:
        if settings.address:
            raise JobError("A cluster needs a result folder that its nodes can see. Give out.")
        out = scratch.enter_context(scratch_folder())
    folder = UPath(out)
    try:
        with progress_bar() as progress:
            run_job(job, folder, frame=frame, progress=progress, force=force, **vars(settings))
    except NothingEstimated as error:
        error.results = _opened(folder, scratch)
        raise
    except BaseException:
        scratch.close()
        raise
    return _opened(folder, scratch)


def _opened(folder: UPath, scratch: ExitStack) -> Results:
    results = Results(folder)
    weakref.finalize(results, scratch.close)
    return results

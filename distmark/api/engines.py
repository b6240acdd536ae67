"""Where the pipeline meets Ray, which it does not know itself."""

from contextlib import AbstractContextManager
from typing import Any

from upath import UPath

from distmark.pipeline.engine import Engine
from distmark.pipeline.run import Progress, complete_job
from distmark.pipeline.settings import Settings
from distmark.spec.job import Job


def run_job(
    job: Job,
    out: UPath,
    *,
    frame: Any = None,
    progress: Progress | None = None,
    force: bool = False,
    **where: Any,
) -> None:
    """Complete `job` in the folder `out`. `where` are the fields of `Settings`."""
    settings = Settings(**where)

    def cluster() -> AbstractContextManager[Engine]:
        from distmark.cluster.connect import ray_engine

        return ray_engine(settings)

    complete_job(job, out, settings, cluster, frame, progress, force)

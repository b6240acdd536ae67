"""Reading a job file."""

import os
import tomllib
from pathlib import Path

from distmark.errors import JobError
from distmark.spec.job import Job, parse_job


def load_job(path: str | os.PathLike[str]) -> Job:
    """Read a job file. Paths in it are relative to its folder, and come back absolute."""
    file = Path(path)
    try:
        tables = tomllib.loads(file.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise JobError(f"Cannot read the job file {file}: {error}") from None
    job = parse_job(tables, str(file))
    if job.panel.path is None or "://" in job.panel.path:
        return job
    panel = job.panel.model_copy(update={"path": str(file.resolve().parent / job.panel.path)})
    return job.model_copy(update={"panel": panel})

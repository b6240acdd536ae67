"""Commands that take a job file."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from distmark.cli.options import Device, DeviceOption, Engine, EngineOption, ForceOption, JobFile


@contextmanager
def _lasting_objects() -> Iterator[None]:
    """Spare the collector from searching what imports create: a tenth of a small job's time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
    atexit.register(gc.freeze)


def run(
    job: JobFile,
    out: Annotated[str, typer.Option(metavar="DIR", help="The result folder; a rerun resumes.")],
    engine: EngineOption = Engine.auto,
    address: Annotated[str | None, typer.Option(help="Of a running Ray cluster.")] = None,
    device: DeviceOption = Device.auto,
    workers: Annotated[int | None, typer.Option(help="Cores to use here; by default all.")] = None,
    force: ForceOption = False,
) -> None:
    """Estimate markups, with intervals and aggregates."""
    with _lasting_objects():
        from distmark import api

    results = api.run(
        job,
        out,
        engine=engine.value,
        address=address,
        device=device.value,
        workers=workers,
        force=force,
    )
    print(results.summary())


def check(job: JobFile) -> None:
    """Read the data and say what would run and what would be dropped. Estimates nothing."""
    from distmark.api.check import check_job
    from distmark.spec.file import load_job

    print(check_job(load_job(job)))


def shard(
    job: JobFile,
    out: Annotated[str, typer.Option(metavar="DIR", help="The folder for the shards.")],
    force: ForceOption = False,
) -> None:
    """Prepare the panel once, as Parquet shards that a job can name as its path."""
    from upath import UPath

    from distmark.api.terminal.preview import sample
    from distmark.api.terminal.progress import progress_bar
    from distmark.panel.shard.shards import write_shards
    from distmark.spec.file import load_job

    with progress_bar() as progress:
        shards = write_shards(load_job(job), UPath(out), progress=progress, force=force)
    print(sample(shards))
    print(f"The shards are in {shards.folder}.")

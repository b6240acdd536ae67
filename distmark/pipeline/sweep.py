"""A sweep's place in a result folder: a whole result for each specification, and tables on all."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from upath import UPath

from distmark.aggregate.sweep import write_sweep_tables
from distmark.errors import DataError, JobError
from distmark.panel.shard.shards import Shards
from distmark.pipeline.keys import fit_keys
from distmark.pipeline.plan import forecast
from distmark.pipeline.sharding import ShardStore
from distmark.results import custody
from distmark.results.folder import find_manifest
from distmark.results.schemas import SWEEP_TABLES
from distmark.spec.job import Job
from distmark.spec.sweep import Specification
from distmark.storage import names_in, remove

SPECIFICATIONS = "specifications"
SUMMING_SHARE = 0.5
"""Roughly what a model costs when its estimates are saved, and only its sums are made again."""


def folder_of(specification: Specification) -> str:
    """Relative to the result folder. Any file system takes it, and added values keep it."""
    readable = re.sub(r"[^A-Za-z0-9]+", "-", specification.name)[:60].strip("-")
    exact = hashlib.sha256(specification.name.encode()).hexdigest()[:8]
    return f"{SPECIFICATIONS}/{readable or 'specification'}-{exact}"


def shards_of(specification: Specification, store: ShardStore) -> Shards:
    try:
        return store.shards_for(specification.job)
    except (DataError, JobError) as error:
        raise type(error)(f"The sweep's {specification.name} cannot run. {error}") from None


@dataclass(frozen=True)
class SweepForecast:
    specifications: int
    shardings: int
    estimations: int
    """Of a model on all its cells, beyond those of the job as written."""
    core_seconds: float
    """Beyond those of the job as written. Sharding and aggregation come on top."""


def forecast_sweep(job: Job, swept: Sequence[Specification], store: ShardStore) -> SweepForecast:
    """Shards every specification's data, so that one which cannot run is named now."""
    shards = store.shards_for(job)
    folders, own = {shards.folder}, set(fit_keys(job, shards).values())
    estimated, seconds = set(own), 0.0
    for each in swept:
        shards = shards_of(each, store)
        folders.add(shards.folder)
        for model, key in fit_keys(each.job, shards).items():
            alone = each.job.model_copy(update={"models": {model: each.job.models[model]}})
            cost = forecast(alone, shards).core_seconds
            seconds += cost * (SUMMING_SHARE if key in estimated else 1)
            estimated.add(key)
    return SweepForecast(len(swept), len(folders), len(estimated - own), seconds)


def _present(out: UPath) -> list[str]:
    folders = (f"{SPECIFICATIONS}/{name}" for name in names_in(out / SPECIFICATIONS))
    return [folder for folder in folders if find_manifest(out / folder)]


def check_folders(out: UPath, swept: Sequence[Specification], force: bool) -> None:
    """Raise if replacing or removing an earlier specification would cost the user a file."""
    jobs = {folder_of(each): each.job for each in swept}
    for folder in _present(out):
        custody.check(out / folder, jobs.get(folder), force)


def remove_others(out: UPath, swept: Sequence[Specification], force: bool) -> None:
    """Remove the specifications that the job no longer has, and the tables that named them."""
    for folder in set(_present(out)) - {folder_of(each) for each in swept}:
        custody.discard(out / folder, force)
    for name in () if swept else SWEEP_TABLES:
        remove(out / f"{name}.parquet")


def summarise(out: UPath, swept: Sequence[Specification], warnings: list[str]) -> dict[str, Any]:
    """Write the sweep's tables, and add to `warnings`. Returns the manifest's account of it."""
    if not swept:
        return {}
    warnings += write_sweep_tables(out, [(each, out / folder_of(each)) for each in swept])
    return {SPECIFICATIONS: {each.name: folder_of(each) for each in swept}}

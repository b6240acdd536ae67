"""The hashes under which each stage saves its results: of all that they depend on, and no more.

Defaults are left out, so that a release which adds a setting keeps the earlier draws. The number of
draws is left out too, except after pooling, whose weights depend on it.
"""

from typing import Any

from distmark.panel.shard.shards import Shards
from distmark.panel.shard.stamp import digest
from distmark.pipeline.pool import industry_groups
from distmark.results.checkpoints import FITS
from distmark.spec.job import Job
from distmark.spec.prepare import MARKUP
from distmark.version import REVISION

_IRRELEVANT: dict[str, Any] = {
    "models": True,
    "disclosure": True,
    "pooling": True,
    "sweep": True,
    "panel": {"path": True, "join": {"__all__": {"path"}}},
    "bootstrap": {"draws", "draws_per_task", "level"},
}


def fit_keys(job: Job, shards: Shards) -> dict[str, str]:
    """For each model, where under `checkpoints` its cells' own estimates go."""
    later = {"aggregates": True, "prepare": {"trim": {MARKUP}, "winsorize": {MARKUP}}}
    keys = _keys(job, shards, _IRRELEVANT | later, [])
    return {model: f"{FITS}/{key}" for model, key in keys.items()}


def sum_keys(job: Job, shards: Shards) -> dict[str, str]:
    """For each model, where the estimates and sums go that the tables are made of."""
    pooling = [job.bootstrap.draws, industry_groups(job.pooling, shards)] if job.pooling else []
    return _keys(job, shards, _IRRELEVANT, pooling)


def _keys(job: Job, shards: Shards, left_out: dict[str, Any], more: list[Any]) -> dict[str, str]:
    given = job.model_dump(mode="json", exclude_defaults=True, exclude=left_out)
    given["prepare"] = {key: v for key, v in given.get("prepare", {}).items() if v != {}}
    shared = [REVISION, shards.fingerprint, {name: keys for name, keys in given.items() if keys}]
    return {
        name: digest([*shared, name, model.method, model.changed_settings(), *more])[:20]
        for name, model in job.models.items()
    }

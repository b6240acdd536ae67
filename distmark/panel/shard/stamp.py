"""Whether existing shards can serve a job."""

import hashlib
import json
from dataclasses import replace
from typing import Any

from distmark.errors import DataError
from distmark.panel.prepare.needs import group_columns, shard_columns
from distmark.panel.read.files import File, list_files, resolve
from distmark.panel.read.table import explaining
from distmark.panel.shard import layout
from distmark.panel.shard.layout import Shards
from distmark.spec.job import Job
from distmark.spec.prepare import MARKUP
from distmark.storage import is_local
from distmark.version import REVISION

HASHED_BYTES = 64 << 20
"""Local inputs up to this size are known by their content; others by size and time of change."""

READER = 2
"""Raise it when some file is read differently. A resumed run then shards again, and keeps its draws
if the rows come out the same."""

_ROLES = ("firm", "year", "industry", "revenue", "weight")
_TIME = {"step": 1, "period": None, "quarter": None}
"""With the values under which earlier releases wrote their shards."""


def source_stamp(job: Job) -> str:
    """A hash of the input files and of every setting that shapes the shards."""
    source = resolve(job.panel.path, "panel")
    if layout.is_shard_folder(source):
        return adopt(layout.open_shards(source), job).stamp
    paths: dict[str, Any] = {"path": True, "join": {"__all__": {"path"}}}
    reading = job.panel.model_dump(exclude=paths, exclude_defaults=True)
    facts: list[Any] = [REVISION, READER, reading, settings_of(job)]
    sections = [(job.panel, "panel"), *((spec, "panel.join") for spec in job.panel.join)]
    for spec, section in (*sections, *((spec, "prepare") for spec in job.prepare.side_files)):
        files = list_files(spec.path, section)
        small = sum(file.size for file in files) <= HASHED_BYTES
        facts.append([(file.below, _version(file, small)) for file in files])
    return digest(facts)


def digest(facts: Any) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


def settings_of(job: Job) -> dict[str, Any]:
    """What the shards' rows, columns and counts depend on, apart from the files; plain JSON."""
    groups = {"groups": list(group_columns(job))} if group_columns(job) else {}
    return groups | {
        "panel": {role: getattr(job.panel, role) for role in _ROLES}
        | {"logs": sorted(job.panel.logs)}
        | job.panel.model_dump(include=set(_TIME), exclude_defaults=True),
        "prepare": _prepare_settings(job),
        "columns": {name: kind.value for name, kind in shard_columns(job).items()},
        "samples": {
            name: [
                *map(sorted, (model.log_columns, model.plain_columns, model.spending_columns)),
                [model.needs_revenue, model.needs_spending],
            ]
            for name, model in job.models.items()
        },
    }


def adopt(shards: Shards, job: Job) -> Shards:
    """Shards made earlier, described for this job's models; or an error that says what differs."""
    theirs, ours = shards.settings, settings_of(job)

    def refusal(difference: str) -> DataError:
        return DataError(
            f"The shards in {shards.folder} were made for another job: {difference}. "
            "Shard the original files again with this job."
        )

    for role, value in (_TIME | ours["panel"]).items():
        if value != (earlier := (_TIME | theirs["panel"])[role]):
            raise refusal(f"panel.{role} was {earlier!r}, and is now {value!r}")
    for name in group_columns(job):
        if name not in shards.groups:
            raise refusal(f"they do not hold the pooling level {name!r}")
    if ours["prepare"] and ours["prepare"] != theirs["prepare"]:
        raise refusal("[prepare] differs")
    for name, kind in ours["columns"].items():
        if theirs["columns"].get(name) not in {kind, "number" if kind == "either" else kind}:
            raise refusal(f"they do not hold the column {name!r} as this job needs it")
    twins = {}
    for name, sample in ours["samples"].items():
        twins[name] = next((old for old, its in theirs["samples"].items() if its == sample), None)
        if twins[name] is None:
            raise refusal(f"none of its models used the same columns as {name}")
    common = [line for line in shards.ledger if line["model"] is None]
    own = [
        line | {"model": name}
        for name, old in twins.items()
        for line in shards.ledger
        if line["model"] == old
    ]
    industries = tuple(
        replace(industry, usable={name: industry.usable[str(old)] for name, old in twins.items()})
        for industry in shards.industries
    )
    stamp = digest([shards.stamp, twins])
    return replace(shards, stamp=stamp, industries=industries, ledger=common + own)


def _version(file: File, by_content: bool) -> str:
    with explaining(file.name):
        if not is_local(file.path):
            facts = file.path.fs.info(file.path.path)
            marks = ("ETag", "etag", "md5Hash", "LastModified", "mtime", "updated", "created")
            return str([file.size, *(facts.get(mark) for mark in marks)])
        if by_content:
            return hashlib.sha256(file.path.read_bytes()).hexdigest()
        status = file.path.stat()
        return str([file.path.path, file.size, status.st_mtime, status.st_ctime])


def _prepare_settings(job: Job) -> dict[str, Any]:
    """Without what acts after estimation, and without paths, which differ between machines."""
    left_out: dict[str, Any] = {
        "min_firms": True,
        "trim": {MARKUP},
        "winsorize": {MARKUP},
        "codes": {"__all__": {"concordance": {"path"}}},
        "deflators": {"__all__": {"path"}},
        "price_index": {"__all__": {"path"}},
    }
    if not job.prepare.tail_columns:
        left_out["trim_by"] = True
    given = job.prepare.model_dump(mode="json", exclude=left_out, exclude_defaults=True)
    return {key: value for key, value in given.items() if value != {}}

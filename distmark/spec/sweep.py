"""The `[sweep]` section: every combination of its values, each as a job of its own."""

import copy
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from distmark.errors import JobError
from distmark.spec.base import suggestion
from distmark.spec.job import Job, parse_job
from distmark.spec.methods import SPECS

MAX_SPECIFICATIONS = 128
LEFT_OUT = "none"
"""TOML has no null, so this value leaves a key out. So does false, where the key is no switch."""
_UNSWEPT = ("sweep", "disclosure")


@dataclass(frozen=True)
class Specification:
    name: str
    values: dict[str, Any]
    """By swept key."""
    job: Job


def specifications(job: Job) -> list[Specification]:
    """Every combination, the last key changing fastest. An invalid one is named in a `JobError`."""
    if not job.sweep:
        return []
    count = math.prod(map(len, job.sweep.values()))
    if count > MAX_SPECIFICATIONS:
        raise JobError(
            f"[sweep] has {count:,} combinations, and the limit is {MAX_SPECIFICATIONS}. "
            "List fewer keys or values, or split the sweep into several jobs."
        )
    written = job.model_dump(mode="json", exclude_unset=True, exclude={"sweep"})
    short, found = _short_keys(list(job.sweep)), []
    for combination in product(*job.sweep.values()):
        values = dict(zip(job.sweep, combination, strict=True))
        name = ",".join(f"{short[key]}={label(value)}" for key, value in values.items())
        tables = copy.deepcopy(written)
        # A section goes in before the keys inside it.
        for key in sorted(values, key=lambda key: key.count(".")):
            for path in _paths(tables, key):
                _put(tables, path, copy.deepcopy(values[key]), key)
        found.append(Specification(name, values, parse_job(tables, f"The sweep's {name}")))
    return found


def label(value: Any) -> str:
    """A value as a specification's name shows it."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _short_keys(keys: Sequence[str]) -> dict[str, str]:
    """Each key's last word, or the whole key where another ends alike."""
    ends = [key.rpartition(".")[2] for key in keys]
    return {key: end if ends.count(end) == 1 else key for key, end in zip(keys, ends, strict=True)}


def _paths(tables: Mapping[str, Any], key: str) -> Iterator[list[str]]:
    """The places that a swept key names. `models.*.KEY` names one in each model."""
    section, _, rest = key.partition(".")
    sections = [name for name in Job.model_fields if name not in _UNSWEPT]
    if section not in sections:
        raise JobError(
            f"[sweep] cannot vary {key!r}. A key starts with its section, as in "
            f'"windows.width" or "models.NAME.form". {suggestion(section, sections)}'
        )
    if section != "models" or not rest:
        yield key.split(".")
        return
    models = list(tables["models"])
    own = [name for name in models if f"{rest}.".startswith(f"{name}.")]
    if rest.startswith("*."):
        yield from (["models", name, *rest.split(".")[1:]] for name in models)
    elif own:
        name = max(own, key=len)
        yield ["models", name, *rest[len(name) :].split(".")[1:]]
    else:
        raise JobError(
            f"[sweep] varies {key!r}, but the job has no such model. "
            + suggestion(rest.partition(".")[0], models)
        )


def _put(tables: dict[str, Any], path: Sequence[str], value: Any, key: str) -> None:
    leaves_out = (
        value is None or value == LEFT_OUT or (value is False and not _is_switch(tables, path))
    )
    if value is True and len(path) == 1:  # The section as the job has it, or with its defaults.
        value = tables.get(path[0]) or {}
    table: Any = tables
    try:
        for step in path[:-1]:
            if isinstance(table, dict) and table.get(step) is None:
                if leaves_out:
                    return
                table[step] = {}
            table = table[int(step) if isinstance(table, list) else step]
        if leaves_out:
            table.pop(path[-1], None)
        else:
            table[int(path[-1]) if isinstance(table, list) else path[-1]] = value
    except (AttributeError, IndexError, TypeError, ValueError):
        raise JobError(
            f"[sweep] varies {key!r}, which is no place in this job. "
            "Give each step's name, or a position from 0 within a list."
        ) from None
    if leaves_out and list(path) in (["windows", "width"], ["pooling", "levels"]):
        del tables[path[0]]


def _is_switch(tables: Mapping[str, Any], path: Sequence[str]) -> bool:
    """Whether the key at `path` takes false as a value."""
    if path[0] == "models" and len(path) == 3:
        fields = (spec.model_fields.get(path[2]) for spec in SPECS.values())
        return any(field and "bool" in str(field.annotation) for field in fields)
    try:
        value: Any = parse_job(tables).model_dump(mode="json")
        for step in path:
            value = value[int(step) if isinstance(value, list) else step]
    except (JobError, LookupError, TypeError, ValueError):
        return False
    return isinstance(value, bool)

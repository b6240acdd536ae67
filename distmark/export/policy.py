"""The policy of an export: the run's `[disclosure]`, with any later changes laid over it."""

import os
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from distmark.errors import JobError
from distmark.spec.base import explain
from distmark.spec.disclosure import DisclosureSpec
from distmark.spec.file import read_tables
from distmark.spec.job import Job

PolicyLike = str | os.PathLike[str] | Mapping[str, Any] | None


def choose_policy(job: Job, given: PolicyLike) -> DisclosureSpec:
    """`given` is a TOML file with a `[disclosure]` section, or that section's keys."""
    changes, origin = given or {}, "The policy"
    if not isinstance(changes, Mapping):
        origin, section = f"[disclosure] in {given}", read_tables(changes).get("disclosure")
        if not isinstance(section, dict):
            raise JobError(f"{given} has no [disclosure] section. Put the policy's keys under one.")
        changes = section
    try:
        policy = DisclosureSpec.model_validate({**job.disclosure.model_dump(), **changes})
    except ValidationError as error:
        raise JobError(f"{origin} is wrong. {explain(error)}") from None
    if policy.enterprise and policy.enterprise not in job.carried_columns:
        raise JobError(
            f"The results do not hold the enterprise column {policy.enterprise!r}. Name it under "
            "[disclosure] in the job, and run the job again."
        )
    return policy

"""The sizes past which a job is refused at once, rather than left to run out of memory."""

import math
from collections.abc import Mapping

from distmark.errors import DataError, JobError
from distmark.spec.job import Job

MAX_COLUMNS = 500
MAX_TERMS = 1_000
MAX_LEVELS = 1_000
MAX_INDUSTRIES = 10_000


def check_job(job: Job, columns: int) -> None:
    """`columns` counts those that the job reads."""
    if columns > MAX_COLUMNS:
        raise JobError(
            f"The job uses {columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Give dummies as one text column, or divide the models among several jobs."
        )
    for name, model in job.models.items():
        degree = getattr(model, "degree", 1)
        variables = len({*model.inputs, *getattr(model, "proxy", ())})
        if (terms := math.comb(variables + degree, degree)) > MAX_TERMS:
            raise JobError(
                f"models.{name}: a polynomial of degree {degree} in {variables} variables has "
                f"{terms:,} terms, and the limit is {MAX_TERMS:,}. Lower degree, or use fewer "
                "inputs and proxies."
            )


def check_industries(count: int, job: Job) -> None:
    if count > MAX_INDUSTRIES:
        raise DataError(
            f"Column {job.panel.industry!r} names more than {MAX_INDUSTRIES:,} industries, which "
            "is the limit. Check that it is the right column, or shorten it under [prepare.codes]."
        )


def check_levels(levels: Mapping[tuple[str, str], set[str]]) -> None:
    """`levels` holds the values of each text control, by column and industry."""
    for (column, industry), values in levels.items():
        if len(values) > MAX_LEVELS:
            raise DataError(
                f"The text column {column!r} would make more than {MAX_LEVELS:,} dummies in "
                f"industry {industry}, which is the limit. Group its values under "
                "[prepare.codes], or store it as numbers if that is what it holds."
            )

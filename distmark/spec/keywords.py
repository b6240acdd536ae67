"""A job from the keyword arguments of `distmark.estimate`."""

from collections.abc import Mapping
from typing import Any

from distmark.errors import JobError
from distmark.spec.base import suggestion
from distmark.spec.job import BootstrapSpec, Job, WindowsSpec
from distmark.spec.methods import SPECS
from distmark.spec.panel import PanelSpec

DEFAULT_MODEL = "baseline"


def with_keywords(tables: Mapping[str, Any], keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Put each keyword into the section that has such a key. A section's name gives it whole."""
    homes = {key: "models" for spec in SPECS.values() for key in spec.model_fields}
    homes |= dict.fromkeys(PanelSpec.model_fields, "panel")
    homes |= dict.fromkeys(WindowsSpec.model_fields, "windows")
    homes |= dict.fromkeys(BootstrapSpec.model_fields, "bootstrap")
    job = {**tables, **{key: keywords[key] for key in Job.model_fields if key in keywords}}
    for key, value in keywords.items():
        if key in Job.model_fields or value is None:
            continue
        if key not in homes:
            raise JobError(
                f"Unknown argument {key!r}. {suggestion(key, [*homes, *Job.model_fields])}"
            )
        if homes[key] == "models":
            models = job.get("models") or {DEFAULT_MODEL: {"method": "acf"}}
            job["models"] = {name: {**model, key: value} for name, model in models.items()}
        else:
            job[homes[key]] = {**(job.get(homes[key]) or {}), key: value}
    return job

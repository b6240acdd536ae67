"""Models as version 0.1.0 recorded them."""

from collections.abc import Mapping
from typing import Any

from distmark.spec.methods import SPECS
from distmark.spec.methods.model import RESOLVED


def as_released(table: Mapping[str, Any]) -> dict[str, Any]:
    """A model table from a manifest of version 0.1.0, with the settings that it could not name.

    Today's defaults would otherwise describe its numbers wrongly. A manifest written today names
    every key, so its tables pass unchanged.
    """
    spec = SPECS.get(table.get("method", ""))
    fields = spec.model_fields if spec else {}
    absent = {key: fields[key].default for key in RESOLVED if key in fields and key not in table}
    return {**table, **{key: [] if value == () else value for key, value in absent.items()}}

"""An estimator's parameters as plain arrays and JSON, so that checkpoints need no pickles."""

import dataclasses
import sys
from typing import Any

import numpy as np

from distmark.kernels.device import Array, to_device, to_host
from distmark.results.batch import Packed


def pack(parameters: Any, draws: int) -> Packed | None:
    """None where a part is no tuple, dataclass or array with `draws` first."""
    arrays: list[np.ndarray] = []

    def layout(part: Any) -> Any:
        if part is None or isinstance(part, bool | int | float | str):
            return {"value": part}
        if hasattr(part, "device") and part.ndim and part.shape[0] in (1, draws):
            arrays.append(to_host(part))
            return {"array": len(arrays) - 1}
        if dataclasses.is_dataclass(part):
            items = [getattr(part, field.name) for field in dataclasses.fields(part)]
        elif isinstance(part, tuple | list):
            items = list(part)
        else:
            raise TypeError
        return {"type": _name(type(part)), "items": [layout(item) for item in items]}

    try:
        return Packed(layout(parameters), arrays)
    except TypeError:
        return None


def unpack(packed: Packed, draws: slice, like: Array) -> Any:
    """Some of the draws, on the device of `like`. Raises LookupError for an unknown layout."""

    def part(layout: dict[str, Any]) -> Any:
        if "value" in layout:
            return layout["value"]
        if "array" in layout:
            array = packed.arrays[layout["array"]]
            return to_device(array if len(array) == 1 else array[draws], like)
        kind, items = _type(layout["type"]), [part(item) for item in layout["items"]]
        return kind(items) if kind in (tuple, list) else kind(*items)

    return part(packed.layout)


def _name(kind: type) -> str:
    """With its fields, so that a record which has changed since is not found."""
    record = dataclasses.is_dataclass(kind)
    fields = [f.name for f in dataclasses.fields(kind)] if record else getattr(kind, "_fields", ())
    return " ".join([kind.__module__, kind.__name__, *fields])


def _type(name: str) -> type:
    """Only plain sequences and distmark's own records, whatever a file asks for."""
    module, plain = name.split()[:2]
    kind = vars(sys.modules[module])[plain]
    is_record = dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")
    allowed = kind in (tuple, list) or (module.startswith("distmark.") and is_record)
    if not allowed or _name(kind) != name:
        raise LookupError(name)
    return kind

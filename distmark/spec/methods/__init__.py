"""The settings class of each method."""

from collections.abc import Mapping
from typing import Any

from distmark.spec.base import suggestion
from distmark.spec.methods.classic import (
    BlundellBondSpec,
    CostShareSpec,
    GnrSpec,
    LpSpec,
    OlsSpec,
    OpSpec,
    WooldridgeSpec,
)
from distmark.spec.methods.demirer import DemirerSpec
from distmark.spec.methods.industry import HallSpec, IvSpec, RoegerSpec
from distmark.spec.methods.model import ModelSpec
from distmark.spec.methods.moments import (
    AcfSpec,
    DynamicPanelSpec,
    FgtSpec,
    KletteGrilichesSpec,
    KmtSpec,
)

SPECS: dict[str, type[ModelSpec]] = {
    "acf": AcfSpec,
    "fgt": FgtSpec,
    "kmt": KmtSpec,
    "dynamic-panel": DynamicPanelSpec,
    "klette-griliches": KletteGrilichesSpec,
    "demirer": DemirerSpec,
    "blundell-bond": BlundellBondSpec,
    "op": OpSpec,
    "lp": LpSpec,
    "wooldridge": WooldridgeSpec,
    "gnr": GnrSpec,
    "ols": OlsSpec,
    "cost-share": CostShareSpec,
    "hall": HallSpec,
    "roeger": RoegerSpec,
    "iv": IvSpec,
}


def parse_model(given: Any) -> ModelSpec:
    """Validate one `[models.NAME]` table with its method's class."""
    if isinstance(given, ModelSpec):
        return given
    if not isinstance(given, Mapping):
        raise ValueError("each model is a table of its own, headed like [models.baseline].")
    if "method" not in given:
        raise ValueError(f"method is required. Choose from: {', '.join(SPECS)}.")
    method = str(given["method"])
    if method not in SPECS:
        raise ValueError(f"unknown method {method!r}. {suggestion(method, SPECS)}")
    settings = dict(given)
    for key in sorted(given.keys() - SPECS[method].model_fields.keys()):
        users = [name for name, spec in SPECS.items() if key in spec.model_fields]
        if users and (given[key] is False or given[key] in ([], ())):
            del settings[key]  # Switched off, which is what the method does anyway.
        elif key == "correct_shock" and given[key] is True:
            del settings[key]  # It asks for version 0.1.0's rule, and here no rule applies.
        elif users:
            raise ValueError(
                f"method {method!r} does not use {key!r}. "
                f"Remove it, or take a method that does: {', '.join(users)}."
            )
    return SPECS[method].model_validate(settings)

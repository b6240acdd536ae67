"""Settings of the estimators that other packages offer, and of the baselines."""

from typing import Literal

from distmark.spec.methods.model import ModelSpec


class OpSpec(ModelSpec):
    method: Literal["op"] = "op"


class LpSpec(ModelSpec):
    method: Literal["lp"] = "lp"


class WooldridgeSpec(ModelSpec):
    method: Literal["wooldridge"] = "wooldridge"


class GnrSpec(ModelSpec):
    method: Literal["gnr"] = "gnr"


class BlundellBondSpec(ModelSpec):
    method: Literal["blundell-bond"] = "blundell-bond"


class OlsSpec(ModelSpec):
    method: Literal["ols"] = "ols"


class CostShareSpec(ModelSpec):
    method: Literal["cost-share"] = "cost-share"

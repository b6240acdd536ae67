"""One module for each method, and the registry that names them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distmark.fitting.estimator import Estimator

METHODS = {
    "acf": "acf.Acf",
    "fgt": "fgt.Fgt",
    "kmt": "kmt.Kmt",
    "dynamic-panel": "dynamic_panel.DynamicPanel",
    "klette-griliches": "klette_griliches.KletteGriliches",
    "demirer": "demirer.Demirer",
    "blundell-bond": "blundell_bond.BlundellBond",
    "op": "op.Op",
    "lp": "lp.Lp",
    "wooldridge": "wooldridge.Wooldridge",
    "gnr": "gnr.Gnr",
    "ols": "ols.Ols",
    "cost-share": "cost_share.CostShare",
    "hall": "hall.Hall",
    "roeger": "roeger.Roeger",
    "iv": "iv.Iv",
}


def estimator_class(method: str) -> "type[Estimator[Any]]":
    module, name = METHODS[method].split(".")
    return getattr(import_module(f"{__name__}.{module}"), name)

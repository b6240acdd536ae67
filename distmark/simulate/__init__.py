"""Economies with known markups, for testing estimators. See docs/simulators.md."""

from typing import Any

import pandas as pd
from pydantic import ValidationError

from distmark.errors import JobError
from distmark.simulate.baseline import Baseline
from distmark.simulate.census import Census
from distmark.simulate.demand_shocks import DemandShocks
from distmark.simulate.design import Design, Economy
from distmark.simulate.labour_augmenting import LabourAugmenting
from distmark.simulate.monopolists import Monopolists
from distmark.simulate.oligopoly import Oligopoly
from distmark.simulate.revenue_only import RevenueOnly
from distmark.simulate.trends import Trends
from distmark.spec.base import explain, suggestion

__all__ = ["ECONOMIES", "Design", "Economy", "configure", "simulate"]

ECONOMIES: dict[str, type[Design]] = {
    "baseline": Baseline,
    "monopolists": Monopolists,
    "revenue-only": RevenueOnly,
    "labour-augmenting": LabourAugmenting,
    "oligopoly": Oligopoly,
    "demand-shocks": DemandShocks,
    "trends": Trends,
    "census": Census,
}


def configure(name: str = "baseline", **options: Any) -> Design:
    """Check an economy's options without drawing it. An option given as None keeps its default."""
    if name not in ECONOMIES:
        raise JobError(f"There is no economy {name!r}. {suggestion(name, ECONOMIES)}")
    given = {key: value for key, value in options.items() if value is not None}
    try:
        return ECONOMIES[name].model_validate(given)
    except ValidationError as error:
        raise JobError(f"The economy {name!r} is set up wrongly. {explain(error)}") from None


def simulate(
    name: str = "baseline",
    *,
    firms: int | None = None,
    years: int | None = None,
    industries: int | None = None,
    seed: int = 0,
    entry_exit: bool = False,
    **options: Any,
) -> Economy:
    """Draw a panel of firms x years x industries rows. Each economy has its own default size."""
    sizes = {"firms": firms, "years": years, "industries": industries}
    design = configure(name, **sizes, seed=seed, entry_exit=entry_exit, **options)
    return Economy(pd.concat(design.frames(), ignore_index=True), design.job())

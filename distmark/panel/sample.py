"""The one rule for which rows a model can use."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from distmark.spec.methods.model import ModelSpec
from distmark.spec.panel import PanelSpec

Fault = tuple[str, np.ndarray]
"""A reason, and a mask of the rows to which it applies."""


def log_values(frame: pd.DataFrame, name: str, panel: PanelSpec) -> np.ndarray:
    """A column in logs; NaN where it is missing, or is a level that is not positive."""
    values = frame[name].to_numpy(dtype=np.float64)
    return values if name in panel.logs else np.log(np.where(values > 0, values, np.nan))


def level_values(frame: pd.DataFrame, name: str, panel: PanelSpec) -> np.ndarray:
    """A column in levels; NaN where it is missing, not positive or too large for a float."""
    values = frame[name].to_numpy(dtype=np.float64)
    if name in panel.logs:
        with np.errstate(over="ignore"):
            values = np.exp(values)
    return np.where((values > 0) & (values < np.inf), values, np.nan)


def usable(frame: pd.DataFrame, model: ModelSpec, panel: PanelSpec) -> np.ndarray:
    """A mask of the rows of a shard that hold everything the model needs for its estimates."""
    lost = np.zeros(len(frame), dtype=bool)
    for _, rows in sample_faults(frame, model, panel):
        lost |= rows
    return ~lost


def sample_faults(frame: pd.DataFrame, model: ModelSpec, panel: PanelSpec) -> Iterator[Fault]:
    """Each reason for which a row cannot enter the model's estimation."""
    for name in model.log_columns:
        yield from _log_faults(frame, name, panel)
    for name in model.plain_columns:
        yield f"{name} is missing", frame[name].isna().to_numpy()
    if model.needs_revenue:
        yield _revenue_fault(frame, panel)
    if model.needs_spending:
        for name in model.spending_columns:
            yield from _log_faults(frame, name, panel)


def markup_faults(frame: pd.DataFrame, model: ModelSpec, panel: PanelSpec) -> Iterator[Fault]:
    """Each reason for which a row that enters the estimation gets no markup."""
    if panel.revenue is not None and model.spending_columns:
        yield _revenue_fault(frame, panel)
        for name in model.spending_columns:
            yield from _log_faults(frame, name, panel)


def _log_faults(frame: pd.DataFrame, name: str, panel: PanelSpec) -> Iterator[Fault]:
    values = frame[name].to_numpy()
    yield f"{name} is missing", np.isnan(values)
    if name not in panel.logs:
        yield f"{name} is not positive", values <= 0


def _revenue_fault(frame: pd.DataFrame, panel: PanelSpec) -> Fault:
    return f"{panel.revenue} is missing or not positive", np.isnan(frame["_revenue"].to_numpy())

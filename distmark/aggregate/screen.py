"""The one rule for which firm-years enter the aggregates, and with what markup."""

from dataclasses import dataclass

import numpy as np

from distmark.spec.prepare import PrepareSpec


@dataclass(frozen=True)
class Screen:
    """What trimming and winsorizing make of one industry-year's markups."""

    eligible: np.ndarray
    """(rows,) has a markup and is not trimmed. It counts wherever that markup is positive."""
    bounds: tuple[float, float] | None
    """Markups are clipped to these."""


def screen(markup: np.ndarray, prepare: PrepareSpec) -> Screen:
    """Apply `[prepare]` to the point estimates of one model in one industry and year."""
    eligible = np.isfinite(markup)
    kept = markup[eligible & (markup > 0)]
    bounds = None
    if kept.size and "markup" in prepare.trim:
        low, high = np.quantile(kept, prepare.trim["markup"])
        eligible &= (markup >= low) & (markup <= high)
        kept = markup[eligible]
    if kept.size and "markup" in prepare.winsorize:
        low, high = np.quantile(kept, prepare.winsorize["markup"])
        bounds = (float(low), float(high))
    return Screen(eligible, bounds)

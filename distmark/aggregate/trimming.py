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
    tails = prepare.trim.get("markup") or prepare.winsorize.get("markup")
    if tails is None or not (positive := markup[eligible & (markup > 0)]).size:
        return Screen(eligible, None)
    low, high = np.quantile(positive, tails).tolist()
    if "markup" in prepare.trim:
        return Screen((markup >= low) & (markup <= high), None)
    return Screen(eligible, (low, high))

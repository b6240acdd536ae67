"""Rounding of estimates, counts and shares of sales."""

import numpy as np
import pandas as pd

from distmark.spec.disclosure import DisclosureSpec

ESTIMATES = (
    *("value", "estimate", "se", "lower", "upper", "analytic_se"),
    *("strength", "j_pvalue", "p_value", "r2_within"),
    *("own_estimate", "own_lower", "own_upper", "own_weight"),
)
COUNTS = ("firms", "rows")
SHARES = ("flagged_share", "weak_share", "borrowed_share")

_BANDS = np.array([0, 0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 1])
"""The sales left out of an aggregate may be one firm's, so their share is only given in bands."""


def rounded(frame: pd.DataFrame, policy: DisclosureSpec) -> pd.DataFrame:
    frame = frame.copy()
    for column in frame.columns:
        if column in ESTIMATES:
            frame[column] = significant(frame[column].to_numpy(dtype=float), policy.digits)
        elif column in COUNTS:
            frame[column] = _round_count(frame[column], policy.count_base)
        elif column == "coverage":
            frame[column] = np.round(1 - _band(1 - frame[column].to_numpy()), 2)
        elif column in SHARES:
            frame[column] = _band(frame[column].to_numpy(dtype=float))
        elif pd.api.types.is_float_dtype(frame[column]) and frame[column].notna().any():
            raise AssertionError(f"No rule says how to round the column {column}.")
    return frame


def significant(values: np.ndarray, digits: int) -> np.ndarray:
    """Through text, which gives the float nearest to the short decimal and no trailing noise."""
    return np.array([float(f"{value:.{digits}g}") for value in values.tolist()], dtype=float)


def _round_count(counts: pd.Series, base: int) -> pd.Series:
    """The nearest multiple of `base`, but never zero."""
    return ((counts + base // 2) // base).clip(lower=1) * base


def _band(shares: np.ndarray) -> np.ndarray:
    """The upper end of each share's band."""
    return np.where(np.isnan(shares), np.nan, _BANDS[np.searchsorted(_BANDS[:-1], shares - 1e-9)])

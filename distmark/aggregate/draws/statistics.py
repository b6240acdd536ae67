"""Aggregate markups and their cost, as functions of the additive sums."""

import numpy as np

Sums = dict[str, np.ndarray]
"""(years, 1 + draws) for each `measure*coefficient`. Draw 0 is the point estimate."""
Series = dict[str, np.ndarray]
"""(years, 1 + draws) for each statistic or component."""

HEADLINES = ("harmonic", "sales_weighted", "cost_weighted")
ROUNDING = 1e-12
"""A mean log markup this small is zero, as where a method assumes that all markups are 1."""


def mean(sums: Sums, measure: str, coefficient: str) -> np.ndarray:
    return sums[f"{measure}*{coefficient}"] / sums[f"one*{coefficient}"]


def headlines(sums: Sums) -> Series:
    return {
        "harmonic": 1 / mean(sums, "inverse", "sales"),
        "sales_weighted": mean(sums, "markup", "sales"),
        "cost_weighted": mean(sums, "markup", "cost"),
    }


def statistics(sums: Sums) -> Series:
    mean_log = mean(sums, "log", "weight")
    # Maximum likelihood for a Pareto distribution that starts at 1.
    tail = np.where(mean_log > ROUNDING, 1 / mean_log, np.nan)
    return headlines(sums) | {
        "geometric": np.exp(mean(sums, "log", "sales")),
        "mean": mean(sums, "markup", "weight"),
        "log_sd": _log_sd(sums, "weight"),
        "sales_weighted_log_sd": _log_sd(sums, "sales"),
        "dispersion_loss": 1 - np.exp(-mean_log) / mean(sums, "inverse", "weight"),
        "pareto_tail": tail,
        "pareto_loss": 1 - np.exp(-1 / tail) * (1 + tail) / tail,
        "pareto_labour_share": tail / (1 + tail),
    }


def _log_sd(sums: Sums, coefficient: str) -> np.ndarray:
    variance = mean(sums, "log_squared", coefficient) - mean(sums, "log", coefficient) ** 2
    return np.sqrt(np.maximum(variance, 0))

"""How far the models agree on each firm's markup."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from distmark.aggregate.rows.distribution import percentiles
from distmark.aggregate.run_reader import Section, look_up, stack, take
from distmark.aggregate.tables import Sheets

Pair = tuple[str, str, str | None]
"""Two models and an industry."""
Moments = dict[Pair, np.ndarray]
"""(3, 7) for each: `pair_moments` of levels, ranks and differences. They add up over years."""

_SPREAD_PERCENTS = (10, 50, 90)


@dataclass(frozen=True)
class Aligned:
    """One year's firms that have a markup under some model, grouped by industry."""

    models: list[str]
    keys: np.ndarray
    firms: np.ndarray
    weight: np.ndarray
    markups: np.ndarray
    """(firms, models), NaN where a model gives none."""
    scopes: dict[str | None, slice]
    """Each industry's firms; all of them under None."""


def align(sections: Mapping[str, Sequence[Section]]) -> Aligned:
    """From each model's sections of one year, which list the same industries."""
    parts, scopes, start = [], dict[str | None, slice]({None: slice(None)}), 0
    for industry in zip(*sections.values(), strict=True):
        kept = [section.kept for section in industry]
        seen = stack([{name: rows[name] for name in ("_key", "firm", "weight")} for rows in kept])
        keys, first = np.unique(seen["_key"], return_index=True)
        markups = np.stack([look_up(keys, rows["_key"], rows["used"]) for rows in kept], axis=1)
        parts.append(take(seen, first) | {"markups": markups})
        scopes[industry[0].industry] = slice(start, start + len(keys))
        start += len(keys)
    rows = stack(parts)
    return Aligned(
        list(sections), rows["_key"], rows["firm"], rows["weight"], rows["markups"], scopes
    )


def pair_moments(x: np.ndarray, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The count, then the weighted sums of 1, x, y, xx, yy and xy."""
    wx, wy = weight * x, weight * y
    return np.array([len(x), weight.sum(), wx.sum(), wy.sum(), wx @ x, wy @ y, wx @ y])


def correlation(moments: np.ndarray) -> float:
    """NaN with fewer than three firms, or where either side does not vary."""
    x, y, xx, yy, xy = moments[2:] / moments[1]
    x_variance, y_variance = xx - x * x, yy - y * y
    if moments[0] < 3 or x_variance <= 1e-13 * xx or y_variance <= 1e-13 * yy:
        return np.nan
    return np.clip((xy - x * y) / np.sqrt(x_variance * y_variance), -1, 1)


def _ranks(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Each value's place between 0 and 1 in the weighted distribution; ties share theirs."""
    level = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(level, weight)
    return (np.cumsum(mass) - mass / 2)[level] / weight.sum()


def compare(now: Aligned, before: Aligned | None) -> Moments:
    """The moments of every pair of models in one year."""
    logs = np.log(now.markups)
    growth = np.full_like(logs, np.nan)
    if before is not None:
        growth = logs - np.log(look_up(now.keys, before.keys, before.markups))
    found = {}
    for (i, model), (j, other) in combinations(enumerate(now.models), 2):
        for industry, firms in now.scopes.items():
            x, y, weight = _complete(logs[firms, i], logs[firms, j], now.weight[firms])
            changes = _complete(growth[firms, i], growth[firms, j], now.weight[firms])
            ranks = _ranks(x, weight), _ranks(y, weight), weight
            found[model, other, industry] = np.stack(
                [pair_moments(x, y, weight), pair_moments(*ranks), pair_moments(*changes)]
            )
    return found


def _complete(x: np.ndarray, y: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, ...]:
    both = np.isfinite(x) & np.isfinite(y)
    return x[both], y[both], weight[both]


def add_correlations(sheets: Sheets, moments: Moments, year: int | None) -> None:
    for (model, other, industry), (levels, ranks, differences) in moments.items():
        ratio = np.exp((levels[2] - levels[3]) / levels[1])
        sheets.add(
            "correlations",
            model=model,
            other=other,
            industry=industry,
            year=year,
            statistic=["levels", "ranks", "differences", "ratio"],
            value=[*map(correlation, (levels, ranks, differences)), ratio],
            rows=[levels[0], ranks[0], differences[0], levels[0]],
        )


def firm_spread(now: Aligned) -> dict[str, np.ndarray]:
    """Each firm's markups across the models that give one; `sd` is NaN with fewer than two."""
    models = np.isfinite(now.markups).sum(axis=1)
    mean = np.nansum(now.markups, axis=1) / models
    squares = np.nansum((now.markups - mean[:, None]) ** 2, axis=1)
    return {
        "models": models,
        "mean": mean,
        "sd": np.sqrt(squares / (models - 1)),
        "min": np.fmin.reduce(now.markups, axis=1),
        "max": np.fmax.reduce(now.markups, axis=1),
    }


def add_spread(sheets: Sheets, now: Aligned, sd: np.ndarray, year: int) -> None:
    for industry, firms in now.scopes.items():
        order = np.argsort(sd[firms])[: np.isfinite(sd[firms]).sum()]  # NaN sorts last.
        values, weight = sd[firms][order], now.weight[firms][order]
        if len(values):
            quantiles = percentiles(values, weight, _SPREAD_PERCENTS)
            sheets.add(
                "model_spread",
                industry=industry,
                year=year,
                statistic=["mean", *(f"p{percent}" for percent in _SPREAD_PERCENTS)],
                value=[weight @ values / weight.sum(), *quantiles],
                firms=len(values),
            )

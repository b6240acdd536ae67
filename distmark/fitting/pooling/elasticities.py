"""Pooling one model's mean elasticities over all its cells."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from distmark.fitting.pooling.prediction import hashed_normals, pooled_draws, predict
from distmark.fitting.pooling.variances import Sample, deviation_variances

FEWEST_DRAWS = 10
"""With fewer good draws their spread says too little, and the analytic error stands in."""
FEWEST_SHARE = 0.25
"""A cell whose draws succeed less often than this has no estimate to rely on."""
ADMISSIBLE_ERRORS = 2.0
"""A negative elasticity counts while it lies within so many standard errors of zero."""
TRUSTED_FIRMS = 100
"""With so many firms, a cell's own spread and the one typical of its size count alike."""
WILD = 2.5
"""In robust standard errors from the middle of the draws."""
_NORMAL_RANGE = 2.5631
"""Between the 10th and the 90th percentile of a standard normal."""


@dataclass(frozen=True)
class Own:
    """What one cell says by itself."""

    industry: str
    served: tuple[int, ...]
    firms: int
    draws: np.ndarray
    """(inputs, 1 + draws) mean elasticities; NaN in a failed draw, and without an estimate."""
    analytic_se: np.ndarray
    """(inputs,) NaN where there is none."""


@dataclass(frozen=True)
class Borrowing:
    draws: np.ndarray
    """(inputs, 1 + draws) pooled mean elasticities."""
    own_weight: np.ndarray
    """(inputs,) all zero where the cell's own estimate has no part."""


def sampling_variance(own: Own) -> np.ndarray:
    """(inputs,) infinite where the cell's estimate cannot be used, zero where it is unknown."""
    point, draws = own.draws[:, 0], own.draws[:, 1:]
    good = draws[:, np.isfinite(draws).all(axis=0)]
    unreliable = draws.shape[1] >= FEWEST_DRAWS and good.shape[1] < FEWEST_SHARE * draws.shape[1]
    if unreliable or not np.isfinite(point).all():
        return np.full(len(point), np.inf)
    variance = np.nan_to_num(own.analytic_se) ** 2
    if good.shape[1] >= FEWEST_DRAWS:
        low, middle, high = np.quantile(good, [0.1, 0.5, 0.9], axis=1)
        variance = ((high - low) / _NORMAL_RANGE) ** 2 + (middle - point) ** 2
    admissible = np.all(point + ADMISSIBLE_ERRORS * np.sqrt(variance) > 0)
    return variance if admissible else np.full(len(point), np.inf)


def _errors(own: Own) -> tuple[np.ndarray, np.ndarray]:
    """(inputs,) the middle of the draws less the estimate, and (inputs, draws) about that middle.

    Wild draws are reined in, since an estimate so wild would have had less weight.
    """
    draws = own.draws[:, 1:] - own.draws[:, :1]
    good = np.isfinite(draws).all(axis=0)
    if good.sum() < FEWEST_DRAWS:
        return np.zeros(len(draws)), np.where(good, draws, 0.0)
    deciles = np.quantile(draws[:, good], [0.1, 0.3, 0.5, 0.7, 0.9], axis=1)[..., None]
    middle, reach = deciles.mean(axis=0), WILD * (deciles[-1] - deciles[0]) / _NORMAL_RANGE
    return middle[:, 0], np.where(good, np.clip(draws - middle, -reach, reach), 0.0)


def lent_draws(cells: Sequence[Own], firms: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """(cells, inputs, 1 + draws) what each cell contributes to weighted means.

    A bias that small cells share would not average out, so it is taken out. It falls with the
    number of firms, and shows as the typical distance between an estimate and its draws' middle.
    """
    offsets, errors = map(np.array, zip(*map(_errors, cells), strict=True))
    bias = np.median((offsets * firms[:, None])[usable], axis=0) / firms[:, None]
    points = np.nan_to_num([cell.draws[:, 0] for cell in cells]) - bias
    return points[..., None] + np.pad(errors, [(0, 0), (0, 0), (1, 0)])


def steadied(noise: np.ndarray, firms: np.ndarray) -> np.ndarray:
    """(cells, inputs) sampling variances, raised where a small cell's looks too good for its size.

    A few firms can by chance give draws that lie close together, far from the truth.
    """
    usable = np.isfinite(noise[:, 0])
    typical = np.median(noise[usable] * firms[usable, None], axis=0) / firms[:, None]
    trust = (firms / (firms + TRUSTED_FIRMS))[:, None]
    return np.maximum(noise, trust * np.where(usable[:, None], noise, 0) + (1 - trust) * typical)


def pool(
    cells: Sequence[Own], groups: Mapping[str, tuple[str, ...]], inputs: Sequence[str], seed: int
) -> list[Borrowing] | None:
    """Each cell's pooled elasticities, or None where no cell has any to lend.

    `groups` gives each industry's label at each level, the narrowest first.
    """
    noise = np.array([sampling_variance(cell) for cell in cells])
    if not np.isfinite(noise).any():
        return None
    firms = np.array([max(cell.firms, 1) for cell in cells])
    noise = steadied(noise, firms)
    industries = sorted({cell.industry for cell in cells})
    paths = [(industry, *groups[industry]) for industry in industries]
    names = [[path[level:] for path in paths] for level in range(len(paths[0]))]
    numbers = np.array([[level.index(name) for name in level] for level in names])[1:]
    peers = _peers(cells, industries, np.isfinite(noise[:, 0]))
    own = np.array([cell.draws for cell in cells])
    lent = lent_draws(cells, firms, np.isfinite(noise[:, 0]))
    normals = cache(lambda *name: hashed_normals(seed, name, own.shape[-1] - 1))

    pooled, weight = np.empty_like(own), np.empty_like(noise)
    for place, name in enumerate(inputs):
        samples = []
        for chosen in peers:
            seen = np.isfinite(noise[chosen, place])
            rows = np.array(chosen)[seen]
            samples.append(Sample(lent[rows, place, 0], noise[rows, place], numbers[:, seen]))
        variances = deviation_variances(samples, len(numbers))
        simulated = np.array([[normals(name, *group) for group in level] for level in names])
        for chosen, targets in peers.items():
            draws = lent[chosen, place]
            prediction = predict(draws[:, 0], noise[chosen, place], numbers, variances)
            rows = [chosen.index(target) for target in targets]
            pooled[targets, place] = pooled_draws(prediction, draws, simulated, variances)[rows]
            weight[targets, place] = prediction.weights.diagonal()[rows]
    # The less a cell borrows, the more it keeps its own draws just as they are.
    pooled += weight[..., None] ** 2 * np.nan_to_num(own - lent)
    return [Borrowing(*parts) for parts in zip(pooled, weight.clip(0, 1), strict=True)]


def _peers(
    cells: Sequence[Own], industries: Sequence[str], usable: np.ndarray
) -> dict[tuple[int, ...], list[int]]:
    """Sets of one cell for each industry, and the cells that take their values from each set.

    A cell's peers serve the same year, or else the nearest. Where none of them has an estimate,
    the other industries lend their nearest window that has.
    """
    by_industry: dict[str, list[int]] = {industry: [] for industry in industries}
    for place, cell in enumerate(cells):
        by_industry[cell.industry].append(place)

    @cache
    def nearest(year: int, only_usable: bool) -> tuple[int, ...]:
        def distance(place: int) -> tuple[bool, int]:
            served = cells[place].served
            return only_usable and not usable[place], max(served[0] - year, year - served[-1], 0)

        return tuple(min(places, key=distance) for places in by_industry.values())

    found = defaultdict(list)
    for place, cell in enumerate(cells):
        year, row = cell.served[(len(cell.served) - 1) // 2], industries.index(cell.industry)
        for only_usable in (False, True):
            chosen = list(nearest(year, only_usable))
            if usable[chosen].any():
                break
        found[(*chosen[:row], place, *chosen[row + 1 :])].append(place)
    return found


def keep_returns(draws: np.ndarray, flexible: int, returns_to_scale: float) -> np.ndarray:
    """(inputs, 1 + draws) elasticities that add up as imposed. The fixed inputs take the gap."""
    takers = np.arange(len(draws)) >= (flexible if len(draws) > flexible else 0)
    return draws + np.outer(takers / takers.sum(), returns_to_scale - draws.sum(axis=0))

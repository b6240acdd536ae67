"""A regression on markups, run again in every draw.

A firm's estimated markup shares its cell's estimation error, which clustering by firm misses. So
each draw takes its own markups and firm counts. A count is the same in all of a firm's years, which
leaves firm effects a matter of demeaning, and the cross-products add up over years and industries.
Only a firm that changes industry ties industries together, through its mean in each of them.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from distmark.aggregate.rows.variables import estimated_in_draws, regression_rows
from distmark.aggregate.run_reader import Rows, Source, stack, take
from distmark.errors import DistmarkError
from distmark.kernels.device import pieces
from distmark.kernels.gmm import net_of
from distmark.kernels.weights import firm_counts
from distmark.results.batch import CellKey
from distmark.spec.aggregates import RegressionSpec

_AT_ONCE = 2**19


class Tile(NamedTuple):
    """Some firms of one year that a cell serves, in some draws."""

    year: int
    draws: range
    keys: np.ndarray
    """(firms,) ascending."""
    ok: np.ndarray
    """(draws,)"""
    elasticity: np.ndarray
    """(draws, firms) of the flexible inputs, or (draws, 1)."""
    shock: np.ndarray | None
    """(draws, firms)"""
    productivity: np.ndarray | None = None
    """(draws, firms), where it is asked for."""


Replay = Mapping[CellKey, Callable[[range, bool], Iterable[Tile]]]
"""For each cell, its served firms in some draws, with their productivity or without."""


class Spells(NamedTuple):
    """Weighted rows of a regression whose estimated columns move from draw to draw."""

    keys: np.ndarray
    weight: np.ndarray
    values: np.ndarray
    """(columns, rows) at the point estimate."""
    shifts: dict[int, np.ndarray]
    """For the position of each estimated column, (draws, rows) its distance from that."""

    def take(self, rows: np.ndarray | slice) -> "Spells":
        shifts = {column: shift[:, rows] for column, shift in self.shifts.items()}
        return Spells(self.keys[rows], self.weight[rows], self.values[:, rows], shifts)

    def products(self, seed: int, draws: range) -> np.ndarray:
        """(draws, columns, columns) under each draw's firm counts."""
        size = len(self.values)
        gram = np.zeros((len(draws), size, size))
        for rows in pieces(0, len(self.keys), _AT_ONCE // max(len(draws), size * size)):
            keys, weight, values, shifts = self.take(rows)
            weights = firm_counts(keys, seed, draws) * weight
            gram += (weights @ (values[:, None] * values).reshape(size**2, -1).T).reshape(
                gram.shape
            )
            for column, shift in shifts.items():
                moved = weights * shift
                cross = moved @ values.T
                gram[:, column, :] += cross
                gram[:, :, column] += cross
                for other, its_shift in shifts.items():
                    gram[:, column, other] += np.vecdot(moved, its_shift)
        return gram


class Part(NamedTuple):
    """One regression's cross-products in one industry and some draws."""

    gram: np.ndarray
    """(draws, columns, columns) of the variables, then the year dummies or a constant."""
    switchers: Spells
    """The means in this industry of the firms that are also in another."""
    any_failed: np.ndarray
    """(draws,) The point estimate stands in for a cell in which the draw failed."""
    all_failed: np.ndarray


class _Regression:
    """Gathers a `Part` from the tiles of an industry's cells."""

    def __init__(
        self, source: Source, spec: RegressionSpec, years: Mapping[int, Rows], draws: range
    ) -> None:
        self._spec, self._seed, self._draws = spec, source.job.bootstrap.seed, draws
        self._years = years
        rows, size = stack(list(years.values())), len(spec.variables)
        self._dummies = source.years if spec.year_effects else source.years[:1]
        self._gram = np.zeros((len(draws), *[size + len(self._dummies)] * 2))
        self._left = len(rows["_key"]) * len(draws)

        keys, firm = np.unique(rows["_key"], return_inverse=True)
        weight = np.bincount(firm, rows["weight"], len(keys))
        means = np.zeros((self._gram.shape[1], len(keys)))
        if spec.firm_effects:
            for mean, values in zip(means, rows["values"].T, strict=False):
                mean += np.bincount(firm, rows["weight"] * values, len(keys))
            np.add.at(means, (size + self._dummy(rows["year"]), firm), rows["weight"])
        self._firms = Spells(keys, weight, means / weight, {})

    def _dummy(self, year: np.ndarray | int) -> np.ndarray:
        return np.searchsorted(self._dummies, year, side="right") - 1

    def add(self, tile: Tile, draws: slice) -> None:
        """`draws` are the tile's among this regression's."""
        if (year := self._years.get(tile.year)) is None:
            return
        _, own, theirs = np.intersect1d(year["_key"], tile.keys, True, return_indices=True)
        rows, firms = take(year, own), self._firms
        shifts = {
            column: np.where(np.isfinite(drawn), drawn - rows["values"][:, column], 0.0)
            for column, drawn in estimated_in_draws(self._spec, rows, *_columns(tile, theirs))
        }
        size, firm = len(self._spec.variables), np.searchsorted(firms.keys, rows["_key"])
        values = np.vstack([rows["values"].T - firms.values[:size, firm], np.ones(len(own))])
        at = np.append(np.arange(size), size + self._dummy(tile.year))
        spells = Spells(rows["_key"], rows["weight"], values, shifts)
        self._gram[draws, at[:, None], at] += spells.products(self._seed, tile.draws)
        self._left -= len(own) * len(tile.draws)
        for column, shift in shifts.items() if self._spec.firm_effects else ():
            if column not in firms.shifts:
                firms.shifts[column] = np.zeros((len(firms.keys), len(self._draws))).T
            firms.shifts[column].T[firm, draws] += (shift * (rows["weight"] / firms.weight[firm])).T

    def part(self, switchers: np.ndarray, failed: np.ndarray) -> Part:
        """`failed` is (cells, draws)."""
        if self._left:
            raise DistmarkError(
                "The checkpoints and the firm-level files disagree on the rows of a regression. "
                "Run the job into a new folder."
            )
        firms, gram = self._firms, self._gram
        if self._spec.firm_effects:
            # The point values were demeaned row by row. The dummies and the shifts were not.
            rest = firms.values.copy()
            rest[: len(self._spec.variables)] = 0
            gram = gram - firms._replace(values=rest).products(self._seed, self._draws)
        moved = firms.take(np.isin(firms.keys, switchers) & self._spec.firm_effects)
        return Part(gram, moved, failed.max(axis=0), failed.min(axis=0))


def _columns(tile: Tile, firms: np.ndarray) -> list[np.ndarray]:
    """The elasticity, shock and productivity of these firms; NaN in a failed draw."""
    shape, usable = (len(tile.ok), len(tile.keys)), np.where(tile.ok, 0.0, np.nan)[:, None]
    return [
        usable if values is None else usable + np.broadcast_to(values, shape)[:, firms]
        for values in (tile.elasticity, tile.shock, tile.productivity)
    ]


def industry_parts(
    source: Source,
    model: str,
    specs: Mapping[str, RegressionSpec],
    industry: str,
    replay: Replay,
    draws: range,
    switchers: Mapping[str, np.ndarray],
) -> dict[str, Part]:
    """For each regression that has rows here. The cells are replayed once for all of them."""
    regressions, served = {}, set[int]()
    for name, spec in specs.items():
        years = {}
        for year in source.panel_sales[industry]:
            rows = regression_rows(source, spec, model, industry, year, for_draws=True)
            if (usable := np.isfinite(rows["values"]).all(axis=1)).any():
                years[year] = take(rows, np.flatnonzero(usable))
        if years:
            regressions[name], served = _Regression(source, spec, years, draws), served | {*years}
    cells = sorted({source.serving[model, industry, year] for year in served})
    productivity = any(v.column == "productivity" for s in specs.values() for v in s.variables)
    failed = np.zeros((len(cells), len(draws)), dtype=bool)
    with np.errstate(all="ignore"):
        for cell, lost in zip(cells, failed, strict=True):
            positive = np.zeros(len(draws), dtype=bool)
            for tile in replay[cell](draws, productivity):
                own = slice(tile.draws.start - draws.start, tile.draws.stop - draws.start)
                positive[own] |= tile.ok & (tile.elasticity > 0).any(axis=1)
                for regression in regressions.values():
                    regression.add(tile, own)
            lost |= ~positive
    return {name: found.part(switchers[name], failed) for name, found in regressions.items()}


def joined(parts: Sequence[Part]) -> Part:
    """An industry's part from those of consecutive blocks of draws."""
    first = parts[0].switchers
    shifts = {at: np.concatenate([p.switchers.shifts[at] for p in parts]) for at in first.shifts}
    grams, _, *failures = zip(*parts, strict=True)
    return Part(
        np.concatenate(grams), first._replace(shifts=shifts), *map(np.concatenate, failures)
    )


def economy_gram(parts: Sequence[Part], seed: int) -> np.ndarray:
    """The industries' products, and what switchers vary by between their industries."""
    gram, spells = sum(part.gram for part in parts), [part.switchers for part in parts]
    assert isinstance(gram, np.ndarray)
    keys, weight, values = map(np.hstack, zip(*(each[:3] for each in spells), strict=True))
    firm = np.unique(keys, return_inverse=True)[1]

    def demeaned(block: np.ndarray) -> np.ndarray:
        for row in block:
            row -= (np.bincount(firm, weight * row) / np.bincount(firm, weight))[firm]
        return block

    if len(keys):
        shifts = {
            at: demeaned(np.hstack([s.shifts[at] for s in spells])) for at in spells[0].shifts
        }
        between = Spells(keys, weight, demeaned(values), shifts)
        gram = gram + between.products(seed, range(1, 1 + len(gram)))
    return gram


def coefficients(gram: np.ndarray, spec: RegressionSpec, identified: np.ndarray) -> np.ndarray:
    """(regressors, draws); NaN in a draw that lacks the firms in which a regressor varies."""
    terms = (1 + np.flatnonzero(identified)).tolist()
    absorbed = spec.firm_effects and not spec.year_effects
    effects = [] if absorbed else list(range(len(spec.variables), gram.shape[1]))
    found = np.full((len(identified), len(gram)), np.nan)
    for term in terms:
        order = np.array([*effects, *(other for other in terms if other != term), term, 0])
        net = net_of(gram[:, order[:, None], order], len(order) - 2)
        varies = net[:, 0, 0] > 1e-7 * net[:, 0, 0].max()
        found[term - 1, varies] = net[varies, 0, 1] / net[varies, 0, 0]
    return found

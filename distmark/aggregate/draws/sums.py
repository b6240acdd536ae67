"""The additive sums that every bootstrapped aggregate is made of.

Each is a sum over one year's firms of count x measure x coefficient. The count is the firm's
bootstrap weight, the measure is a function of the draw's markup, and the coefficient is data.
So all draws take a few matrix products, and nobody has to keep a firm x draw array.
"""

import json
import math
from collections.abc import Mapping
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd

from distmark.aggregate.trimming import screen
from distmark.kernels.device import Array, Resident, namespace
from distmark.kernels.exponential import exp_near_zero
from distmark.results.schemas import stored_name
from distmark.spec.job import Job

Groups = Mapping[str, tuple[str, ...]]
"""The labels that each `[aggregates] by` column takes."""

MAX_GROUPS = 64
"""A column with more labels in a cell gets no bootstrap sums, and so no intervals."""
MISSING_GROUP = "(missing)"


class Link(IntEnum):
    """Where a firm is in the neighbouring year."""

    SURVIVOR = 0
    """In the same industry, with the data for a markup."""
    TURNOVER = 1
    """Not yet in the panel, or never again."""
    GAP = 2
    SWITCHER = 3


SIDES = {"before": -1, "after": 1}
LINK_COLUMNS = ("_key", *(f"_{side}" for side in SIDES), *(f"_sales_{side}" for side in SIDES))

LINK_COEFFICIENTS = (*(link.name.lower() for link in Link), "survivor_weight", "neighbour")
"""Sales by link; then survivors' survey weights, and their sales in the neighbouring year."""
LINEAR = (
    *("firms", "weight", "sales", "cost"),
    *(f"{name}_{side}" for side in SIDES for name in LINK_COEFFICIENTS),
)
LOGARITHMIC = ("weight", "sales")
_LOGARITHMIC = slice(LINEAR.index("weight"), LINEAR.index("sales") + 1)
LINEAR_MEASURES = ("one", "markup", "inverse")
LOG_MEASURES = ("log", "log_squared", "log_elasticity")
SUM_NAMES = (
    *(f"{measure}*{name}" for measure in LINEAR_MEASURES for name in LINEAR),
    *(f"{measure}*{name}" for measure in LOG_MEASURES for name in LOGARITHMIC),
)
GROUP_SUMS = ("one*sales", "markup*sales", "inverse*sales", "one*cost", "markup*cost")


def link_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Each row's `Link` to the years before and after, and a survivor's weighted sales there.

    `frame` holds one industry's rows in consecutive years, with the shard's columns.
    """
    key, year = frame["_key"].to_numpy(), frame["_year"].to_numpy()
    sales = frame["_revenue"].to_numpy() * frame["_weight"].to_numpy()
    priced = (frame["_revenue"].to_numpy() > 0) & (frame["spending"].to_numpy() > 0)
    order = np.flatnonzero(priced)
    order = order[np.argsort(key[order], kind="stable")]  # By firm, and within it by year.
    earlier, later = order[:-1], order[1:]
    adjacent = (key[earlier] == key[later]) & (year[earlier] + 1 == year[later])
    earlier, later = earlier[adjacent], later[adjacent]

    columns = {"_key": key}
    for side, own, other, edge, switch in (
        ("before", later, earlier, "_first_year", "_switch_in"),
        ("after", earlier, later, "_last_year", "_switch_out"),
    ):
        link = np.full(len(frame), Link.GAP, dtype=np.int8)
        link[frame[switch].to_numpy()] = Link.SWITCHER
        link[frame[edge].to_numpy() == year] = Link.TURNOVER
        link[own] = Link.SURVIVOR
        neighbour = np.zeros(len(frame))
        neighbour[own] = sales[other]
        columns |= {f"_{side}": link, f"_sales_{side}": neighbour}
    return pd.DataFrame(columns, index=frame.index)[list(LINK_COLUMNS)]


def group_codes(values: pd.Series) -> tuple[np.ndarray, list[str]]:
    """A `by` column as (rows,) positions in a list of text labels."""
    codes, levels = pd.factorize(values, sort=True, use_na_sentinel=False)
    return codes, [_label(level) for level in levels]


def _carried(rows: pd.DataFrame, column: str) -> pd.Series:
    return rows[stored_name(column, rows)]


def _label(level: Any) -> str:
    if pd.isna(level):
        return MISSING_GROUP
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)


def cell_groups(rows: pd.DataFrame, job: Job) -> Groups:
    """The groups that get bootstrap sums, from the firm-level rows of all a cell's years."""
    found = {column: group_codes(_carried(rows, column))[1] for column in job.aggregates.by}
    return {column: tuple(labels) for column, labels in found.items() if len(labels) <= MAX_GROUPS}


def group_sum_name(column: str, label: str, name: str) -> str:
    return json.dumps([column, label, name])


def parse_group_sum(name: str) -> tuple[str, str, str] | None:
    """The column, label and plain name in a group's sum; None for any other sum."""
    return tuple(json.loads(name)) if name.startswith("[") else None


class YearSums:
    """Turns draws of one industry-year's elasticities and shocks into the sums in `names`."""

    def __init__(self, rows: pd.DataFrame, job: Job, groups: Groups) -> None:
        """`rows` are the year's firm-level rows, holding the point estimate."""
        screened = screen(rows["markup"].to_numpy(), job.prepare)
        eligible, shock = screened.eligible, rows["shock"].to_numpy()
        coefficients = np.where(eligible, _coefficients(rows), 0.0)
        live = coefficients.any(axis=1) | (np.arange(len(LINEAR)) < _LOGARITHMIC.stop)
        ratio = np.where(eligible, rows["revenue"].to_numpy() / rows["spending"].to_numpy(), 1.0)
        holes = np.isnan(shock)
        shock = np.where(holes, 0.0, shock)

        self._coefficients = Resident(np.ascontiguousarray(coefficients[live].T))
        self._positions = Resident(_positions(live))
        self._weight, self._sales, self._cost = (
            Resident(coefficients[LINEAR.index(name)].copy())
            for name in ("weight", "sales", "cost")
        )
        self._ratio, self._shock = Resident(ratio), Resident(shock)
        self._holes = Resident(holes) if holes.any() else None
        self._bounds = screened.bounds
        self._groups = [
            (Resident(_codes(_carried(rows, column), labels)), Resident(np.arange(len(labels))))
            for column, labels in groups.items()
        ]
        self.names = SUM_NAMES + tuple(
            group_sum_name(column, label, name)
            for column, labels in groups.items()
            for name in GROUP_SUMS
            for label in labels
        )

    def __call__(
        self, rows: slice, weights: Array, elasticity: Array, shock: Array | None
    ) -> Array:
        """The (draws, names) sums over a slice of the year's rows.

        `weights` are (draws, n) bootstrap counts, `elasticity` is (draws, n) or (draws, 1), and
        `shock` is (draws, n) or None. A row drops out of a draw that makes its markup negative.
        """
        xp = namespace(weights)
        markup, log = self._inverse_share(rows, shock, weights)
        positive = elasticity > 0
        if xp is not np or not positive.all():  # Asking a GPU would make the host wait for it.
            weights = weights * xp.astype(positive, weights.dtype)
            elasticity = xp.where(positive, elasticity, 1.0)
        log_elasticity = xp.log(elasticity)

        if elasticity.shape[1] == 1 and self._bounds is None:
            # An elasticity common to all firms can be applied to the sums instead of the rows.
            linear, by_group = self._linear(rows, weights, markup, elasticity.T)
            logs, squares = self._logs(rows, weights, log)
            shift = log_elasticity.T * linear[0][_LOGARITHMIC, :]
            squares = squares + log_elasticity.T * (2 * logs + shift)
            return self._named([*linear, logs + shift, squares, shift], by_group)

        markup, log = markup * elasticity, log + log_elasticity
        if self._bounds is not None:
            markup = xp.clip(markup, *self._bounds)
            log = xp.clip(log, *map(math.log, self._bounds))
        linear, by_group = self._linear(rows, weights, markup, 1.0)
        elastic = self._weigh(rows, weights * log_elasticity)
        return self._named([*linear, *self._logs(rows, weights, log), elastic], by_group)

    def _inverse_share(self, rows: slice, shock: Array | None, like: Array) -> tuple[Array, Array]:
        """Revenue net of the shock over spending, and its log: (draws, n), or (1, n) without."""
        xp, ratio = namespace(like), self._ratio.on(like)[rows][None, :]
        if shock is None:
            return ratio, xp.log(ratio)
        if self._holes is not None:  # The NaN of a row without a shock must not reach the sums.
            shock = xp.where(self._holes.on(like)[rows], 0.0, shock)
        point = self._shock.on(like)[rows]
        log = point - shock  # A draw's shock is close to the point estimate's.
        level = exp_near_zero(log)
        level *= ratio * xp.exp(-point)
        log += xp.log(ratio) - point
        return level, log

    def _linear(
        self, rows: slice, weights: Array, markup: Array, scale: Array | float
    ) -> tuple[list[Array], list[Array]]:
        """The (sums, draws) of LINEAR_MEASURES for `scale` x `markup`, and those of the groups."""
        xp = namespace(weights)
        measures = ((weights, 1.0), (weights * markup, scale), (weights / markup, 1 / scale))
        coefficients = self._coefficients.on(weights)[rows, :]
        by_group = []
        for codes, levels in self._groups:
            member = codes.on(weights)[rows][:, None] == levels.on(weights)
            for coefficient, count in ((self._sales, 3), (self._cost, 2)):
                spread = xp.where(member, coefficient.on(weights)[rows][:, None], 0.0)
                by_group += [factor * (values @ spread).T for values, factor in measures[:count]]
        return [factor * (coefficients.T @ values.T) for values, factor in measures], by_group

    def _logs(self, rows: slice, weights: Array, log: Array) -> tuple[Array, Array]:
        values = weights * log
        logs = self._weigh(rows, values)
        values *= log
        return logs, self._weigh(rows, values)

    def _weigh(self, rows: slice, values: Array) -> Array:
        """(LOGARITHMIC, draws). Two products with a vector beat one with a two-column matrix."""
        sums = [(values @ c.on(values)[rows])[None, :] for c in (self._weight, self._sales)]
        return namespace(values).concat(sums)

    def _named(self, sums: list[Array], by_group: list[Array]) -> Array:
        """The sums in the order of `names`, with zeros for the coefficients that were skipped."""
        xp = namespace(sums[0])
        packed = xp.concat([xp.zeros_like(sums[-1][:1, :]), *sums])
        named = xp.take(packed, self._positions.on(packed), axis=0)
        return (xp.concat([named, *by_group]) if by_group else named).T


def _coefficients(rows: pd.DataFrame) -> np.ndarray:
    """(LINEAR, rows)"""
    weight = rows["weight"].to_numpy()
    sales = weight * rows["revenue"].to_numpy()
    columns = [np.ones(len(rows)), weight, sales, weight * rows["spending"].to_numpy()]
    for side in SIDES:
        links = rows[f"_{side}"].to_numpy()
        columns += [sales * (links == link) for link in Link]
        columns += [weight * (links == Link.SURVIVOR), rows[f"_sales_{side}"].to_numpy()]
    return np.stack(columns)


def _positions(live: np.ndarray) -> np.ndarray:
    """Where each of SUM_NAMES stands in [a zero, the sums that are computed]."""
    logs = np.ones(len(LOG_MEASURES) * len(LOGARITHMIC), dtype=bool)
    computed = np.concatenate([np.tile(live, len(LINEAR_MEASURES)), logs])
    return np.cumsum(computed) * computed


def _codes(values: pd.Series, labels: tuple[str, ...]) -> np.ndarray:
    codes, found = group_codes(values)
    return np.array([labels.index(label) for label in found], dtype=np.int64)[codes]

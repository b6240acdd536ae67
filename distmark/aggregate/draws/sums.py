"""The additive sums that every bootstrapped aggregate is made of.

Each is a sum over one year's firms of count x measure x coefficient. The count is the firm's
bootstrap weight, the measure is a function of the draw's markup, and the coefficient is data.
This module says which sums there are; `kernels.sums` computes them.
"""

import json
from collections.abc import Mapping
from enum import IntEnum
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from distmark.aggregate.run_reader import consecutive
from distmark.aggregate.trimming import screen
from distmark.kernels.sums import (
    INVERSE,
    LOG,
    LOG_ELASTICITY,
    LOG_SQUARED,
    MARKUP,
    ONE,
    MarkupSums,
    Sum,
)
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

LINEAR_MEASURES = {"one": ONE, "markup": MARKUP, "inverse": INVERSE}
LOG_MEASURES = {"log": LOG, "log_squared": LOG_SQUARED, "log_elasticity": LOG_ELASTICITY}
GROUP_SUMS = ("one*sales", "markup*sales", "inverse*sales", "one*cost", "markup*cost")


def _ungrouped_sums() -> dict[str, Sum]:
    """What each `measure*coefficient` is, in the values and partitions that `YearSums` lists."""
    weight, sales, cost, firms, *neighbours = range(6)
    coefficients: dict[str, tuple[int, ...]]
    coefficients = {"firms": (firms,), "weight": (weight,), "sales": (sales,), "cost": (cost,)}
    # Sales by link; then survivors' survey weights, and their sales in the neighbouring year.
    for partition, side in enumerate(SIDES):
        for link in Link:
            coefficients[f"{link.name.lower()}_{side}"] = (sales, partition, link)
        coefficients[f"survivor_weight_{side}"] = (weight, partition, Link.SURVIVOR)
        coefficients[f"neighbour_{side}"] = (neighbours[partition],)
    pairs = [*product(LINEAR_MEASURES, coefficients), *product(LOG_MEASURES, ("weight", "sales"))]
    measures = LINEAR_MEASURES | LOG_MEASURES
    return {f"{m}*{c}": Sum(measures[m], *coefficients[c]) for m, c in pairs}


SUMS = _ungrouped_sums()


def link_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Each row's `Link` to the years before and after, and a survivor's weighted sales there.

    `frame` holds one industry's rows in consecutive years, with the shard's columns.
    """
    key, year = frame["_key"].to_numpy(), frame["_year"].to_numpy()
    sales = frame["_revenue"].to_numpy() * frame["_weight"].to_numpy()
    priced = (frame["_revenue"].to_numpy() > 0) & (frame["spending"].to_numpy() > 0)
    earlier, later = (np.flatnonzero(priced)[at] for at in consecutive(key[priced], year[priced]))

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
    # A text that reads like the label of the missing values joins their group.
    merged, labels = pd.factorize(np.array([_label(level) for level in levels], dtype=object))
    return merged[codes], labels.tolist()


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


def _group_sums(groups: Groups) -> dict[str, Sum]:
    """Each column of `groups` is a further partition, after those by link."""
    return {
        group_sum_name(column, label, name): SUMS[name]._replace(partition=partition, level=level)
        for partition, (column, labels) in enumerate(groups.items(), start=len(SIDES))
        for name in GROUP_SUMS
        for level, label in enumerate(labels)
    }


class YearSums:
    """Turns draws of one industry-year's elasticities and shocks into the sums in `names`.

    A row drops out of a draw that makes its markup negative.
    """

    def __init__(self, rows: pd.DataFrame, job: Job, groups: Groups) -> None:
        """`rows` are the year's firm-level rows, holding the point estimate."""
        weight, revenue, spending, markup, shock = (
            rows[name].to_numpy() for name in ("weight", "revenue", "spending", "markup", "shock")
        )
        values = [weight, weight * revenue, weight * spending, np.ones(len(rows))]
        values += [rows[f"_sales_{side}"].to_numpy() for side in SIDES]
        partitions = [rows[f"_{side}"].to_numpy() for side in SIDES]
        partitions += [_codes(_carried(rows, column), labels) for column, labels in groups.items()]
        screened = screen(markup, job.prepare)
        wanted = SUMS | _group_sums(groups)
        self.total = MarkupSums(
            list(wanted.values()),
            np.stack(values),
            np.stack(partitions),
            screened.eligible,
            revenue / spending,
            shock,
            screened.bounds,
            job.bootstrap.draws,
        )
        """Call it for the (draws, names) sums over all the rows."""
        self.names = tuple(wanted)


def _codes(values: pd.Series, labels: tuple[str, ...]) -> np.ndarray:
    codes, found = group_codes(values)
    return np.array([labels.index(label) for label in found], dtype=np.int64)[codes]

"""The sets of firms behind the indicators, and the rows of that table which can be published.

The economy's indicator is a sum over industries, so each kind of set is a family of its own, with
its own secondary suppression. A row needs every set that its figure could single out.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from distmark.aggregate.indicators.profits import cost_columns, total_cost
from distmark.aggregate.indicators.structure import TOP, top_decile, top_weights
from distmark.aggregate.run_reader import Rows, Source, carried
from distmark.export.firms import REVENUE, owner_hashes
from distmark.export.protect import WITHIN_WITHHELD, Cell, Family
from distmark.panel.shard.layout import Shards, read_industry
from distmark.spec.disclosure import DisclosureSpec

PART = "indicator"
FIRMS = "firms with revenue"
SQUARES, COSTS, PRODUCTIVITY = "squared shares", "firms with all costs", "firms with productivity"
MIDDLE = f"places {TOP[0] + 1} to {TOP[1]}"
_OWN_SIZE = "own"


class Needs(NamedTuple):
    """The families in which a row's cell must not be withheld."""

    counted: str | None
    """Its cell has the row's `firms`. None stands for the model's firms with a markup."""
    others: tuple[str, ...] = ()
    lag: int = 0
    """The counted cell lies so many periods back."""
    spans: bool = False
    """The counted family is needed one period back too."""


def needs(statistic: str) -> Needs | None:
    """None for a statistic that no rule here covers, which therefore stays in."""
    name, _, inputs = statistic.removesuffix("]").partition("[")
    if found := re.fullmatch(r"(sales|markup)_persistence_(\d+)", name):
        return Needs(f"top decile by {found[1]}", lag=int(found[2]))
    if name in ("markdown", "raval_correlation"):
        return Needs(_of_pair(inputs.split("/")))
    return {
        "hhi": Needs(FIRMS, (SQUARES,)),
        "cr4": Needs(FIRMS, ("top 4", "below the top 4")),
        "cr20": Needs(FIRMS, ("top 20", "below the top 20", MIDDLE)),
        **dict.fromkeys(("entry_rate", "entry_share"), Needs(FIRMS, ("entrants", "incumbents"))),
        **dict.fromkeys(("exit_rate", "exit_share"), Needs(FIRMS, ("exiters", "stayers"))),
        "accounting_profit_rate": Needs(COSTS),
        "profit_rate": Needs(None),
        **{f"productivity{end}": Needs(PRODUCTIVITY) for end in ("", "_mean", "_covariance")},
        "productivity_growth": Needs(PRODUCTIVITY, spans=True),
        "mrp_sd": Needs(f"firms with an elasticity of {inputs}"),
    }.get(name)


class _Subset(NamedTuple):
    family: str
    model: str | None
    industry: str
    firms: Rows
    chosen: np.ndarray
    size: np.ndarray | None = None
    """What each firm adds to the figure, where that is not its revenue."""


def families(
    source: Source, shards: Shards | None, policy: DisclosureSpec, year: int
) -> dict[str, Family]:
    """With primary verdicts. `FIRMS` comes first, since what it withholds closes the others."""
    found: dict[str, dict[str | None, list[_Subset]]] = {}
    subsets = [*(_of_panel(source, shards, policy, year) if shards else ())]
    for subset in (*subsets, *_of_models(source, policy, year)):
        if subset.chosen.any():
            found.setdefault(subset.family, {}).setdefault(subset.model, []).append(subset)
    return {name: _family(name, policy, by_model) for name, by_model in found.items()}


def close(family: Family, closed: set[tuple[str | None, str | None]]) -> None:
    """Withhold the cells of these models and industries, and have them protected."""
    for cell in family.cells:
        if cell.published and (cell.model, cell.industry) in closed:
            cell.secondary = WITHIN_WITHHELD


def _of_pair(inputs: Sequence[str]) -> str:
    return f"firms with markups of {' and '.join(sorted(inputs))}"


def _of_panel(
    source: Source, shards: Shards, policy: DisclosureSpec, year: int
) -> Iterator[_Subset]:
    costs = list(cost_columns(source.job))
    names = ["_key", "_weight", "_revenue", "_first_year", "_last_year", *costs, *policy.columns]
    for industry in shards.industries:
        if not industry.revenue.get(year, 0) > 0:
            continue
        frame = read_industry(shards.folder, industry, year, year, names)
        frame = frame[frame["_revenue"] > 0]
        revenue, weight = frame["_revenue"].to_numpy(), frame["_weight"].to_numpy()
        firms = {"_key": frame["_key"].to_numpy(), "sales": weight * revenue}
        firms |= {"revenue": revenue, "weight": weight}
        firms |= {carried(name): frame[name].to_numpy() for name in policy.columns}
        place, everyone = (None, industry.name, firms), np.ones(len(frame), bool)
        yield _Subset(FIRMS, *place, everyone)
        yield _Subset(SQUARES, *place, everyone, weight * revenue**2 / (weight @ revenue))
        taken = {places: top_weights(firms, places) for places in TOP}
        for places, part in taken.items():
            yield _Subset(f"top {places}", *place, part > 0, part * revenue)
            yield _Subset(
                f"below the top {places}", *place, part < weight, (weight - part) * revenue
            )
        between = taken[TOP[1]] - taken[TOP[0]]
        yield _Subset(MIDDLE, *place, between > 0, between * revenue)
        ends = source.years_with_sales[[0, -1]]
        moves = (("entrants", "incumbents", "_first_year"), ("exiters", "stayers", "_last_year"))
        for end, (movers, others, column) in zip(ends, moves, strict=True):
            if year != end:
                yield _Subset(movers, *place, frame[column].to_numpy() == year)
                yield _Subset(others, *place, frame[column].to_numpy() != year)
        yield _Subset("top decile by sales", *place, top_decile(firms, revenue))
        if costs and all(pd.api.types.is_numeric_dtype(frame[name]) for name in costs):
            yield _Subset(COSTS, *place, total_cost(source, frame) > 0)


def _of_models(source: Source, policy: DisclosureSpec, year: int) -> Iterator[_Subset]:
    for model, spec in source.job.models.items():
        columns = ["productivity", *(f"elasticity[{name}]" for name in spec.inputs)]
        columns += [*(f"markup[{name}]" for name in spec.flexible), *map(carried, policy.columns)]
        for section in source.sections(model, year, columns):
            rows, kept, industry = section.rows, section.kept, str(section.industry)
            known = np.isfinite(rows["productivity"]) & (rows["revenue"] > 0)
            yield _Subset(PRODUCTIVITY, model, industry, rows, known)
            for name in spec.inputs:
                positive = known & (rows[f"elasticity[{name}]"] > 0)
                yield _Subset(
                    f"firms with an elasticity of {name}", model, industry, rows, positive
                )
            if len(kept["_key"]):
                top = top_decile(kept, kept["used"])
                yield _Subset("top decile by markup", model, industry, kept, top)
            for a, b in combinations(spec.flexible, 2):
                both = (kept[f"markup[{a}]"] > 0) & (kept[f"markup[{b}]"] > 0)
                yield _Subset(_of_pair((a, b)), model, industry, kept, both)


def _family(
    name: str, policy: DisclosureSpec, by_model: Mapping[str | None, list[_Subset]]
) -> Family:
    family, scopes = Family(name, _policy(name, policy)), []
    for model, subsets in by_model.items():

        def column(key: str, subsets: list[_Subset] = subsets) -> np.ndarray:
            return np.concatenate([each.firms[key][each.chosen] for each in subsets])

        sizes = {REVENUE: column("sales")}
        if subsets[0].size is not None:
            own = [each.size[each.chosen] for each in subsets if each.size is not None]
            sizes[_OWN_SIZE], family.measures = np.concatenate(own), [_OWN_SIZE]
        owners = column(carried(policy.enterprise)) if policy.enterprise else None
        rows = family.firms.add(column("_key"), owner_hashes(owners), dict(sizes.items()))
        counts = [each.chosen.sum() for each in subsets]
        family.divisions.append((model, rows, np.repeat(np.arange(len(subsets)), counts)))
        parts = np.split(rows, np.cumsum(counts)[:-1])
        industries: list[str | None] = [None, *(each.industry for each in subsets)]
        scopes += [(model, *scope) for scope in zip(industries, [rows, *parts], strict=True)]
    if name.startswith("top decile"):  # Persistence counts firms, and shows no amount.
        family.measures = []
    rules, ranks = family.firms.rules(family.policy, family.measures), list(by_model)
    for model, industry, rows in scopes:
        size = family.firms.sizes[REVENUE][rows].sum()
        priority = (0, industry is not None, ranks.index(model), -size)
        family.cells.append(
            Cell(model, industry, PART, name, None, rows, rules.judge(rows), priority)
        )
    return family


def _policy(family: str, policy: DisclosureSpec) -> DisclosureSpec:
    if family == SQUARES:  # The root of the HHI estimates the largest share.
        return policy.model_copy(
            update={"p_percent": ((1 + policy.p_percent / 100) ** 2 - 1) * 100}
        )
    if family == MIDDLE or re.fullmatch(r"top \d+", family):  # Their number is fixed, and small.
        return policy.model_copy(update={"min_firms": 3})
    return policy

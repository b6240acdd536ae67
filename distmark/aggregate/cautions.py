"""What a reader of the aggregates should be told, in plain words."""

from collections.abc import Iterator, Mapping

import pandas as pd

from distmark.aggregate.draws.sums import MAX_GROUPS
from distmark.aggregate.influence import influence_sentence, influential
from distmark.aggregate.rows.diagnostics import bounding_model
from distmark.panel.periods import period_name
from distmark.results.batch import USABLE
from distmark.spec.job import Job

LOW_COVERAGE = 0.9
MANY = 0.1
"""The share of failed draws, or of sales in weak cells, from which a warning is given."""
SMALL_INDUSTRY = 0.1
"""As a share of the year's covered sales."""
NEAR_ZERO = 0.25
"""A lower limit under this share of its markup shows that some draws' elasticities near zero."""


def cautions(job: Job, tables: Mapping[str, pd.DataFrame]) -> list[str]:
    economy = tables["coverage"][tables["coverage"]["industry"].isna()]
    influence = tables["influence"]
    found, bounds = [], {bounding_model(job, name) for name in job.models}
    for name, model in job.models.items():
        if job.panel.revenue is None:
            texts = ["it gives elasticities but no markups. For those, name revenue under [panel]."]
        elif name in bounds and not model.spending:
            texts = []  # Its elasticities are all that the upper bound needs.
        elif not model.spending:
            texts = ["it gives elasticities but no markups. For those, give it `spending`."]
        else:
            texts = [*_of_coverage(economy[economy["model"] == name])]
            texts += _of_influence(influence[influence["model"] == name])
            texts += _of_lower_limits(name, tables)
        texts += _of_draws(tables["cells"][tables["cells"]["model"] == name], job.bootstrap.draws)
        found += [f"Model {name!r}: {text}" for text in texts]
    return found


def too_many_groups(column: str) -> str:
    return (
        f"Some aggregates by {column!r} have no intervals: it takes more than {MAX_GROUPS} values "
        "in a cell. Merge its values into fewer groups."
    )


def _of_coverage(years: pd.DataFrame) -> Iterator[str]:
    if not years["included"].any():
        yield "no firm has a markup, so there are no aggregates. The cells table says why."
        return
    if negative := years["not_positive"].sum():
        yield (
            f"{negative:,} of {years['rows'].sum():,} firm-years have a markup of zero or less, "
            "from a negative elasticity. They stay out of the aggregates."
        )
    years = years[years["sales"] > 0]
    if (low := years["coverage"] < LOW_COVERAGE).any():
        worst = years.loc[years["coverage"].idxmin()]
        yield (
            f"in {low.sum()} of {len(years)} years the aggregates cover less than "
            f"{LOW_COVERAGE:.0%} of sales, down to {worst['coverage']:.0%} "
            f"in {period_name(worst['year'])}."
        )
    if (weak := years["weak_share"].max()) > MANY:
        yield (
            f"up to {weak:.0%} of a year's covered sales come from cells graded weak. "
            "The column grade_reason of the cells table says why."
        )


def _of_influence(influence: pd.DataFrame) -> Iterator[str]:
    rows = influential(influence)
    for unit in rows["unit"].unique():
        yield influence_sentence(rows[rows["unit"] == unit])


def _of_lower_limits(model: str, tables: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    """The harmonic mean adds up 1 / markup, which has no bound as an elasticity nears zero."""
    rows = tables["aggregates"].query("model == @model and statistic == 'harmonic'")
    keys = ["model", "industry", "year"]
    rows = rows.merge(tables["coverage"][[*keys, "sales"]], on=keys)
    rows["covered"] = rows["sales"] * rows["coverage"]
    rows["excess"] = rows["covered"] * (1 / rows["lower"] - 1 / rows["value"])
    economy = rows[rows["industry"].isna()].set_index("year")
    blamed = rows[
        (rows["lower"] < NEAR_ZERO * rows["value"])
        & (rows["covered"] < SMALL_INDUSTRY * rows["year"].map(economy["covered"]))
        & (rows["excess"] > rows["year"].map(economy["excess"]) / 2)
    ]
    if len(blamed):
        worst = blamed.loc[(blamed["lower"] / blamed["value"]).idxmin()]
        yield (
            f"in {blamed['year'].nunique()} of {len(economy)} years a small industry pulls the "
            "harmonic markup's lower limit far down, because its elasticity nears zero in some "
            f"draws; the worst is {worst['industry']} in {period_name(worst['year'])}."
        )


def _of_draws(cells: pd.DataFrame, draws: int) -> Iterator[str]:
    shaky = cells["status"].isin(USABLE) & (cells["draws_failed"] > MANY * draws)
    if shaky.any():
        yield (
            f"in {shaky.sum()} of {len(cells)} cells more than {MANY:.0%} of the draws failed. "
            "Intervals that rest on them, economy-wide ones too, are likely too narrow."
        )

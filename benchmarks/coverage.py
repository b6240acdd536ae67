"""How often 95% intervals hold the truth, and the estimates' bias, over many simulated panels.

python -m benchmarks.coverage [--seeds N] [--engine inline]

Each panel is a whole run of `distmark.estimate`, on the economy's own job.
"""

import argparse
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import distmark
from benchmarks.replications import seeds
from distmark.simulate import configure, simulate

DRAWS = 250
POPULATION = 200_000
"""Firms an industry in the panel that stands for the population, which is what intervals aim at."""
STATISTICS = ("harmonic", "sales_weighted", "cost_weighted")


@dataclass(frozen=True)
class Study:
    economy: str
    options: dict[str, Any]
    panels: int


STUDIES = (
    Study("baseline", {"industries": 2, "entry_exit": True}, 100),
    Study("monopolists", {"industries": 3}, 100),
)


def population(study: Study) -> tuple[pd.Series, pd.Series]:
    """True elasticities by industry, and aggregate markups by statistic, industry and year."""
    # No sample takes this seed.
    design = configure(study.economy, **study.options, firms=POPULATION, seed=2**32)
    elasticities, parts = {}, {}
    for frame in design.frames():
        industry, markup = frame["industry"].iloc[0], frame["true_markup"]
        sales, cost = frame["revenue"], frame["materials_cost"]
        terms = {"sales": sales, "over": sales / markup, "times": sales * markup}
        terms |= {"cost": cost, "cost_times": cost * markup}
        parts[industry] = pd.DataFrame(terms).groupby(frame["year"]).sum()
        elasticities[industry] = frame["true_elasticity"].mean()
    sums = pd.concat(parts | {"economy": sum(parts.values())}, names=["industry"])
    ratios = (
        sums["sales"] / sums["over"],
        sums["times"] / sums["sales"],
        sums["cost_times"] / sums["cost"],
    )
    return pd.Series(elasticities), pd.concat(ratios, keys=STATISTICS, names=["statistic"])


def measure(study: Study, elasticities: pd.Series, markups: pd.Series, seed: int) -> seeds.Figures:
    economy = simulate(study.economy, **study.options, seed=seed)
    results = distmark.estimate(economy.frame, economy.job, draws=DRAWS, seed=seed, engine="inline")

    estimates = results.table("estimates", term="elasticity[materials]").set_index("industry")
    estimates = estimates.assign(value=estimates["estimate"])
    reach = 1.96 * estimates["analytic_se"]
    analytic = estimates.assign(lower=estimates["value"] - reach, upper=estimates["value"] + reach)
    found = {
        "elasticity": (estimates, elasticities),
        "elasticity, analytic errors": (analytic, elasticities),
    }
    aggregates = results.aggregates.fillna({"industry": "economy"})
    aggregates = aggregates.set_index(["statistic", "industry", "year"]).sort_index()
    for statistic in STATISTICS:
        ours, truth = aggregates.loc[statistic], markups[statistic]
        found[f"`{statistic}` markup, economy"] = (ours.loc["economy"], truth["economy"])
        found[f"`{statistic}` markup, by industry"] = (ours, truth.drop("economy"))

    figures = {}
    for name, (rows, truth) in found.items():
        rows = rows.reindex(truth.index)  # A missing interval counts as a miss.
        figures[name, "covered"] = 100 * truth.between(rows["lower"], rows["upper"]).mean()
        figures[name, "bias"] = 100 * (rows["value"] / truth - 1).mean()
        figures[name, "width"] = 100 * ((rows["upper"] - rows["lower"]) / truth).mean()
    figures["counts", "cells not ok"] = float(np.sum(results.cells["status"] != "ok"))
    figures["counts", "draws failed"] = float(results.cells["draws_failed"].sum())
    return figures


def report(study: Study, samples: pd.DataFrame) -> str:
    names = samples.columns.unique(0).drop("counts").sort_values(ascending=False)
    rows = [
        [
            name,
            seeds.average(samples[name, "covered"], 1),
            seeds.average(samples[name, "bias"], 2),
            f"{samples[name, 'width'].mean():.1f}",
        ]
        for name in names
    ]
    counts = ", ".join(f"{total:.0f} {name}" for name, total in samples["counts"].sum().items())
    title = f"`{study.economy}`: {len(samples)} panels, {DRAWS} draws each; {counts}"
    return seeds.table(title, ["", "coverage, %", "mean bias, %", "interval's width, %"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    seeds.add_options(parser)
    options = parser.parse_args()
    with seeds.sampler(options.engine, options.workers) as sample:
        for study in STUDIES:
            one_panel = partial(measure, study, *population(study))
            print(report(study, sample(one_panel, options.seeds or study.panels)), flush=True)


if __name__ == "__main__":
    main()

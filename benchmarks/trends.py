"""Whether the default job finds a true trend in markups, and invents none, over many samples.

python -m benchmarks.trends [ECONOMY ...] [--seeds N] [--firms N] [--engine inline]
"""

import argparse
from functools import partial

import pandas as pd

import distmark
from benchmarks.replications import seeds
from distmark.simulate import simulate

SEEDS, DRAWS = 200, 250
GROWTH = {"demand_growth": 0.02, "productivity_growth": 0.02, "inflation": 0.02}
ECONOMIES = {
    "demand": {"demand_growth": 0.02},
    "productivity": {"productivity_growth": 0.02},
    "inflation": {"inflation": 0.02},
    "rising": {"markup_growth": 0.011},
    "falling": {"markup_growth": -0.011},
    "all-rising": GROWTH | {"markup_growth": 0.011},
    "all-falling": GROWTH | {"markup_growth": -0.011},
}


def measure(name: str, firms: int, seed: int) -> seeds.Figures:
    economy = simulate("trends", firms=firms, seed=seed, **ECONOMIES[name])
    results = distmark.estimate(economy.frame, economy.job, draws=DRAWS, seed=seed, engine="inline")
    truth = economy.harmonic()
    errors = results.series().set_index("year")["value"] - truth
    change = truth.iloc[-1] - truth.iloc[0]
    changes = results.table("changes", statistic="harmonic", year=int(truth.index[-1]))
    found = changes[changes["industry"].isna() & (changes["base_year"] == truth.index[0])].iloc[0]
    return {
        **{("error", str(year)): error for year, error in errors.items()},
        ("change", "true"): change,
        ("change", "found"): found["value"],
        ("change", "covered"): 100.0 * (found["lower"] <= change <= found["upper"]),
    }


def row(name: str, samples: pd.DataFrame) -> list[str]:
    change = samples["change"]
    return [
        name,
        f"{change['true'].mean():z.3f}",
        seeds.average(change["found"]),
        seeds.average(change["covered"], 1),
        f"{samples['error'].mean().abs().max():.3f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("economies", nargs="*", help=f"of {', '.join(ECONOMIES)}; all by default")
    parser.add_argument("--firms", type=int, default=1500)
    seeds.add_options(parser)
    options = parser.parse_args()
    if unknown := [name for name in options.economies if name not in ECONOMIES]:
        parser.error(f"no economy {unknown[0]!r}. Choose from: {', '.join(ECONOMIES)}.")
    count = options.seeds or SEEDS
    with seeds.sampler(options.engine, options.workers) as sample:
        rows = [
            row(name, sample(partial(measure, name, options.firms), count))
            for name in options.economies or ECONOMIES
        ]
    header = ["economy", "true change", "estimated", "covered, %", "largest mean error of a year"]
    print(seeds.table(f"{count} samples of {options.firms} firms", header, rows))


if __name__ == "__main__":
    main()

"""The test for year terms, the fitted shock and the screening of roots, over many samples.

python -m benchmarks.defaults [--seeds N] [--engine inline]
"""

import argparse

import numpy as np

from benchmarks.replications import seeds
from benchmarks.replications.fitting import fit
from distmark.fitting.year_terms import SIZE
from distmark.simulate import simulate
from tests.support import markov_economies

SEEDS = 100
GUARD = {
    "no trend": {},
    "inflation alone": {"inflation": 0.02},
    "growing demand": {"demand_growth": 0.02},
    "rising markup": {"markup_growth": 0.011},
}
ROOTS = [
    {},
    {"flexible": 0.6, "price_persistence": 0.9, "capital_noise": 0.03},
    {"flexible": 0.85, "price_persistence": 0.95},
]


def measure(seed: int) -> seeds.Figures:
    figures: seeds.Figures = {}
    for name, options in GUARD.items():
        economy = simulate("trends", seed=seed, **options)
        found = fit(economy.frame, economy.job["models"]["fgt"] | {"year_effects": False})
        figures["the test rejects, %", name] = 100.0 * (found.diagnostics["year_pvalue"] < SIZE)

    economy = simulate("trends", seed=seed, quantity_error=0.3, shock_sd=0.0)
    frame = economy.frame
    for rule in (True, "fitted"):
        found = fit(frame, economy.job["models"]["fgt"] | {"correct_shock": rule})
        markup = found.elasticity * frame.revenue * np.exp(-found.shock) / frame.materials_cost
        case = f"error in quantity, correct_shock = {rule}"
        figures[case, "harmonic markup"] = frame.revenue.sum() / (frame.revenue / markup).sum()
        figures[case, "s.d. of its log"] = np.log(markup).std()

    economy = simulate("revenue-only", firms=3000, seed=seed, inflation=0.02)
    errors = fit(economy.frame, economy.job["models"]["kmt"]).elasticity
    errors = errors / economy.frame.true_elasticity - 1
    figures["kmt under inflation", "absolute error of the elasticity, %"] = 100 * abs(errors.mean())

    model = markov_economies.MODEL | {"method": "acf", "proxy": "price"}
    for screens in (False, True):
        wrong = []
        for options in ROOTS:
            frame = markov_economies.little_capital(500, seed, **options)
            frame[["y", "v", "k", "price"]] = np.exp(frame[["y", "v", "k", "price"]])
            found = fit(frame.assign(revenue=1.0), model | {"screen_roots": screens})
            wrong.append(abs(found.estimates["v"] - options.get("flexible", 0.7)) > 0.2)
        figures["wrong root, %", f"screen_roots = {screens}"] = 100 * np.mean(wrong)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    seeds.add_options(parser)
    options = parser.parse_args()
    with seeds.sampler(options.engine, options.workers) as sample:
        samples = sample(measure, options.seeds or SEEDS)
    rows = ([*key, seeds.average(values), f"{values.max():.3f}"] for key, values in samples.items())
    header = ["case", "figure", "mean (s.e.)", "largest"]
    print(seeds.table(f"{len(samples)} samples", header, rows))


if __name__ == "__main__":
    main()

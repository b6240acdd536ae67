"""How often a regression finds a link between size and markups that are all equal.

python -m benchmarks.regressions [--samples 100]
"""

import argparse

import pandas as pd

import distmark
from distmark.simulate import simulate

ON_SIZE = {"on": ["log(capital)"]}
REGRESSIONS = {
    "firm and year effects": ON_SIZE,
    "year effects": ON_SIZE | {"firm_effects": False},
    "markup as regressor": {"outcome": "log(capital)", "on": ["log(markup)"]},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--draws", type=int, default=99)
    options = parser.parse_args()
    found = []
    for seed in range(options.samples):
        economy = simulate("trends", firms=400, years=8, seed=seed)
        model = economy.job["models"]["fgt"]
        table = distmark.estimate(
            economy.frame,
            economy.job,
            models={form: model | {"form": form} for form in ("cobb-douglas", "translog")},
            aggregates={"regressions": REGRESSIONS, "indicators": False},
            draws=options.draws,
            seed=seed,
            engine="inline",
        ).regressions
        found.append(table[table["industry"].isna()])
    table = pd.concat(found).eval("draws = p_value <= 0.05")
    table["clustered"] = table["estimate"].abs() > 1.96 * table["analytic_se"]
    rates = table.groupby(["model", "regression"])[["draws", "clustered"]]
    print("The share of samples that reject at 5%:")
    print(rates.mean().assign(samples=rates.size()).round(3))


if __name__ == "__main__":
    main()

"""Errors and coverage of pooling on the ragged census: python -m benchmarks.pooling."""

import tempfile
from argparse import ArgumentParser

import numpy as np
import pandas as pd

import distmark
from distmark.results.batch import USABLE
from distmark.simulate import simulate

TERM = "elasticity[materials]"


def sample(seed: int, draws: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """One census, with industries of its own: its cells, and its years."""
    economy = simulate("census", seed=seed, structure=seed)
    with tempfile.TemporaryDirectory() as out:
        results = distmark.estimate(
            economy.frame,
            economy.job,
            pooling={"levels": [2]},
            draws=draws,
            seed=seed,
            out=out,
            engine="inline",
        )
        cells = results.estimates.query("term == @TERM").merge(results.cells, on="industry")
        years = results.series()
    truth = economy.frame.groupby("industry")["true_elasticity"].mean()
    return (
        cells.assign(truth=cells["industry"].map(truth), seed=seed),
        years.assign(truth=years["year"].map(economy.harmonic()), seed=seed),
    )


def held(rows: pd.DataFrame) -> float:
    return float(rows["truth"].between(rows["lower"], rows["upper"]).mean())


def error(rows: pd.DataFrame, column: str) -> float:
    return float(np.sqrt(((rows[column] - rows["truth"]) ** 2).mean()))


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=40)
    parser.add_argument("--draws", type=int, default=199)
    options = parser.parse_args()
    found = [sample(seed, options.draws) for seed in range(options.samples)]
    cells, years = (pd.concat(tables) for tables in zip(*found, strict=True))
    usable = cells[cells["status"].isin(USABLE)]
    print(f"{options.samples} censuses, {options.draws} draws")
    print(f"unpooled: error {error(usable, 'own_estimate'):.4f} in {len(usable) / len(cells):.0%}")
    print(f"pooled: error {error(cells, 'estimate'):.4f}, intervals hold {held(cells):.1%}")
    for size, rows in cells.groupby(pd.cut(cells["firms"], [0, 10, 30, 100, 300, np.inf])):
        print(
            f"  {size} firms: own weight {rows['own_weight'].mean():.2f}, error "
            f"{error(rows, 'estimate'):.4f} (own {error(rows, 'own_estimate'):.4f}), "
            f"intervals hold {held(rows):.1%}"
        )
    print(
        f"harmonic markup: least coverage {years['coverage'].min():.3f}, mean error "
        f"{(years['value'] - years['truth']).mean():+.4f}, intervals hold {held(years):.1%}"
    )


if __name__ == "__main__":
    main()

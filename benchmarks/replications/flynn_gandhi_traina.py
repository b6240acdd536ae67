"""Flynn, Gandhi and Traina (2019), tables 3 and 4: the bias of markups under known returns."""

import numpy as np
import pandas as pd

from benchmarks.replications.fitting import fit
from benchmarks.replications.seeds import Figures, average, table
from distmark.simulate import configure

SEEDS = 30

PAPER = {
    # (kappa, range of elasticities): percent bias in the mean and the standard deviation
    (0.0, 0.0): {"fgt": (0.44, 0.35), "acf": (8.97, 5.65)},
    (0.0, 0.1): {"fgt": (2.08, 0.53), "acf": (9.79, 5.88)},
    (0.05, 0.0): {"fgt": (0.42, 0.31), "acf": (8.89, 5.49)},
    (0.05, 0.1): {"fgt": (2.03, 0.44), "acf": (9.67, 5.77)},
    (0.1, 0.0): {"fgt": (0.28, 0.18), "acf": (9.29, 5.93)},
    (0.1, 0.1): {"fgt": (1.87, 0.33), "acf": (9.77, 5.98)},
    (0.5, 0.0): {"fgt": (4.58, 4.34), "acf": (11.98, 9.11)},
    (0.5, 0.1): {"fgt": (2.89, 4.77), "acf": (12.68, 9.58)},
}
MODELS = {"fgt": {}, "acf": {"method": "acf", "instruments": ["lag(materials, 2)"]}}


def measure(seed: int) -> Figures:
    figures = {}
    for kappa, spread in PAPER:
        design = configure(
            "monopolists", seed=seed, input_price_range=kappa, elasticity_range=spread
        )
        frames = list(design.frames())
        for method, settings in MODELS.items():
            model = design.model() | settings
            panel = pd.concat(one.assign(elasticity=fit(one, model).elasticity) for one in frames)
            for name, value in _biases(panel).items():
                figures[method, str(kappa), str(spread), name] = 100 * value
    return figures


def _biases(panel: pd.DataFrame) -> dict[str, float]:
    """As in the paper, against the markups that true elasticities give on observed revenue."""
    rows = panel.dropna(subset="elasticity")
    if rows.empty:
        return {"mean": np.nan, "sd": np.nan, "elasticity": np.nan, "refused": 1.0}
    cost = rows["materials_cost"]

    def moments(elasticity: pd.Series) -> np.ndarray:
        markup = elasticity * rows["revenue"] / cost
        return np.array([np.average(markup, weights=cost), np.cov(markup, aweights=cost) ** 0.5])

    mean, sd = moments(rows["elasticity"]) / moments(rows["true_elasticity"]) - 1
    return {
        "mean": mean,
        "sd": sd,
        "elasticity": (rows["elasticity"] / rows["true_elasticity"]).mean() - 1,
        "refused": 1 - len(rows) / len(panel),
    }


def report(samples: pd.DataFrame) -> list[str]:
    header = ["kappa", "returns", "mean: paper", "ours", "s.d.: paper", "ours"]
    header += ["elasticity: ours", "% of industries without markups"]
    tables = []
    for method, digits in (("fgt", 2), ("acf", 1)):
        rows = []
        for (kappa, spread), paper in PAPER.items():
            ours = samples[method, str(kappa), str(spread)]
            mean, sd, elasticity = (average(ours[x], digits) for x in ("mean", "sd", "elasticity"))
            returns, refused = "0.9 to 1.1" if spread else "1", f"{ours['refused'].mean():.0f}"
            rows.append(
                [kappa, returns, paper[method][0], mean, paper[method][1], sd, elasticity, refused]
            )
        tables.append(table(f"Tables 3 and 4, percent bias of `{method}`", header, rows))
    return tables

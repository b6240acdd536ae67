"""Demirer (2025), sections 7 and 8: Cobb-Douglas misstates markups if productivity augments labour.

The paper shows this on plant data. Here the truth is known.
"""

import numpy as np
import pandas as pd

from benchmarks.replications.fitting import fit, markups_given_shock
from benchmarks.replications.seeds import Figures, spread, table
from distmark.simulate import configure

SEEDS = 20

# As in the paper, Hicks-neutral models take labour and materials as one input.
NEUTRAL = {
    "method": "dynamic-panel",
    "output": "output",
    "flexible": ["variable"],
    "fixed": ["capital"],
    "instruments": ["variable_price", "lag(variable_price)"],
    "overidentify": True,
}
MODELS = ("Cobb-Douglas", "translog", "`demirer`, CES", "`demirer`, homothetic")
FIGURES = {
    "level": ("sales-weighted markup less the truth, points", 1),
    "mean": ("log gap from the mean elasticity", 3),
    "covariance": ("log gap from its covariance with size", 3),
    "correlation": ("correlation with true log markups", 2),
}


def measure(seed: int) -> Figures:
    design = configure("labour-augmenting", seed=seed, input_price_sd=0.25)
    frame, own = design.frame(0), design.job()["models"]["demirer"]
    models = (NEUTRAL, NEUTRAL | {"form": "translog"}, own, own | {"form": "homothetic"})
    sales = frame["revenue"] / frame["revenue"].mean()
    truth = frame["true_markup"]
    figures = {}
    for name, model in zip(MODELS, models, strict=True):
        markup = markups_given_shock(frame, fit(frame, model).elasticity)
        gap = np.log(markup.where(markup > 0) / truth)
        figures["level", name] = 100 * (sales * (markup - truth)).mean()
        figures["mean", name] = gap.mean()  # This and the next are equation 8.1's two terms.
        figures["covariance", name] = gap.cov(sales)
        figures["correlation", name] = (gap + np.log(truth)).corr(np.log(truth))
    # Under any Cobb-Douglas estimate, an input's log markup is a constant less its log share.
    planned = frame["revenue"] * np.exp(-frame["true_shock"])
    labour, materials = (np.log(planned / frame[f"{a}_cost"]) for a in ("labour", "materials"))
    figures["inputs", "Cobb-Douglas"] = labour.corr(materials)
    return figures


def report(samples: pd.DataFrame) -> list[str]:
    rows = [
        [label, *(spread(samples[figure, name], digits) for name in MODELS)]
        for figure, (label, digits) in FIGURES.items()
    ]
    between = spread(samples["inputs", "Cobb-Douglas"], 2)
    rows.append(["correlation of labour's and materials' log markups", between, "", "", ""])
    return [table("Markups in the `labour-augmenting` economy", ["", *MODELS], rows)]

"""Doraszelski and Jaumandreu (2021): table 1, and the reversal in table 2's last two columns."""

from itertools import product

import numpy as np
import pandas as pd

from benchmarks.replications.fitting import fit
from benchmarks.replications.seeds import Figures, average, spread, table
from distmark.simulate import configure
from distmark.simulate.population import Population, Productivity

SEEDS = 30

PERSISTENCE, LABOUR_PERSISTENCE = 0.9, 0.6
FITS = (0.99, 0.95, 0.9)
TABLE_1 = {0.3: (0.059, 0.131, 0.186), 0.45: (0.088, 0.197, 0.278), 0.6: (0.117, 0.262, 0.371)}
"""The bias, by the instrument's correlation with the prediction error and the first stage's R2."""

RESPONSES = (0.1, 0.2, 0.4)
PROXY = {
    "method": "acf",
    "proxy": ["price", "materials_price"],
    "overidentify": True,
    "second_stage": "output",
    "year_effects": True,
    "year_slopes": False,
    "time_shifts": True,
}
"""As in section 5: equation 5, with year dummies in both stages."""
MODELS = {
    "`acf`": PROXY | {"demand_shifter": ["dynamism"]},
    "`acf`, dynamism in the first stage": PROXY | {"controls": ["dynamism"]},
    "`acf`, `lagged_only`": PROXY | {"lagged_only": True},
    "`dynamic-panel`": {},
}


def measure(seed: int) -> Figures:
    figures = {}
    for correlation, r_squared in product(TABLE_1, FITS):
        frame = _one_input_panel(seed, correlation, r_squared)
        figures["bias", str(correlation), str(r_squared)] = _bias(frame)
    for response in RESPONSES:
        design = configure("demand-shocks", firms=5000, seed=seed, response=response)
        frame, key = design.frame(0), str(response)
        figures["slope", key, "true"] = _slope(frame, frame["true_markup"])
        for name, settings in MODELS.items():
            fitted = fit(frame, design.model() | settings)
            planned = frame["revenue"] * np.exp(-fitted.shock)
            markup = fitted.elasticity * planned / frame["materials_cost"]
            figures["slope", key, name] = _slope(frame, markup)
            figures["elasticity", key, name] = fitted.elasticity.mean()
            if "shifter_pvalue" in fitted.diagnostics:
                figures["rejects", key, name] = float(fitted.diagnostics["shifter_pvalue"] < 0.05)
    return figures


def _one_input_panel(seed: int, correlation: float, r_squared: float) -> pd.DataFrame:
    """Section 4's example, with an elasticity of one and labour of variance one.

    Price reveals productivity but for the prediction error, which next year's labour follows.
    """
    error_sd, news_sd, shape, burn_in = np.sqrt(1 - r_squared), 0.1, (30, 2000), 20
    law = Productivity(PERSISTENCE, news_sd)
    firms = Population.draw(np.random.default_rng(seed), shape, law, entry_exit=False)
    error = firms.normal(error_sd)
    productivity = firms.productivity + firms.accumulate(PERSISTENCE, error, error)
    rest = firms.normal(np.sqrt(1 - LABOUR_PERSISTENCE**2 - correlation**2))
    hiring = correlation * firms.lag(error) / error_sd + rest
    labour = firms.accumulate(LABOUR_PERSISTENCE, hiring, hiring)
    output, price = labour + productivity + firms.normal(0.1), error - productivity
    logs = {"labour": labour, "output": output, "price": price, "revenue": output + price}
    year, firm = np.indices(shape)
    columns = {"firm": firm, "year": year} | {name: np.exp(log) for name, log in logs.items()}
    return pd.DataFrame({name: values[burn_in:].ravel() for name, values in columns.items()})


def _bias(frame: pd.DataFrame) -> float:
    """Equation 12 on `acf`'s first stage: labour is its own instrument, and rho is known."""
    model = {"method": "acf", "output": "output", "flexible": ["labour"], "proxy": ["price"]}
    now = np.log(frame[["output", "labour"]])
    now["planned"] = now["output"] - fit(frame, model).shock
    last = PERSISTENCE * now.groupby(frame["firm"]).shift()
    instrument = now["labour"]
    moved = instrument.cov(now["output"] - last["planned"])
    return moved / instrument.cov(now["labour"] - last["labour"]) - 1


def _slope(frame: pd.DataFrame, markup: pd.Series) -> float:
    """Of the log markup on dynamism, with year effects."""
    dynamism = frame["dynamism"] - frame.groupby("year")["dynamism"].transform("mean")
    return dynamism.cov(np.log(markup)) / dynamism.var()


def report(samples: pd.DataFrame) -> list[str]:
    biases = [
        [correlation]
        + [
            f"{published:.3f} / {average(samples['bias', str(correlation), str(r_squared)])}"
            for r_squared, published in zip(FITS, row, strict=True)
        ]
        for correlation, row in TABLE_1.items()
    ]
    keys = [str(response) for response in RESPONSES]
    header = ["", *(f"`response` = {key}" for key in keys)]

    def rows(figure: str, names: list[str]) -> list[list[str]]:
        return [[name, *(spread(samples[figure, key, name]) for key in keys)] for name in names]

    rejects = [f"{samples['rejects', key, '`acf`'].mean():.0%}" for key in keys]
    return [
        table(
            "Table 1, bias of the elasticity: paper / ours",
            ["correlation", *(f"R2 = {r_squared}" for r_squared in FITS)],
            biases,
        ),
        table("Slope of the log markup on dynamism", header, rows("slope", ["true", *MODELS])),
        table(
            "The elasticity, whose true value is 0.7",
            header,
            [*rows("elasticity", list(MODELS)), ["`demand_shifter` test rejects at 5%", *rejects]],
        ),
    ]

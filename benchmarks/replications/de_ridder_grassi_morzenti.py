"""De Ridder, Grassi and Morzenti (2022), tables 4 to 7: quantity or revenue, and first stages."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from benchmarks.replications import de_ridder_published as paper
from benchmarks.replications.fitting import Fitted, fit, markups_given_shock
from benchmarks.replications.seeds import Figures, spread, table
from distmark.simulate import configure

SEEDS = 30

READINGS = {
    "variances": {"demand_sd": 0.19**0.5, "input_price_sd": 0.06**0.5},
    "standard deviations": {},
}
"""Table 3 calls its aggregate shocks' sizes standard deviations; its results fit variances."""
MAIN = "variances"
TERMS = {
    "v": "materials",
    "k": "capital",
    "vv": "materials*materials",
    "kk": "capital*capital",
    "vk": "materials*capital",
}
VARIANTS = ("Q full", "Q full, overidentified", "R full", "R full, not deflated")


def _models(full: dict) -> dict[str, dict]:
    exact = full | {"overidentify": False}
    models = {}
    for label, output in (("Q", "output"), ("R", "real_revenue")):
        models[f"{label} full"] = exact | {"output": output}
        models[f"{label} basic"] = exact | {"output": output, "controls": []}
        # A first stage that holds the output itself fits it exactly, and so purges nothing.
        none = {"controls": [f"log_{output}"], "degree": 1, "year_effects": False}
        models[f"{label} none"] = exact | {"output": output, **none}
    models["Q full, overidentified"] = full
    # As an optimiser that starts near the truth would choose.
    models["Q basic, near"] = models["Q basic"] | {"near": {"materials": 0.3}}
    models["R full, not deflated"] = exact | {"output": "revenue"}
    return models


def _prepare(frame: pd.DataFrame) -> pd.DataFrame:
    """Put inputs in the paper's units, and add the logs of both measures of output."""
    unit = np.exp(paper.mean_log_capital())
    return frame.assign(
        log_real_revenue=np.log(frame["real_revenue"]),
        log_output=np.log(frame["output"]),
        materials=frame["materials"] * unit,
        capital=frame["capital"] * unit,
    )


def measure(seed: int) -> Figures:
    figures = {}
    for reading, options in READINGS.items():
        design = configure("oligopoly", seed=seed, **options)
        frame, models = _prepare(design.frame(0)), _models(design.model())
        fits = {
            name: fit(frame, models[name]) for name in (models if reading == MAIN else VARIANTS)
        }
        for row, column, value in _figures(frame, fits):
            figures[reading, row, column] = value
    return figures


def _figures(frame: pd.DataFrame, fits: dict[str, Fitted]) -> Iterator[tuple[str, str, float]]:
    elasticities = {"true": frame["true_elasticity"]} | {n: f.elasticity for n, f in fits.items()}
    markups = pd.DataFrame({n: markups_given_shock(frame, e) for n, e in elasticities.items()})
    logs = np.log(markups.where(markups > 0))
    yield "price and materials", "true", frame["log_price"].corr(np.log(frame["materials"]))
    for name, fitted in fits.items():
        for label, term in TERMS.items():
            yield label, name, fitted.estimates.get(term, np.nan)
        own = logs[name] + frame["true_shock"] - fitted.shock
        yield "correlation, own shock", name, own.corr(logs["true"])
        yield "ok", name, float(fitted.status == "ok")
    for name, markup in logs.items():
        yield "elasticity", name, elasticities[name].mean()
        yield "elasticity s.d.", name, elasticities[name].std()
        yield "correlation", name, markup.corr(logs["true"])
        yield "mean", name, (markup * frame["revenue"]).mean() / frame["revenue"].mean()
        yield "s.d.", name, markup.std()
        yield "median", name, markup.median()
        yield "no markup", name, 100 * markup.isna().mean()
    for kind, matrix in (("pearson", logs.corr()), ("spearman", logs.rank().corr())):
        for first, second in combinations(logs, 2):
            yield kind, f"{first} and {second}", matrix.loc[first, second]
    yield from _regressions(frame, logs)


def _regressions(frame: pd.DataFrame, logs: pd.DataFrame) -> Iterator[tuple[str, str, float]]:
    """Equation 17: an outcome on the standardised log markup, with firm and year effects."""

    def within(values: pd.DataFrame) -> pd.DataFrame:
        for key in ("firm", "year"):  # One sweep is exact, as the panel is balanced.
            values = values - values.groupby(frame[key]).transform("mean")
        return values

    profit = 1 - frame["true_elasticity"] / frame["true_markup"]
    outcomes = within(pd.DataFrame({"profit rate": profit, "market share": frame["market_share"]}))
    for name, markup in within(logs / logs.std()).items():
        for label, outcome in outcomes.items():
            yield label, name, outcome.cov(markup) / markup.var()


def report(samples: pd.DataFrame) -> list[str]:
    ours = samples[MAIN]

    def beside(title: str, published: dict[str, tuple], digits: int) -> str:
        rows = []
        for place, name in enumerate(paper.COLUMNS):
            rows.append([f"{name}: paper", *(values[place] for values in published.values())])
            keys = [(row, name) for row in published]
            rows.append(["ours", *(spread(ours[k], digits) if k in ours else "" for k in keys)])
        return table(title, ["", *published], rows)

    return [
        _readings(samples),
        _strays(samples),
        beside("Table 4, the translog's coefficients", paper.TABLE_4, 3),
        beside("Table 5, log markups", paper.TABLE_5, 3),
        _correlations(ours),
        beside("Table 7, regressions on the standardised log markup", paper.TABLE_7, 4),
    ]


def _readings(samples: pd.DataFrame) -> str:
    figures = [
        ("price and materials", "true", "correlation of log price and materials", 0.42),
        ("elasticity s.d.", "true", "s.d. of true elasticities", 0.019),
        ("correlation", "Q full", "Q full: correlation with true log markups", "1.00"),
        ("correlation, own shock", "Q full", "the same with the estimated shock", ""),
        ("correlation", "Q full, overidentified", "the same with `overidentify`", ""),
        ("elasticity", "R full", "R full: mean elasticity", 0.32),
        ("elasticity", "R full, not deflated", "the same with nominal revenue", ""),
        ("no markup", "Q full", "Q full: % of rows without a positive markup", ""),
    ]
    rows = [
        [label, published, *(spread(samples[reading, row, column]) for reading in READINGS)]
        for row, column, label, published in figures
    ]
    return table("Two readings of the aggregate shocks", ["", "paper", *READINGS], rows)


def _strays(samples: pd.DataFrame) -> str:
    """Medians hide the seeds in which a distant solution was chosen, so count them."""
    ours, rows = samples[MAIN], []
    for name in (*paper.COLUMNS[1:], "Q full, overidentified", "Q basic, near"):
        stray = ~(ours["elasticity", name] - ours["elasticity", "true"]).abs().le(0.1)
        unflagged = int(ours["ok", name][stray].sum())
        rows.append([name, stray.sum(), unflagged, spread(ours["correlation", name], 2)])
    header = ["", "seeds", "of them with status `ok`", "correlation with true log markups"]
    return table("Seeds whose mean elasticity is missing or off by over 0.1", header, rows)


def _correlations(ours: pd.DataFrame) -> str:
    rows = [
        [
            pair,
            f"{pearson:.2f}",
            spread(ours["pearson", pair], 2),
            f"{spearman:.2f}",
            spread(ours["spearman", pair], 2),
        ]
        for pair, (pearson, spearman) in paper.TABLE_6.items()
    ]
    header = ["", "Pearson: paper", "ours", "Spearman: paper", "ours"]
    return table("Table 6, correlations of log markups", header, rows)

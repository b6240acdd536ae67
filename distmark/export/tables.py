"""The allow-list: the tables, columns and statistics that can be published, and on what terms."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from distmark.export import indicators, sweeps
from distmark.export.decisions import PLACE, among, cleared, refused
from distmark.export.decompositions import (
    both_years,
    public_decompositions,
    shows_withheld_estimate,
)
from distmark.export.population import read_table
from distmark.export.rounding import rounded
from distmark.results.load import ResultFolder
from distmark.results.schemas import SWEEP_TABLES
from distmark.spec.disclosure import DisclosureSpec

_MEANS = (
    *("harmonic", "sales_weighted", "cost_weighted", "geometric", "mean", "log_mean"),
    *("log_sd", "sales_weighted_log_sd", "dispersion_loss"),
    *("pareto_tail", "pareto_loss", "pareto_labour_share"),
)
"""Functions of sums over all of a cell's firms. `sd` and skewness can be made by one outlier."""
_LABELLED = ["model", "industry", "label"]


def _of_wholes(table: pd.DataFrame, decisions: pd.DataFrame) -> pd.DataFrame:
    return table[both_years(table, cleared(decisions, "all")) & table["statistic"].isin(_MEANS)]


def _of_both_models(table: pd.DataFrame, decisions: pd.DataFrame) -> pd.DataFrame:
    wholes = cleared(decisions, "all")
    return table[both_years(table, wholes) & both_years(table, wholes, model="other")]


def _differences(table: pd.DataFrame, decisions: pd.DataFrame) -> pd.DataFrame:
    return _of_both_models(table[table["statistic"].isin(_MEANS)], decisions)


def _model_gaps(table: pd.DataFrame, decisions: pd.DataFrame) -> pd.DataFrame:
    hidden = shows_withheld_estimate(table, decisions)
    hidden |= shows_withheld_estimate(table, decisions, model="other")
    return _of_both_models(table[~hidden], decisions)


def _correlations(table: pd.DataFrame, decisions: pd.DataFrame) -> pd.DataFrame:
    """Those over the firms of a published cell, and not over some smaller overlap of two."""
    table = _of_both_models(table[table["statistic"].isin(["levels", "ranks", "ratio"])], decisions)
    wholes, on = cleared(decisions, "all"), [*PLACE, "firms"]
    return table[
        among(table, wholes, on, firms="rows")
        | among(table, wholes, on, firms="rows", model="other")
    ]


def _groups(table: pd.DataFrame, decisions: pd.DataFrame) -> pd.DataFrame:
    on = [*PLACE, "by", "label", "firms"]
    passes = among(table, cleared(decisions, "group"), on, label="group")
    return table[passes & table["statistic"].isin(_MEANS)]


def _size_deciles(table: pd.DataFrame, decisions: pd.DataFrame) -> pd.DataFrame:
    """Without mean elasticities: taken from a window's, they would leave a withheld year's."""
    labelled = table.assign(label=table["decile"].astype("str"))
    allowed = table["statistic"].isin([*_MEANS, "sales_share"])
    return table[among(labelled, cleared(decisions, "decile"), [*PLACE, "label"]) & allowed]


def _distribution(table: pd.DataFrame, decisions: pd.DataFrame) -> pd.DataFrame:
    blurred = cleared(decisions, "percentile")[[*PLACE, "by", "label", "shown", "digits"]]
    blurred = blurred.rename(columns={"by": "weighting", "label": "statistic"})
    table = table.merge(blurred, how="left")
    percentiles = table[table["shown"].notna()].assign(value=lambda rows: rows["shown"])
    return pd.concat([percentiles, _of_wholes(table, decisions)]).sort_index()


def _of_windows(table: pd.DataFrame, decisions: pd.DataFrame) -> pd.DataFrame:
    return table[among(table, cleared(decisions, "window"), _LABELLED, label="window")]


def _cells(table: pd.DataFrame, decisions: pd.DataFrame) -> pd.DataFrame:
    """A window's rows, less the firms of its published years, would count a withheld year's."""
    whole = ~among(table, refused(decisions, "all"), ["model", "industry"])
    table = table.assign(rows=table["rows"].astype("Int64").where(whole))
    return _of_windows(_without_own_values(table, decisions), decisions)


def _without_own_values(table: pd.DataFrame, decisions: pd.DataFrame) -> pd.DataFrame:
    hidden = among(table, refused(decisions, "own"), _LABELLED, label="window")
    own = [name for name in table.columns if name.startswith("own_")]
    return table.assign(**{name: table[name].mask(hidden) for name in own})


def _estimates(table: pd.DataFrame, decisions: pd.DataFrame) -> pd.DataFrame:
    """Without the terms of a technology group, which holds only some of the cell's firms."""
    hidden = table["term"].str.contains(r" \| group \d+$")
    hidden |= among(table, refused(decisions, "pooled"), _LABELLED, label="window")
    return _of_windows(_without_own_values(table[~hidden], decisions), decisions)


def _indicators(table: pd.DataFrame, decisions: pd.DataFrame) -> pd.DataFrame:
    kept = np.zeros(len(table), dtype=bool)
    sets = dict(iter(decisions[decisions["part"] == indicators.PART].groupby("by")))

    def passed(family: str | None) -> pd.DataFrame:
        if family is None:
            return cleared(decisions, "all")
        return cleared(sets.get(family, decisions[:0]), indicators.PART)

    for statistic, positions in table.groupby("statistic").indices.items():
        if (needs := indicators.needs(str(statistic))) is None:
            continue
        rows = table.iloc[positions]
        then = rows.assign(year=rows["year"] - needs.lag)
        ok = among(then, passed(needs.counted), [*PLACE, "firms"])
        if needs.lag:
            ok &= among(rows, passed(needs.counted), PLACE)
        if needs.spans:
            ok &= among(rows.assign(year=rows["year"] - 1), passed(needs.counted), PLACE)
        for family in sets.keys() & needs.others:
            ok &= ~among(rows, refused(sets[family], indicators.PART), PLACE)
        if needs.counted is None:
            ok &= ~_weighs_withheld_anew(rows, decisions)
        kept[positions] = ok
    return table[kept]


def _weighs_withheld_anew(table: pd.DataFrame, decisions: pd.DataFrame) -> np.ndarray:
    """The economy's profit rate weighs industries by their returns to scale.

    Where those of a withheld industry are published, it is a second equation in its markup.
    """
    closed = refused(decisions, "all")
    closed = closed[among(closed, cleared(decisions, "window"), PLACE)]
    return table["industry"].isna().to_numpy() & among(table, closed, ["model", "year"])


def _of_sweep(table: pd.DataFrame, decisions: pd.DataFrame) -> pd.DataFrame:
    known, ok = cleared(decisions, sweeps.PART), table["statistic"].isin(_MEANS).to_numpy()
    for label in table.columns.intersection(["specification", "other"]):
        for year in table.columns.intersection(["year", "base_year"]):
            found = among(table, known, ["model", "label", "year"], label=label, year=year)
            ok = ok & (found | table[year].isna().to_numpy())
    return table[ok]


def _regressions(table: pd.DataFrame, decisions: pd.DataFrame) -> pd.DataFrame:
    return table[among(table, cleared(decisions, "regression"), _LABELLED, label="regression")]


_INTERVAL = "se lower upper"
_SHARES = "coverage flagged_share weak_share borrowed_share"
ALLOWED: dict[str, tuple[Callable[[pd.DataFrame, pd.DataFrame], pd.DataFrame], str]] = {
    "aggregates": (
        _of_wholes,
        f"model industry year statistic value {_INTERVAL} firms {_SHARES} draws_ok",
    ),
    "changes": (_of_wholes, f"model industry base_year year statistic value {_INTERVAL}"),
    "decompositions": (
        public_decompositions,
        f"model industry base_year year kind method statistic span component value {_INTERVAL}",
    ),
    "groups": (_groups, f"model industry year by group statistic value {_INTERVAL} firms"),
    "distribution": (_distribution, "model industry year weighting statistic value digits firms"),
    "size_deciles": (_size_deciles, "model industry year decile statistic value firms"),
    "estimates": (
        _estimates,
        f"""model industry window term estimate {_INTERVAL} analytic_se own_estimate own_lower
        own_upper""",
    ),
    "cells": (
        _cells,
        """model industry window first_year last_year status rows firms draws_ok draws_failed
        strength j_pvalue grade grade_reason own_weight""",
    ),
    "differences": (
        _differences,
        f"model other industry base_year year span statistic value {_INTERVAL}",
    ),
    "model_gaps": (_model_gaps, f"model other industry year statistic component value {_INTERVAL}"),
    "correlations": (_correlations, "model other industry year statistic value rows"),
    "regressions": (
        _regressions,
        f"""regression model industry outcome term estimate {_INTERVAL} p_value rows firms r2_within
        analytic_se draws_ok""",
    ),
    "indicators": (_indicators, f"model industry year statistic value {_INTERVAL} firms"),
    "sweep": (_of_sweep, f"specification model year statistic value {_INTERVAL} coverage"),
    "sweep_changes": (_of_sweep, f"specification model base_year year statistic value {_INTERVAL}"),
    "sweep_gaps": (
        _of_sweep,
        f"specification other model base_year year span statistic value {_INTERVAL}",
    ),
}


def public_tables(
    results: ResultFolder, decisions: pd.DataFrame, policy: DisclosureSpec
) -> tuple[dict[str, pd.DataFrame], dict[str, int]]:
    """The rounded public tables, and the rows that each has in the run."""
    tables, before = {}, {}
    for name, (select, columns) in ALLOWED.items():
        if name in SWEEP_TABLES and name not in results.tables:
            continue
        table = read_table(results, name)
        public = select(table, decisions).filter(columns.split())
        tables[name], before[name] = rounded(public.reset_index(drop=True), policy), len(table)
    if "sweep" in tables:
        choices, names = sweeps.public_choices(results.table("specifications"))
        for table in (tables[name] for name in SWEEP_TABLES if name in tables):
            for column in table.columns.intersection(["specification", "other"]):
                table[column] = table[column].map(names).astype("str")
        tables["specifications"], before["specifications"] = choices, len(choices)
    return tables, before

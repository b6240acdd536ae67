"""Trying methods on a part of the sample, without draws, to pass over those that fail on it."""

from typing import Any

import pandas as pd

from distmark import api
from distmark.api.starter.keys import Keys
from distmark.api.starter.sample import Sample
from distmark.errors import DistmarkError, NothingEstimated
from distmark.spec.panel import FileSpec

FALLBACK = "fgt"
"""Of the methods for sales alone, it least often goes astray on real panels."""
ROWS = 40_000
INDUSTRIES = 6
LEAST_SHARE = 0.6
"""Of the rows tried, those that must lie in industries with a credible estimate."""
LOWEST_MARKUP = 0.9
HIGHEST_ELASTICITY = 0.97
"""Above it the fit has found that spending is a fixed share of sales, and not the technology."""


def first_credible(
    sample: Sample, keys: Keys, job: dict[str, Any], options: dict[str, dict[str, Any]]
) -> tuple[str, str]:
    """The first method of `options` that passes, or else `FALLBACK`, and what was seen."""
    untried = FALLBACK, "The first rows allowed no trial of other methods."
    if keys.period.nunique() < 3 and not sample.complete:
        return untried
    frame = _part(sample, keys).drop(columns=list(job.get("prepare", {}).get("derive", ())))
    panel = {k: v for k, v in job["panel"].items() if k not in FileSpec.model_fields}
    (model,) = job["models"].values()
    failed = []
    for method, settings in options.items():
        models = {method: model | settings | {"method": method}}
        tried = {"panel": panel, "prepare": job.get("prepare", {}), "models": models}
        try:
            share = _credible_share(api.estimate(frame, tried, engine="inline"))
        except NothingEstimated:
            share = 0.0
        except DistmarkError:  # `check` reports it in full, with the file's own line numbers.
            return untried
        if share >= LEAST_SHARE:
            break
        failed.append(method)
    else:
        return FALLBACK, f"In a trial, none of {', '.join(failed)} gave credible estimates."
    if not failed:
        return method, ""
    return method, (
        f"In a trial on the largest industries, {' and '.join(failed)} too often gave no estimate, "
        f"an elasticity near 1 or a markup under {LOWEST_MARKUP}."
    )


def _part(sample: Sample, keys: Keys) -> pd.DataFrame:
    """Whole firms of the largest industries."""
    chosen = keys.industry.isin(keys.industry.value_counts().index[:INDUSTRIES])
    every = -(-int(chosen.sum()) // ROWS)
    return sample.frame[chosen & (pd.factorize(keys.firm)[0] % every == 0)]


def _credible_share(results: api.Results) -> float:
    typical = results.markups.groupby("industry")[["markup", "elasticity"]].median()
    credible = (typical["markup"] > LOWEST_MARKUP) & (typical["elasticity"] < HIGHEST_ELASTICITY)
    rows = results.cells.set_index("industry")["rows"]
    return float(rows[typical.index[credible]].sum() / rows.sum())

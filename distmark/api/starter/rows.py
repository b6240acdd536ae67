"""Which rows count: the usual filters of Compustat and Orbis, duplicates and survey weights."""

import json

import pandas as pd

from distmark.api.starter.draft import Draft
from distmark.api.starter.keys import Keys
from distmark.api.starter.sample import Sample
from distmark.spec.file import GAP

FILTERS: dict[tuple[str, ...], tuple[list[str | int], str]] = {
    ("indfmt",): (["INDL"], "the industrial format"),
    ("datafmt",): (["STD"], "standardised accounts"),
    ("consol",): (["C"], "consolidated accounts"),
    ("popsrc",): (["D"], "North American firms"),
    ("curcd",): (["USD"], "one currency"),
    ("conscode", "consolidationcode"): (
        ["U1", "U2"],
        "unconsolidated accounts, so that no subsidiary counts twice",
    ),
    ("nrmonths", "numberofmonths"): ([12], "full years"),
}
MANY_DUPLICATES = 0.05


def choose_rows(sample: Sample, keys: Keys, draft: Draft) -> None:
    kept = pd.Series(True, sample.frame.index)
    filters, reasons = [], []
    for names, (wanted, reason) in FILTERS.items():
        if name := sample.find(*names):
            passes = sample.frame[name].isin(wanted)
            if passes.any() and not (passes.all() and sample.complete):
                kept &= passes
                filters.append(f"{quoted(name)} in {json.dumps(wanted)}")
                reasons.append(reason)
    if filters:
        draft.put("prepare", "filter", filters, f"Keeps {'; '.join(reasons)}.")
    if "panel.firm" not in draft.gaps:
        _duplicates(sample, keys, kept, draft)
    weights = [name for name in sample.named("weight") if name in sample.numbers]
    for name in weights[:1]:
        if len(weights) == 1 and not sample.meanings[name].doubt:
            draft.put("panel", "weight", name, "Its name says that it is a survey weight.")
        else:
            draft.notes.append(f"If {name} is a survey weight, name it as weight under [panel].")


def quoted(name: str) -> str:
    """A column's name as an expression needs it."""
    return name if name.isidentifier() else f"`{name}`"


def _duplicates(sample: Sample, keys: Keys, kept: pd.Series, draft: Draft) -> None:
    rows = pd.DataFrame({"firm": keys.firm, "period": keys.period})[kept].dropna()
    repeated = rows.duplicated()
    if not repeated.any():
        return
    count = f"{repeated.sum():,} rows repeat a firm and year"
    if sample.frame.loc[rows.index].duplicated().sum() == repeated.sum():
        draft.put("prepare", "duplicates", "identical", f"{count}, and are exact copies.")
    elif repeated.mean() < MANY_DUPLICATES:
        reason = f'{count}. This keeps the one with most revenue; "sum" would add them up.'
        draft.put("prepare", "duplicates", "largest", reason)
    else:
        reason = f'{count}. Take "sum" if they are parts of a firm, "largest" if they are versions.'
        draft.put("prepare", "duplicates", GAP, reason)

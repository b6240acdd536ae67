"""Which column names the industry, and how many of its digits leave enough firms in each."""

import pandas as pd

from distmark.api.starter.draft import Draft, listed
from distmark.api.starter.names import preference
from distmark.api.starter.sample import YEAR, Sample
from distmark.report.text import capitalised
from distmark.report.verdict.advice import pooling_levels
from distmark.spec.file import GAP

ENOUGH_FIRMS = 30
"""Codes are shortened until three quarters of the rows lie in industries of this many firms."""
FEW_INDUSTRIES = 30


def find_industry(
    sample: Sample, draft: Draft, firm: pd.Series, used: list[str]
) -> tuple[list[str], pd.Series | None]:
    """The file's column of industries, if any, and each row's industry."""

    def nests(name: str) -> bool:
        values = sample.codes(name)
        steady = (values.groupby(firm).nunique() <= 1).mean()
        return bool(2 < values.nunique() <= firm.nunique() / 3 and steady > 0.85)

    def usable(name: str) -> bool:
        return name not in used and sample.codes(name).notna().mean() > 0.5

    if named := [name for name in sample.named("industry") if usable(name)]:
        name = min(named, key=lambda name: _fitness(sample, name, firm))
        reason = f"{capitalised(sample.meanings[name].reason)}."
    else:
        unknown = [name for name, said in sample.meanings.items() if said.concept is None]
        nesting = [n for n in unknown if usable(n) and sample.is_code(n) and nests(n)]
        coded = [name for name in nesting if _looks_coded(sample, name)]
        if len(coded) != 1:
            if nesting:
                reason = (
                    "Each industry is estimated by itself. Delete this line to treat all as one."
                )
                draft.put("panel", "industry", GAP, f"{reason} {listed(nesting)}")
            else:
                draft.notes.append("No column looks like an industry, so all firms form one.")
            return [], None
        name, reason = coded[0], "It alone is a code that groups whole firms."
    return [name], _set_industry(sample, draft, name, firm, reason)


def _looks_coded(sample: Sample, name: str) -> bool:
    codes = _digits(sample, name)
    if codes is None or codes.str.fullmatch(YEAR).mean() > 0.9:
        return False
    return bool(codes.str.len().between(2, 6).mean() > 0.8)


def _digits(sample: Sample, name: str) -> pd.Series | None:
    """Codes as text without points, if they are numbers, perhaps after a section's letter."""
    values = sample.codes(name).dropna()
    if name in sample.numbers and not sample.is_code(name):
        return values.map("{:05.2f}".format).str.replace(".", "")
    text = values.astype("int64").astype(str) if name in sample.numbers else values.astype(str)
    text = text.str.replace(r"[-. ]", "", regex=True)
    return text if text.str.fullmatch(r"[A-U]?\d+[A-Z]?").all() else None


def _large_enough(industry: pd.Series, firm: pd.Series) -> bool:
    sizes = firm[industry.index].groupby(industry).transform("nunique")
    return bool((sizes >= ENOUGH_FIRMS).mean() >= 0.75) or industry.nunique() <= FEW_INDUSTRIES


def _fitness(sample: Sample, name: str, firm: pd.Series) -> tuple[float, ...]:
    """Best is a complete column that serves as it is, and among those the finest."""
    values = sample.codes(name).dropna()
    serves = _large_enough(values, firm)
    return (
        -round(len(values) / len(firm), 1),
        not serves,
        -values.nunique() if serves else 0,
        _digits(sample, name) is None,
        preference(name),
    )


def _set_industry(
    sample: Sample, draft: Draft, name: str, firm: pd.Series, reason: str
) -> pd.Series:
    codes, column = _digits(sample, name), name
    industry = sample.codes(name).dropna().astype(str)
    if codes is not None:
        width = digits = int(codes.str.len().max())
        shortest = 2 + int(codes.str.match("[A-U]").any())
        # A number has lost its leading zero, whereas a much shorter code is a wider industry.
        pad = name in sample.numbers and codes.str.len().min() == width - 1 and width > 2
        padded = codes.str.zfill(width) if pad else codes
        while digits > shortest and not _large_enough(padded.str[:digits], firm):
            digits -= 1
        # Labels, and numbers such as 10.1, would not show which codes nest.
        disguised = name in sample.labelled or not sample.is_code(name)
        if digits < width or pad or (disguised and digits > shortest):
            column, industry = f"{name}_{digits}_digits", padded.str[:digits]
            recipe = {"column": name, **({"width": width} if pad else {}), "digits": digits}
            why = "Longer codes leave too few firms in an industry." if digits < width else ""
            draft.put("prepare.codes", column, recipe, why or "The code in full, with its zeros.")
    counted = f"It gives {industry.nunique()} industries." if industry.nunique() > 1 else ""
    source = f"From {name}. " if column != name else ""
    draft.put("panel", "industry", column, f"{source}{reason} {counted}".strip())
    if industry.nunique() > 1 or not sample.complete:
        levels = pooling_levels(set(industry))
        wider = "those whose codes start alike" if levels else "all the others"
        draft.put("pooling", "levels", levels, f"A noisy industry borrows from {wider}.")
    return industry.reindex(firm.index)

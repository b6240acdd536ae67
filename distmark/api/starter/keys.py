"""Which columns name the firm, the period and the industry."""

import math
from dataclasses import dataclass
from itertools import product

import pandas as pd

from distmark.api.starter.draft import Draft, listed
from distmark.api.starter.industries import find_industry
from distmark.api.starter.names import preference
from distmark.api.starter.sample import YEAR, Sample
from distmark.spec.file import GAP

_PERIOD = r"(?i)(fy ?)?(19|20)\d\d([-/ ]?[qmh]?\d{1,4}){0,2}|\d\d?[-/. ]?\w{1,3}[-/. ]?(19|20)\d\d"


@dataclass(frozen=True)
class Keys:
    """Each row's firm, year and industry, as far as they are known."""

    firm: pd.Series
    year: pd.Series
    period: pd.Series
    """The year, or in a quarterly panel the quarter."""
    industry: pd.Series
    columns: tuple[str, ...]


@dataclass(frozen=True)
class _Pair:
    firm: str
    year: str
    unique: float
    """The share of rows that repeat no earlier row's firm and period."""
    linked: float
    """The share of rows whose firm is also there in the year before."""


def find_keys(sample: Sample, draft: Draft) -> Keys:
    everyone = pd.Series(0, sample.frame.index)
    firms, periods = _firm_candidates(sample), _period_candidates(sample)
    pair = _best_pair(sample, firms, periods)
    if pair is None:
        reason = "The firm's id. No one column clearly identifies the rows together with a period."
        draft.put("panel", "firm", GAP, f"{reason} {listed(firms)}")
        firm, year, used = everyone.index.to_series(), everyone, []
        if len(periods) == 1:
            draft.put("panel", "year", periods[0], "It alone holds years or dates.")
            year, used = _years(sample, periods[0]), periods
        else:
            draft.put("panel", "year", GAP, f"The year or date. {listed(periods)}")
    else:
        firm, year = sample.codes(pair.firm), _years(sample, pair.year)
        used = [pair.firm, pair.year]
        _describe(sample, draft, pair, firm, year)
    source, industry = find_industry(sample, draft, firm, used)
    if blank := [name for name in (*used[:1], *source) if sample.filled_down(name)]:
        draft.put("panel", "fill_down", blank, "Only each firm's first row gives these.")
    period = year if pair is None else _periods(sample, pair.year)
    # Dates several times a year are quarters if most firms have them, and else a new year end.
    if pd.concat([firm, year], axis=1).duplicated().mean() < 0.4:
        period = year
    return Keys(firm, year, period, everyone if industry is None else industry, (*used, *source))


def _describe(sample: Sample, draft: Draft, pair: _Pair, firm: pd.Series, year: pd.Series) -> None:
    shared = "each row" if pair.unique == 1 else f"{math.floor(1000 * pair.unique) / 10}% of rows"
    reason = f"With {pair.year} it identifies {shared}: {firm.nunique():,} firms."
    draft.put("panel", "firm", pair.firm, reason)
    span = f"It holds {year.nunique()} years, from {year.min():.0f} to {year.max():.0f}."
    draft.put("panel", "year", pair.year, span)
    if quarter := _quarter_column(sample, pair.year):
        draft.put("panel", "quarter", quarter, "It numbers the quarters of each year.")
    step = math.gcd(*(int(gap) for gap in year.dropna().unique() - year.min()))
    if step > 1:
        draft.put("panel", "step", step, f"The years lie {step} apart.")


def _quarter_column(sample: Sample, year: str) -> str | None:
    name = sample.find("quarter", "qtr", "fqtr")
    numbered = name in sample.numbers and year in sample.numbers
    return name if name and numbered and sample.values(name).dropna().between(1, 4).all() else None


def _periods(sample: Sample, name: str) -> pd.Series:
    quarter = _quarter_column(sample, name)
    return 10 * sample.values(name) + sample.values(quarter) if quarter else sample.frame[name]


def _years(sample: Sample, name: str) -> pd.Series:
    if name in sample.numbers and sample.values(name).max() < 10_000:
        return sample.values(name) // 1
    values = sample.frame[name]
    if pd.api.types.is_datetime64_any_dtype(values) and (values.dt.month == 12).any():
        values = values - pd.Timedelta(days=7)  # A 52-week year can end in early January.
    years = values.astype(str).str.extract(YEAR)[0].astype("float64")
    return (
        years
        if years.notna().any()
        else pd.to_numeric(values, errors="coerce").rank(method="dense")
    )


def _firm_candidates(sample: Sample) -> list[str]:
    possible = [name for name in sample.frame if sample.meanings[name].concept in ("firm", None)]
    return [n for n in possible if sample.is_code(n) and sample.frame[n].nunique() > 2]


def _period_candidates(sample: Sample) -> list[str]:
    def holds_periods(name: str) -> bool:
        values = sample.frame[name].dropna()
        if sample.filled(name) < 0.5:
            return False
        if pd.api.types.is_datetime64_any_dtype(values):
            return True
        if sample.meanings[name].concept == "year":
            return bool(_years(sample, name).notna().any() and values.nunique() < 500)
        distinct = values.drop_duplicates().astype(str)
        return sample.meanings[name].concept in (None, "date") and bool(
            distinct.str.fullmatch(_PERIOD).mean() > 0.95
        )

    return [name for name in sample.frame if holds_periods(name)]


def _best_pair(sample: Sample, firms: list[str], periods: list[str]) -> _Pair | None:
    def measured(firm: str, period: str) -> _Pair:
        rows = pd.DataFrame(
            {"firm": sample.codes(firm), "period": _periods(sample, period), "year": years[period]}
        ).dropna()
        unique = 1 - rows.duplicated(["firm", "period"]).mean()
        waves = rows["year"].rank(method="dense").sort_values()
        linked = (waves.groupby(rows["firm"]).diff() <= 1).mean()
        covered = len(rows) > 0.7 * len(sample.frame)
        return _Pair(firm, period, float(unique) * covered, float(linked))

    def doubt(name: str) -> int:
        said = sample.meanings[name]
        return 9 if said.concept is None else said.doubt + 4 * (said.concept == "date")

    def rank(pair: _Pair) -> tuple[float, ...]:
        names = (pair.year, pair.firm)
        return (-round(pair.unique, 1), *map(doubt, names), *map(preference, names), -pair.unique)

    years = {name: _years(sample, name) for name in periods}
    # In a file of hundreds of amounts, trying every column as the id would take minutes.
    for tried in ([name for name in firms if sample.meanings[name].concept], firms):
        pairs = sorted((measured(*both) for both in product(tried, periods)), key=rank)
        if tried is firms:
            pairs = [pair for pair in pairs if pair.unique > 0.97 and pair.linked > 0.25]
        else:  # A long file that is sorted by year shows no link in its first rows.
            pairs = [p for p in pairs if p.unique > 0.4 and (p.linked > 0.1 or not sample.complete)]
        if pairs:
            best = pairs[0]
            rivals = [pair.firm for pair in pairs if rank(pair) == rank(best)]
            count = sample.frame[best.firm].nunique()
            return best if len(sample.frame[rivals].dropna().drop_duplicates()) <= count else None
    return None

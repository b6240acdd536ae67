"""Warnings that columns, although read rightly, do not mean what the job takes them for."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from distmark.panel.periods import calendar_years, period_unit
from distmark.panel.prepare.calendar import consecutive
from distmark.panel.prepare.formulas import is_numeral
from distmark.panel.prepare.joins import UNMATCHED
from distmark.panel.prepare.ledger import EXAMPLES
from distmark.panel.prepare.needs import Needs
from distmark.panel.prepare.timeline import wave_step
from distmark.panel.read.reading import Profile
from distmark.panel.read.request import Wanted
from distmark.panel.sample import log_values, usable
from distmark.spec.expression import columns_in, parse
from distmark.spec.job import Job
from distmark.spec.prepare import DeflatorSpec

FEW_LAGS = 0.2
"""As a share of a model's rows. Even a balanced panel of two years has half."""
_WITHOUT_LAGS = ("ols", "cost-share")
_LEAST_DRIFT = {True: 0.08, False: 0.3}
"""The log change of a price from which it is taken for inflation, by whether it is an index.
Firms' own prices also rise with their markups."""
_SAME_PRICES = "A markup needs both in current prices, or else it drifts with inflation."


def deflation_warnings(needs: Needs) -> Iterator[str]:
    """Where the job itself deflates one side of the revenue share."""
    revenue = needs.job.panel.revenue
    spending = {name for model in needs.job.models.values() for name in model.spending_columns}
    for name in sorted(spending) if revenue else ():
        of_revenue, of_spending = _deflators(str(revenue), needs), _deflators(name, needs)
        if of_revenue and of_spending and of_revenue != of_spending:
            problem = f"Spending {name!r} and revenue {revenue!r} are deflated by different prices"
        elif of_spending and not of_revenue:
            problem = f"Spending {name!r} is deflated, but revenue {revenue!r} is not"
        elif of_revenue and not of_spending:
            problem = f"Revenue {revenue!r} is deflated, but spending {name!r} is not"
        else:
            continue
        yield f"{problem}. {_SAME_PRICES} Name the nominal columns."


def drift_warnings(rows: pd.DataFrame, job: Job) -> Iterator[str]:
    """Where one of revenue and spending carries a price trend, and their ratio follows it.

    `rows` holds whole firms, sorted by key and year.
    """
    panel, years = job.panel, rows["_year"].to_numpy()
    later = np.flatnonzero(consecutive(rows)) + 1

    def path(logs: np.ndarray) -> np.ndarray:
        """Changes within firms, cumulated, so that entry and exit do not move it."""
        changes = pd.Series(np.clip(logs[later] - logs[later - 1], -2, 2)).groupby(years[later])
        return np.append(0, changes.mean().fillna(0).cumsum())

    def drifts(price: np.ndarray, other_price: np.ndarray, ratio: np.ndarray) -> bool:
        own, other = path(price), path(other_price)
        changes = pd.Series(price[later] - price[later - 1])
        markets = changes.groupby([years[later], rows["_industry"].array.codes[later]])
        is_index = (changes - markets.transform("median")).abs().median() < 0.01
        if np.ptp(own) < _LEAST_DRIFT[bool(is_index)] or np.ptp(other) > np.ptp(own) / 10:
            return False
        is_trend = abs(np.corrcoef(own, np.arange(len(own)))[0, 1]) > 0.8
        return is_trend and np.cov(path(ratio), own, ddof=0)[0, 1] > 0.4 * own.var()

    revenue = np.log(rows["_revenue"].to_numpy())
    for model in job.models.values() if len(later) else ():
        for name, cost in model.spending.items():
            if not {model.output, name, cost} <= {*model.log_columns, *model.spending_columns}:
                continue
            spending = log_values(rows, cost, panel)
            of_output = revenue - log_values(rows, model.output, panel)
            of_input = spending - log_values(rows, name, panel)
            sold = (f"revenue {panel.revenue!r}", f"output {model.output!r}")
            bought = (f"spending {cost!r}", f"input {name!r}")
            if drifts(of_output, of_input, revenue - spending):
                yield _drift(sold, bought, path(of_output))
            elif drifts(of_input, of_output, spending - revenue):
                yield _drift(bought, sold, path(of_input))


def count_pairs(rows: pd.DataFrame, job: Job) -> np.ndarray:
    """(1 + models, 2) the rows that have their firm's row of the period before, and all rows:
    first of the whole sample, and then of what each model can use."""
    follows, codes = consecutive(rows), rows["_industry"].array.codes
    counts = [(follows.sum(), len(rows))]
    for model in job.models.values():
        own = usable(rows, model, job.panel)
        counts.append(((follows & (np.diff(codes) == 0) & own[1:] & own[:-1]).sum(), own.sum()))
    return np.array(counts)


def lag_warnings(pairs: np.ndarray, periods: Collection[int], job: Job) -> Iterator[str]:
    """`pairs` is the whole panel's `count_pairs`."""
    panel, unit = job.panel, period_unit(min(periods))
    step = wave_step(set(calendar_years(np.array(list(periods))).tolist()))
    if len(periods) == 1 and all(m.method in _WITHOUT_LAGS for m in job.models.values()):
        return  # A cross-section, which these methods can take.
    if not pairs[0, 0]:
        remedy = (
            f"The years are {step} apart: set step = {step} under [panel]."
            if step > panel.step
            else f"Check that {panel.firm!r} is the firm and {panel.year!r} the year. For waves "
            "some years apart, set step under [panel], or number them 1, 2, 3."
        )
        yield f"No firm has rows in two consecutive {unit}s, so there are no lags. {remedy}"
        return
    for (name, model), (lags, rows) in zip(job.models.items(), pairs[1:], strict=True):
        if lags < FEW_LAGS * rows and model.method not in _WITHOUT_LAGS:
            yield (
                f"Model {name!r}: only {lags:,} of {rows:,} rows have the firm's previous {unit}, "
                f"and the estimates rest on those {lags:,} pairs of consecutive {unit}s. Check "
                "that ids stay the same over time, and whether the panel comes in waves (step)."
            )


def id_values(rows: pd.DataFrame) -> np.ndarray:
    """The value of each id that is text made of digits, once for each way to write it."""
    if pd.api.types.is_numeric_dtype(rows["_firm"]) or rows.empty:
        return np.empty(0, np.int64)
    ids = pc.unique(pa.array(rows["_firm"]))
    digits = pc.ascii_ltrim(ids.filter(pc.ascii_is_decimal(ids)), "0")
    fits = pc.is_in(pc.binary_length(digits), pa.array(range(1, 19)))
    return digits.filter(fits).cast(pa.int64()).to_numpy()


def id_warnings(values: Sequence[np.ndarray], job: Job) -> Iterator[str]:
    ordered = np.sort(np.concatenate(values))
    if len(twins := np.unique(ordered[1:][np.diff(ordered) == 0])):
        yield (
            f"Column {job.panel.firm!r} has {len(twins):,} id(s) that differ from another only by "
            f"leading zeros, such as {twins[0]}, and these count as different firms. If they are "
            "the same, set firm_width under [panel] to the ids' number of digits."
        )


def industry_warnings(names: Iterable[str], job: Job) -> Iterator[str]:
    alike = defaultdict(list)
    for name in sorted(names):
        is_code = bool(re.fullmatch(r"[\d.]+", name))
        spelling = re.sub(r"[.\s]", "", name.casefold())
        alike[spelling.lstrip("0") if is_code and "." not in name else spelling].append(name)
    # 1.11 and 11.1 are different codes, but 1.11 and 111 hardly.
    twins = [
        " and ".join(map(repr, same))
        for same in alike.values()
        if len(same) > 1 and not all(re.fullmatch(r"\d+(\.\d+)+", name) for name in same)
    ]
    if twins:
        yield (
            f"Some industries in {job.panel.industry!r} differ only by letter case, a full stop, a "
            f"space or a leading zero, and are estimated apart: {'; '.join(twins[:EXAMPLES])}. If "
            "they are the same, spell them alike, or map them under [prepare.codes]."
        )


def near_miss_warnings(needs: Needs, profiles: Mapping[Wanted, Profile]) -> Iterator[str]:
    """A text that no row has, although some have it but for letter case or zeros."""

    def loosely(text: str) -> str | float:
        return float(text) if is_numeral(text) and len(text) < 16 else text.casefold().strip(". ")

    spellings: dict[Wanted, dict[str | float, str]] = {}
    for wanted, text in sorted(needs.sought):
        values = set(profiles.get(wanted, Profile()).counts or ())
        if text in values or wanted.name in needs.numeric:
            continue
        if wanted not in spellings:
            spellings[wanted] = {loosely(value): value for value in sorted(values)}
        if near := spellings[wanted].get(loosely(text)):
            yield (
                f"[prepare] compares {wanted.name!r} with {text!r}, which no row has, although "
                f"some have {near!r}. Text must match exactly."
            )


def ledger_warnings(lines: Sequence[Mapping[str, Any]], job: Job) -> Iterator[str]:
    """Losses so large that they have one cause in the file's layout."""
    panel, read = job.panel, lines[0]["rows_left"]
    for name in (panel.firm, panel.year, panel.industry):
        reason = f"{name} is missing"
        lost = sum(
            line["rows"] for line in lines if (line["model"], line["reason"]) == (None, reason)
        )
        if lost > read / 4 and name not in {*panel.fill_down, *job.prepare.recipes}:
            yield (
                f"Column {name!r} is blank in {lost:,} of {read:,} rows, which are dropped. If a "
                f'blank means the value above it, set fill_down = ["{name}"] under [panel].'
            )
    for line in lines:
        found = re.fullmatch(rf"([\d,]+) rows that {UNMATCHED} in (.*)", line["reason"])
        if found and line["step"] == "join" and int(found[1].replace(",", "")) > read / 4:
            yield (
                f"{found[1]} of {read:,} rows have no match in {found[2]}. Check that both tables "
                "write their keys alike; firm_width under [panel] restores ids' leading zeros."
            )


def _deflators(name: str, needs: Needs) -> set[tuple[object, ...]]:
    """The indices by which a column is deflated; none if any part of it is not."""
    found: set[tuple[object, ...]] = set()
    waiting, seen = [name], {name}
    while waiting:
        recipe = needs.recipes.get(column := waiting.pop())
        if isinstance(recipe, DeflatorSpec):
            found.add((recipe.path, recipe.index))
        elif isinstance(recipe, str) and column not in (parts := set(columns_in(parse(recipe)))):
            waiting += parts - seen
            seen |= parts
        else:
            return set()
    return found


def _drift(nominal: tuple[str, str], real: tuple[str, str], price: np.ndarray) -> str:
    return (
        f"The {real[0]} looks deflated, while {nominal[0]} does not: {' over '.join(nominal)} "
        f"changes by {np.expm1(price[-1]):+.0%} over the panel, while {' over '.join(real)} stays "
        f"flat. {_SAME_PRICES} Check that both are nominal."
    )

"""Whether a finding survives a sweep, and which choice moves it most."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from distmark.report.findings import Findings
from distmark.report.text import capitalised, counted, direction, number, signed, some_of, whole
from distmark.report.verdict.standing import MOSTLY_WEAK, POOR_COVERAGE, Standing

HANGS_ON_SHAKY = "The sweep's answer hangs on specifications with few sales or mostly weak cells."
"""The doubt that tells a copy without the specifications' grades."""


@dataclass(frozen=True)
class Curve:
    """One model's harmonic markup in every specification."""

    findings: Findings

    @cached_property
    def choices(self) -> pd.DataFrame:
        """By specification, the value of each key that takes several, as text."""
        table = self.findings.rows("specifications").set_index("specification").map(_setting)
        return table.loc[:, table.nunique() > 1]

    @cached_property
    def model(self) -> str:
        """The lead, unless the sweep concerns other models alone."""
        findings = self.findings
        for model in (findings.lead, *findings.models):
            own = f"models.{model}."
            if any(not key.startswith("models.") or key.startswith(own) for key in self.choices):
                return model
        return findings.lead

    @cached_property
    def levels(self) -> pd.DataFrame:
        """In the last year that most specifications have."""
        return self._common("sweep", ["year"])

    @cached_property
    def changes(self) -> pd.DataFrame:
        """Over the longest period that most specifications have."""
        return self._common("sweep_changes", ["base_year", "year"])

    def _common(self, table: str, period: list[str]) -> pd.DataFrame:
        rows = self.findings.values(table, model=self.model, statistic="harmonic")
        span = rows["year"] - rows["base_year"] if "base_year" in period else rows["year"]
        ranked = rows.assign(count=rows.groupby(period)["value"].transform("size"), span=span)
        best = ranked.sort_values(["count", "span", "year"]).tail(1)[period]
        return rows.merge(best, on=period)

    @cached_property
    def effects(self) -> pd.DataFrame:
        """By key, how far apart its values put the `level` and the `change`, all else equal."""
        found = {"level": self._ranges(self.levels), "change": self._ranges(self.changes)}
        return pd.DataFrame(found, dtype=float).sort_values("level", ascending=False)

    def _ranges(self, rows: pd.DataFrame) -> dict[str, float]:
        values = rows.set_index("specification")["value"].reindex(self.choices.index)
        found = {}
        for key in self.choices:
            others = [self.choices[other] for other in self.choices if other != key]
            alike = values.groupby(others or np.zeros(len(values)))
            found[key] = (alike.max() - alike.min())[alike.count() > 1].mean()
        return found

    def name(self, key: str) -> str:
        return key.removeprefix(f"models.{self.model}.")

    @cached_property
    def support(self) -> pd.DataFrame:
        """By specification, the `coverage` and the share of all sales that is `firm`: covered, and
        not weak. Each is for the worse end of the change, and NaN where it is unknown."""
        found = {}
        for change in self.changes.itertuples():
            if own := self.findings.specification(change.specification):
                years = own.rows("coverage", model=self.model, industry=None)
                ends = years[years["year"].isin([change.base_year, change.year])]
                firm = ends["coverage"] * (1 - ends["weak_share"])
                found[change.specification] = ends["coverage"].min(), firm.min()
        table = pd.DataFrame.from_dict(found, "index", float, ["coverage", "firm"])
        return table.reindex(self.changes["specification"])

    @cached_property
    def shaky(self) -> np.ndarray:
        """Whether each of the `changes` rests on few sales, or mostly on weak cells or on none."""
        coverage, firm = self.support.to_numpy().T
        return (coverage < POOR_COVERAGE) | (firm < 1 - MOSTLY_WEAK)

    @property
    def has_trend(self) -> bool:
        rolling = any(key.split(".")[0] == "windows" or ".method" in key for key in self.choices)
        is_constant = not rolling and Standing(self.findings, self.model).is_constant
        return not (self.changes.empty or is_constant)

    @property
    def hangs_on_shaky(self) -> bool:
        """Whether the answer is another without the shaky specifications, or there is none."""
        if not self.findings.is_whole:
            given = (self.findings.manifest.get("doubts") or {}).get(self.model, ())
            return any(text == HANGS_ON_SHAKY for text, _ in given)
        if not (self.has_trend and self.shaky.any()):
            return False
        others = self.changes[~self.shaky]
        return len(others) < 2 or _judge(others, "")[0] != _judge(self.changes, "")[0]

    def survival(self) -> tuple[str, str, bool]:
        """In a word, in a sentence, and whether the finding holds throughout."""
        if not self.has_trend:
            return "Only the level can be compared", "", True
        changes, total = self.changes, len(self.choices)
        every = f"all {total:,} specifications" if total != 2 else "both specifications"
        if len(changes) < total:
            every = f"the {len(changes):,} of {total:,} specifications that give a figure"
        short, sentence = _judge(changes, every)
        if self.shaky.any():
            sentence += f" {self._of_shaky()}"
        elif self.hangs_on_shaky:
            sentence += " But see below."
        if self.findings.is_whole and (unread := int(self.support["firm"].isna().sum())):
            sentence += f" The grades of {counted(unread, 'specification')} cannot be read."
        if self.hangs_on_shaky:
            return "Unsure", sentence, False
        return short, sentence, short == "Yes"

    def _of_shaky(self) -> str:
        names, others = self.changes["specification"][self.shaky], self.changes[~self.shaky]
        fault = f"rest{'s' * (len(names) == 1)} on few sales or mostly on weak cells"
        if others.empty:
            return f"But {'it' if len(names) == 1 else 'all of them'} {fault}."
        text = f"{len(names):,} of them {fault} ({some_of(names, 1)})"
        if len(others) == 1:
            return f"But {text}, which leaves nothing to compare."
        if self.hangs_on_shaky:
            return f"But {text}. {_judge(others, f'the other {len(others):,}')[1]}"
        return f"{text}; the others alone give the same answer."

    def movers(self) -> str:
        levels = self.levels
        text = (
            f"The level in {whole(levels['year'].max())} runs from "
            f"{number(levels['value'].min())} to {number(levels['value'].max())}."
        )
        effects = self.effects.dropna(axis=1, how="all")
        most = {answer: effects[answer].idxmax() for answer in effects if effects[answer].max() > 0}
        if len(effects) < 2 or not most:
            return text
        by = {answer: number(effects[answer][key]) for answer, key in most.items()}
        if len(most) == 2 and most["level"] == most["change"]:
            return (
                f"{text} The choice of {self.name(most['level'])} matters most: it moves the level "
                f"by {by['level']} and the change by {by['change']}."
            )
        parts = [f"the {one} moves most with {self.name(most[one])} (by {by[one]})" for one in most]
        return f"{text} {capitalised(', and '.join(parts))}."

    def __bool__(self) -> bool:
        return len(self.choices) > 1 and not self.levels.empty


def _judge(changes: pd.DataFrame, every: str) -> tuple[str, str]:
    """Whether these changes agree, in a word and in a sentence that calls them `every`."""
    found = pd.Series([direction(row.lower, row.upper) for row in changes.itertuples()])
    low, high = changes["value"].min(), changes["value"].max()
    span = f"the change runs from {signed(low)} to {signed(high)}"
    one_sign, kind = low > 0 or high < 0, "rise" if low > 0 else "fall"
    if found.nunique() == 1 and found[0] in ("a rise", "a fall"):
        return "Yes", f"The {kind} survives in {every}: {span}."
    if (found == "no clear change").all():
        return "Yes", f"{capitalised(every)} find no clear change: {span}."
    tally = ", ".join(f"{what} in {count:,}" for what, count in found.value_counts().items())
    tally = "" if found.nunique() == 1 else f" ({tally})"
    if one_sign:
        return "In sign only", f"The sign of the {kind} survives in {every}{tally}: {span}."
    return "No", f"The finding does not survive: over {every}{tally} {span}."


def _setting(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, str):
        return value
    if not isinstance(value, list | dict) and pd.isna(value):
        return "none"
    return f"{value:g}" if isinstance(value, float) else json.dumps(value, default=str)

"""The first rows of a file, with codes for missing values taken out."""

import re
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from distmark.api.starter.draft import Draft
from distmark.api.starter.names import meaning
from distmark.errors import DataError
from distmark.panel.read.survey import survey

ROWS = 300_000
YEAR = r"((?:19|20)\d\d)"
_LARGEST_LOG = 35
_CODE = re.compile(r"-(9+|8{2,}|7{2,}|10{2,}|1)|9{5,}")
_SINGLE_PRECISION = {1e8: 99_999_999, 1e9: 999_999_999}
"""What a row of nines becomes in a Stata float."""
_NUMBER = r"[-+($]?\d[\d.,' ]*(?:[eE][-+]?\d+)?\)?"


class Sample:
    def __init__(self, path: str, reading: dict[str, Any], draft: Draft) -> None:
        found = survey(path, ROWS, **reading)
        words = [] if "missing" in reading else _words_among_numbers(found.sample)
        if words:
            found = survey(path, ROWS, missing=words, **reading)
        draft.notes += found.warnings
        if found.sample.empty:
            raise DataError(f"{path} has no rows. Name a file with a row for each firm and year.")
        self.frame: pd.DataFrame = found.sample.reset_index(drop=True)
        self.complete: bool = found.complete
        self.labelled = {column.name for column in found.columns if column.value_labels}
        labels = {column.name: column.label for column in found.columns}
        self.meanings = {name: meaning(name, labels.get(name)) for name in self.frame}
        self.numbers = [name for name in self.frame.select_dtypes("number") if self.filled(name)]

        codes = {name: code for name in self.numbers if (code := self._missing_code(name))}
        for name, code in codes.items():
            self.frame[name] = self.frame[name].mask(self.frame[name] == code)
        if missing := [*words, *sorted({_SINGLE_PRECISION.get(c, c) for c in codes.values()})]:
            reason = "These stand among numbers, and look like codes for a missing value."
            if "missing" not in reading:
                draft.put("panel", "missing", missing, reason)

    def filled(self, name: str) -> float:
        return float(self.frame[name].notna().mean())

    def named(self, *concepts: str) -> list[str]:
        return [name for name, said in self.meanings.items() if said.concept in concepts]

    def find(self, *names: str) -> str | None:
        """The column with one of these names, in any case and spacing."""
        return next((n for n in self.frame if re.sub("[^a-z]", "", n.lower()) in names), None)

    def is_code(self, name: str) -> bool:
        """Whole numbers or text."""
        column = self.frame[name]
        if name in self.numbers:
            return bool((self.values(name).dropna() % 1 == 0).all())
        return bool(column.notna().any()) and not pd.api.types.is_datetime64_any_dtype(column)

    def filled_down(self, name: str) -> bool:
        """Blank on most rows, and given again at least every few dozen rows from the first on."""
        given = self.frame[name].notna()
        runs = given.cumsum().value_counts()
        return bool(given.iloc[0] and given.mean() <= 0.6 and runs.max() <= 100)

    def codes(self, name: str) -> pd.Series:
        return self.frame[name].ffill() if self.filled_down(name) else self.frame[name]

    def values(self, name: str) -> pd.Series:
        return self.frame[name].astype("float64")

    def log(self, name: str) -> pd.Series:
        values = self.values(name)
        return values if self.in_logs(name) else np.log(values.where(values > 0))

    def in_logs(self, name: str) -> bool:
        values = self.values(name).dropna()
        if values.abs().max() > _LARGEST_LOG:
            return False
        if "log" in self.meanings[name].marks or self._log_shaped(name):
            return True
        return self._mostly_logs and bool(values.skew() < 1.5)

    def _log_shaped(self, name: str) -> bool:
        """Firms' sizes have a long right tail, which logs remove."""
        values = self.values(name).dropna()
        if values.abs().max() > _LARGEST_LOG or (values % 1 == 0).all():
            return False
        return bool((values < 0).mean() > 0.02 or (values.skew() < 1 and values.std() > 0.5))

    @cached_property
    def _mostly_logs(self) -> bool:
        fractional = [name for name in self.numbers if (self.values(name) % 1 > 0).any()]
        large = [name for name in fractional if self.values(name).abs().max() > _LARGEST_LOG]
        shaped = sum(map(self._log_shaped, fractional))
        return not large and shaped > 0.6 * len(fractional)

    def _missing_code(self, name: str) -> int | None:
        """A repeated extreme such as -999 that lies far from every other value."""
        values = self.values(name).dropna()
        for extreme in (values.min(), values.max()):
            rest = values[values != extreme]
            code = _SINGLE_PRECISION.get(extreme, extreme)
            if code % 1 or not _CODE.fullmatch(f"{code:.0f}") or rest.nunique() < 10:
                continue
            apart = (rest >= 0).mean() > 0.99 or rest.min() > extreme / 10
            if len(values) - len(rest) > 1 and (apart if extreme < 0 else rest.max() < extreme):
                return int(extreme)
        return None


def _words_among_numbers(frame: pd.DataFrame) -> list[str]:
    """Words such as "confidential" in columns of amounts."""
    words: set[str] = set()
    for name in frame.select_dtypes(exclude=["number", "datetime", "bool"]):
        values = frame[name].dropna().astype(str).str.strip()
        others = values[~values.str.fullmatch(_NUMBER)]
        is_code = meaning(name).concept in ("firm", "industry", "year", "date")
        if not is_code and len(others) < len(values) / 2 and others.nunique() <= 4:
            words |= set(others)
    return sorted(words)

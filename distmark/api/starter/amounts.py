"""Which columns hold revenue, output, inputs and spending, and which of them are deflated."""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np
import pandas as pd

from distmark.api.starter.draft import Draft, listed
from distmark.api.starter.keys import Keys
from distmark.api.starter.names import ORDERED, preference
from distmark.api.starter.rows import quoted
from distmark.api.starter.sample import Sample
from distmark.spec.file import GAP

DRIFT = 0.005
"""The yearly change in the ratio of two columns from which one counts as the other, deflated."""
SHARES = (0.05, 1.2)
"""The range of the median firm's spending over its revenue."""
_MOST_COMPARED = 25
_LEAST_FILLED = 0.15


@dataclass(frozen=True)
class Pick:
    column: str
    reason: str

    @property
    def known(self) -> bool:
        return self.column != GAP


@dataclass(frozen=True)
class Flow:
    """Something bought or sold, in money of the day and in real terms."""

    nominal: Pick | None = None
    real: Pick | None = None

    def __bool__(self) -> bool:
        return bool(self.nominal or self.real)

    @property
    def best(self) -> Pick | None:
        return self.real or self.nominal


class Amounts:
    def __init__(self, sample: Sample, keys: Keys, draft: Draft) -> None:
        self.sample, self.keys, self.draft = sample, keys, draft
        self.columns = [
            name
            for name in sample.numbers
            if name not in keys.columns and sample.frame[name].nunique() > 5
        ]

    def flow(self, *concepts: str) -> Flow:
        """The nominal and the real column of a concept, from names first and then from the data."""
        names = self._amounts(*concepts)
        marks = {name: self.sample.meanings[name].marks for name in names}
        real = [name for name in names if "real" in marks[name] or self._is_quantity(name)]
        nominal = [name for name in names if name not in real]
        if not real and len(nominal) > 1:
            real = self._unmarked_real(nominal) or self._drifting(nominal)
            nominal = [name for name in nominal if name not in real]
        flow = Flow(self._choose(nominal), self._choose(real))
        if flow.nominal and flow.nominal.known and not flow.real and "labour" not in concepts:
            return Flow(flow.nominal, self._deflated(flow.nominal.column, concepts))
        return flow

    def price(self, *concepts: str | None) -> str | None:
        found = [
            name
            for name in self.sample.numbers
            if "price" in (said := self.sample.meanings[name]).marks
            and said.concept in concepts
            and not said.doubt
            and not said.marks & {"real", "log"}
            and self.sample.values(name).min() > 0
            and self.sample.frame[name].nunique() > 1
        ]
        return min(found, key=lambda n: self.sample.meanings[n].concept is None, default=None)

    def spread(self, logs: pd.Series) -> float:
        """The standard deviation between firms of one industry and year."""
        means = logs.groupby([self.keys.industry, self.keys.year]).transform("mean")
        return float((logs - means).std())

    def ratio(self, top: str, bottom: str) -> pd.Series:
        return (self.sample.log(top) - self.sample.log(bottom)).dropna()

    def share(self, top: str, bottom: str) -> float:
        ratio = self.ratio(top, bottom)
        return float(np.exp(ratio.median())) if len(ratio) else np.nan

    def drift(self, top: str, bottom: str) -> float:
        yearly = self.ratio(top, bottom).groupby(self.keys.year).median()
        if len(yearly) < 2:
            return 0.0
        return float(np.polyfit(yearly.index, yearly, 1)[0])

    @cached_property
    def sizes(self) -> list[str]:
        """Columns that could be amounts of any kind, the largest first."""
        said = self.sample.meanings
        names = [
            name
            for name in self.columns
            if said[name].concept not in ("other", "firm", "year", "date", "industry", "weight")
            and not said[name].marks & {"price", "share"}
            and self.sample.log(name).notna().mean() > _LEAST_FILLED
        ]
        return sorted(names, key=lambda name: -self.sample.log(name).median())

    @cached_property
    def twins(self) -> dict[str, str]:
        """Each column that looks like another one deflated, and that other one."""
        pairs = sorted(
            (spread, real, nominal)
            for nominal, real in permutations(self.sizes[:_MOST_COMPARED], 2)
            if (spread := self._deflates(real, nominal)) < np.inf
        )
        return {real: nominal for _, real, nominal in reversed(pairs)}

    def spending_candidates(self, revenue: str | None) -> list[str]:
        """Columns that are a steady and sizeable share of revenue, or of the largest amount."""
        nominal = [name for name in self.sizes if name not in self.twins]
        top = revenue or next(iter(nominal), None)
        found = []
        for name in nominal:
            said = self.sample.meanings[name]
            if top is None or name == top or said.concept is not None or "real" in said.marks:
                continue
            low, high = self.ratio(name, top).quantile([0.25, 0.75])
            if SHARES[0] < self.share(name, top) < SHARES[1] and high - low < 1:
                found.append(f"{name} ({self.share(name, top):.0%} of {top})")
        for name in self.columns:
            said = self.sample.meanings[name]
            if "share" in said.marks and said.concept in (None, "materials") and not said.doubt:
                found.append(f"revenue times {name}, once made under [prepare.derive]")
        return found

    def gap(self, *, real: bool | None = None) -> Pick:
        """A gap whose candidates are the amounts without a known meaning."""
        names = [name for name in self.sizes if self.sample.meanings[name].concept is None]
        if real is not None:
            names = [name for name in names if real or name not in self.twins]
            names.sort(key=lambda name: name not in self.twins)
        twins = self.twins
        hints = [f"{n} (like {twins[n]} deflated)" if n in twins else n for n in names]
        return Pick(GAP, listed(hints or self.sizes))

    def _amounts(self, *concepts: str) -> list[str]:
        return [
            name
            for name in self.sample.named(*concepts)
            if name in self.columns
            and ("real" in (marks := self.sample.meanings[name].marks) or "price" not in marks)
            and "share" not in marks
            and self.sample.log(name).notna().mean() > _LEAST_FILLED
        ]

    def _is_quantity(self, name: str) -> bool:
        return any(word in name.lower() for word in ("quantit", "qty", "units"))

    def _unmarked_real(self, names: list[str]) -> list[str]:
        """Of "materials" and "materials_cost", or "output" and "sales", the first is real."""
        said = self.sample.meanings
        money = [n for n in names if "nominal" in said[n].marks or said[n].concept == "revenue"]
        sure = [name for name in money if said[name].doubt == min(said[n].doubt for n in names)]
        if not sure:
            return []
        return [
            name
            for name in names
            if name not in money
            and said[name].doubt <= 1
            # Production differs from sales by stocks alone, so that their ratio stays near 1.
            and (
                abs(self.share(sure[0], name) - 1) > 0.1
                or abs(self.drift(sure[0], name)) > DRIFT
                or self.spread(self.ratio(sure[0], name)) > 0.15
            )
        ]

    def _drifting(self, names: list[str]) -> list[str]:
        """Of "sales" and "sales_2015", the one that inflation leaves behind."""
        own = [name for name in names if name.lower() not in ORDERED]
        return [
            real for real, nominal in permutations(own, 2) if self._deflates(real, nominal) < np.inf
        ]

    def _deflates(self, real: str, nominal: str) -> float:
        """How far firms' ratios lie from one common deflator; infinite where they are none."""
        spread = self.spread(self.ratio(nominal, real))
        return spread if spread < 0.1 and self.drift(nominal, real) > DRIFT else np.inf

    def _choose(self, names: list[str]) -> Pick | None:
        def rank(name: str) -> tuple[float, ...]:
            said = self.sample.meanings[name]
            complete = self.sample.filled(name) > 0.7 * max(map(self.sample.filled, names))
            logged = "log" in said.marks
            return (not complete, said.doubt, said.concept == "output", logged, preference(name))

        if not names:
            return None
        names = sorted(names, key=rank)
        best, others = names[0], names[1:]
        tied = [name for name in others if rank(name) == rank(best)]
        # Columns that say nearly the same, as employees and hours do, leave nothing to decide.
        if any(not self.ratio(best, name).std() < 0.3 for name in tied):
            return Pick(GAP, f"Several names fit. {listed([best, *tied])}")
        also = f", and it is preferred to {', '.join(others[:3])}" if others else ""
        return Pick(best, f"{self.sample.meanings[best].reason}{also}")

    def _deflated(self, nominal: str, concepts: tuple[str, ...]) -> Pick | None:
        """A new column, where the file has a price or a deflator for this one."""
        price = self.price(*concepts, *([None] if "revenue" in concepts else []))
        if price is None or self.sample.in_logs(nominal):
            return None
        name = f"real_{nominal}"
        self.sample.frame[name] = self.sample.values(nominal) / self.sample.values(price)
        self.sample.meanings[name] = self.sample.meanings[nominal]
        formula = f"{quoted(nominal)} / {quoted(price)}"
        self.draft.put("prepare.derive", name, formula, f"By its name, {price} is its price.")
        return Pick(name, f"it is {nominal} deflated")

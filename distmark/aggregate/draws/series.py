"""The tables with bootstrap intervals, for one industry or for the whole economy."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from distmark.aggregate.draws import decompose
from distmark.aggregate.draws.intervals import good_draws, intervals
from distmark.aggregate.draws.statistics import HEADLINES, Series, Sums, headlines, statistics
from distmark.aggregate.draws.sums import parse_group_sum
from distmark.aggregate.tables import Sheets


@dataclass(frozen=True)
class Scope:
    """Where the series of one industry go; those of the economy where `industry` is None."""

    sheets: Sheets
    industry: str | None
    years: np.ndarray
    level: float

    def add_all(self, models: dict[str, Sums]) -> None:
        with np.errstate(all="ignore"):  # A draw that holds no firm is 0/0, and is left out.
            for model, sums in models.items():
                years, (sums,) = self._covered(sums)
                self._add_aggregates(model, years, sums)
                self._add_decompositions(model, years, sums)
                self._add_groups(model, years, sums)
            for model, other in combinations(models, 2):
                years, pair = self._covered(models[model], models[other])
                self._add_differences({"model": model, "other": other}, years, *pair)

    def _covered(self, *models: Sums) -> tuple[np.ndarray, list[Sums]]:
        """The years in which every one of `models` has markups, and their sums in those years."""
        kept = np.all([sums["one*firms"][:, 0] > 0 for sums in models], axis=0)
        return self.years[kept], [{name: sums[name][kept] for name in sums} for sums in models]

    def _add(self, table: str, label: str, series: Series, **columns: Any) -> None:
        """A row for each year and each of `series`. Arrays among `columns` are (years,)."""
        stacked = np.stack(list(series.values()), axis=1)
        columns = {
            name: value[:, None] if isinstance(value, np.ndarray) else value
            for name, value in columns.items()
        }
        columns |= {label: list(series), "value": stacked[..., 0]} | intervals(stacked, self.level)
        if table == "aggregates":
            columns["draws_ok"] = good_draws(stacked)
        self.sheets.add(table, industry=self.industry, **columns)

    def _add_aggregates(self, model: str, years: np.ndarray, sums: Sums) -> None:
        found, sales = statistics(sums), sums["one*sales"][:, 0]
        self._add(
            "aggregates",
            "statistic",
            found,
            model=model,
            year=years,
            firms=np.round(sums["one*firms"][:, 0]),
            coverage=np.minimum(sales / sums["panel_sales"][:, 0], 1),
            flagged_share=sums["flagged_sales"][:, 0] / sales,
            draws_filled=(sums["filled"] > 0).sum(axis=1),
        )
        first, last = np.triu_indices(len(years), 1)
        near = (first == 0) | (last == first + 1)
        others = [name for name in found if name not in HEADLINES]
        for names, start, end in ((HEADLINES, first, last), (others, first[near], last[near])):
            changes = {name: found[name][end] - found[name][start] for name in names}
            place = {"model": model, "base_year": years[start], "year": years[end]}
            self._add("changes", "statistic", changes, **place)

    def _add_decompositions(self, model: str, years: np.ndarray, sums: Sums) -> None:
        places = {
            "level": {"year": years},
            "change": {"base_year": years[:-1], "year": years[1:]},
            "cumulative": {"base_year": years[:1], "year": years[1:]},
        }
        for statistic in decompose.MEASURES:
            found = {}
            economy = self.industry is None
            for method, parts in decompose.of_changes(sums, statistic, economy=economy).items():
                found[method, "change"] = parts
                found[method, "cumulative"] = {n: np.cumsum(p, axis=0) for n, p in parts.items()}
            for method, parts in decompose.of_levels(sums, statistic).items():
                found[method, "level"] = parts
                found[method, "change"] = {n: np.diff(p, axis=0) for n, p in parts.items()}
                found[method, "cumulative"] = _since_start(parts)
            for (method, span), parts in found.items():
                kind = {"method": method, "statistic": statistic, "span": span}
                kind["kind"] = "_".join(kind.values())
                self._add("decompositions", "component", parts, model=model, **kind, **places[span])

    def _add_groups(self, model: str, years: np.ndarray, sums: Sums) -> None:
        groups: dict[tuple[str, str], Sums] = defaultdict(dict)
        for name, values in sums.items():
            if parsed := parse_group_sum(name):
                column, label, plain_name = parsed
                groups[column, label][plain_name] = values
        for (column, label), group in groups.items():
            # Unless every cell has sums for this column, the draws miss part of the group.
            whole = sums[f"grouped:{column}"][:, :1] == sums["cells"][:, :1]
            found = {name: np.where(whole, v, np.nan) for name, v in headlines(group).items()}
            self._add("groups", "statistic", found, model=model, year=years, by=column, group=label)

    def _add_differences(
        self, pair: dict[str, str], years: np.ndarray, sums: Sums, others: Sums
    ) -> None:
        gaps = _less(statistics(sums), statistics(others))
        self._add("differences", "statistic", gaps, **pair, year=years, span="level")
        place = {"base_year": years[:1], "year": years[1:], "span": "cumulative"}
        self._add("differences", "statistic", _since_start(gaps), **pair, **place)
        for statistic in decompose.MEASURES:
            parts = _less(*(decompose.elasticity_share(s, statistic) for s in (sums, others)))
            self._add("model_gaps", "component", parts, **pair, year=years, statistic=statistic)


def _less(series: Series, others: Series) -> Series:
    return {name: series[name] - others[name] for name in series}


def _since_start(series: Series) -> Series:
    return {name: values[1:] - values[:1] for name, values in series.items()}

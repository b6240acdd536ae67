"""Whether enough firms stand behind each coefficient of an economy-wide regression.

A coefficient on a dummy is the mean of the few firms that have it or, under firm effects, of the
few that change it. So every variable must vary for enough firms, within a single year.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from distmark.aggregate.run_reader import Source, look_up
from distmark.export.population import Members, Year, variable_column
from distmark.spec.aggregates import RegressionSpec


class RegressionCheck:
    """Sees the years one after another."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._last: dict[tuple[str, str], tuple[np.ndarray, np.ndarray]] = {}
        self._varying: dict[tuple[str, str], np.ndarray] = {
            (name, model): np.zeros(len(spec.variables), dtype=np.int64)
            for name, spec in source.job.aggregates.regressions.items()
            for model in source.priced_models
        }

    def see(self, year: Year, published: set[str]) -> None:
        """`published` holds the models whose economy-wide cell of this year is."""
        for (name, model), most in self._varying.items():
            if (members := year.members.get(model)) is None:
                continue
            spec = self._source.job.aggregates.regressions[name]
            values = self._values(spec, members)
            complete = np.isfinite(values).all(axis=1)
            keys, rows = members.columns["_key"][complete], members.rows[complete]
            values = values[complete]
            if not len(rows):
                continue
            if spec.firm_effects:
                usual = look_up(keys, *self._last.get((name, model), (keys, values)))
                self._last[name, model] = keys, values
            else:
                usual = np.quantile(values, 0.5, axis=0, method="lower")
            if model in published:
                varies = np.abs(values - usual) > 0
                np.maximum(most, [year.rules.count(rows[v]) for v in varies.T], out=most)

    def decisions(self, min_firms: int) -> Iterator[dict[str, Any]]:
        for (name, model), most in self._varying.items():
            place = {"model": model, "part": "regression", "label": name, "units": most.min()}
            if most.min() >= min_firms:
                yield place | {"decision": "published"}
            else:
                yield place | {"decision": "primary", "reason": "a variable varies for too few"}

    def _values(self, spec: RegressionSpec, members: Members) -> np.ndarray:
        """(members, variables), not logged, and NaN where the regression skips the row."""
        columns = []
        for name, logged in spec.variables:
            given = members.columns["used" if name == "markup" else variable_column(name)]
            values = np.asarray(pd.to_numeric(given, errors="coerce"), dtype=float)
            needs_positive = logged and name not in self._source.job.panel.logs
            columns.append(np.where(values > 0, values, np.nan) if needs_positive else values)
        return np.stack(columns, axis=1)

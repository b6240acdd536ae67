"""Instrument sets that follow from when each input is chosen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distmark.fitting.technology import Technology
from distmark.kernels.basis import Monomial, centred, evaluate
from distmark.panel.cell import Cell
from distmark.spec.methods.model import ModelSpec, parse_lag
from distmark.spec.methods.moments import MomentSpec


@dataclass(frozen=True)
class Instruments:
    """Monomials are in the model's `first_stage_variables`. They cost a draw less than columns."""

    now: Sequence[Monomial]
    before: Sequence[Monomial]
    """Of last year's values."""
    lagged_fit: bool
    columns: Sequence[np.ndarray]
    """Each (rows,), and NaN where it is missing, which keeps the row out of the second stage."""
    reach: int = 1
    """The longest lag."""

    @property
    def count(self) -> int:
        return len(self.now) + len(self.before) + self.lagged_fit + len(self.columns)

    def adding(self, columns: np.ndarray, reach: int = 1) -> "Instruments":
        return replace(self, columns=[*self.columns, *columns], reach=max(self.reach, reach))

    def without_columns(self) -> "Instruments":
        return replace(self, columns=())


def timing_instruments(
    spec: MomentSpec,
    cell: Cell,
    technology: Technology,
    terms: Sequence[Monomial],
    *,
    all_lags: bool,
    lagged_fit: bool,
) -> Instruments:
    """`terms` with flexible inputs lagged and fixed inputs current, and the job's own instruments.

    `all_lags` adds the lag of every term of the technology. With `spec.lagged_only` those lags are
    the only use of the inputs, since unobserved demand moves this year's fixed inputs too.
    """
    flexible, variables = technology.flexible, spec.first_stage_variables
    current = [term for term in terms if term[-1] >= flexible and not spec.lagged_only]
    now = [term for term in current if term[0] >= flexible]
    before = [
        term
        for term in technology.monomials
        if all_lags or spec.lagged_only or (term in terms and term[-1] < flexible)
    ]
    others = []
    for instrument in spec.instruments:
        name, lag = parse_lag(instrument)
        if name in variables and lag < 2:
            (before if lag else now).append((variables.index(name),))
        else:
            others.append(instrument)
    found = Instruments(now, before, lagged_fit, ())
    if mixed := [term for term in current if term[0] < flexible]:
        values = centred(cell.logs(spec.inputs))
        values[:flexible] = cell.lagged(values[:flexible])
        found = found.adding(evaluate(mixed, values))
    for instrument, columns in zip(others, named_instruments(spec, others, cell), strict=True):
        found = found.adding(columns, parse_lag(instrument).lag)
    return found


def under_known_returns(technology: Technology) -> list[Monomial]:
    """As many terms as known returns to scale leave parameters, none with the first input.

    Where returns may vary, the next power of each fixed input makes up the number.
    """
    terms = [term for term in technology.monomials if 0 not in term]
    power = len(technology.monomials[-1]) + 1
    spare = [(place,) * power for place in range(technology.flexible, len(technology.inputs))]
    return [*terms, *spare][: technology.free_parameters]


def named_instruments(spec: ModelSpec, names: Sequence[str], cell: Cell) -> list[np.ndarray]:
    """The job's `instruments`: in logs where the model uses the column in logs, else as given."""
    columns = []
    for name, lag in map(parse_lag, names):
        values = cell.logs([name]) if name in spec.log_columns else cell.given([name])
        columns.append(cell.lagged(values, lag) if lag else values)
    return columns

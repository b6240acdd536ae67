"""Instrument sets that follow from when each input is chosen."""

from collections.abc import Sequence

import numpy as np

from distmark.fitting.design import Instruments
from distmark.fitting.technology import Technology
from distmark.kernels.basis import Monomial, evaluate
from distmark.panel.cell import Cell
from distmark.spec.methods.model import ModelSpec, parse_lag
from distmark.spec.methods.moments import MomentSpec


def timing_instruments(
    spec: MomentSpec,
    cell: Cell,
    technology: Technology,
    terms: Sequence[Monomial],
    *,
    all_lags: bool,
    lagged_fit: bool,
    more: Sequence[np.ndarray] = (),
) -> Instruments:
    """`terms` with flexible inputs lagged and fixed inputs current, and the job's own instruments.

    `all_lags` adds the lag of every term of the technology. With `spec.lagged_only` those lags are
    the only use of the inputs, since unobserved demand moves this year's fixed inputs too.
    """
    flexible = technology.flexible
    known = np.vstack([cell.lagged(technology.values[:flexible]), technology.values[flexible:]])
    current = [term for term in terms if term[-1] >= flexible and not spec.lagged_only]
    lagged = [
        place
        for place, term in enumerate(technology.monomials)
        if all_lags or spec.lagged_only or (term in terms and term[-1] < flexible)
    ]
    columns = np.vstack(
        [evaluate(current, known), *more, *named_instruments(spec, spec.instruments, cell)]
    )
    return Instruments(columns, lagged, lagged_fit)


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

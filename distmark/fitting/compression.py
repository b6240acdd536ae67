"""A model's two stages on an industry's rows, as yearly cross-products that its windows share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from distmark.fitting.instruments import Instruments
from distmark.fitting.technology import Technology
from distmark.kernels.basis import centred
from distmark.kernels.device import Array, Resident
from distmark.kernels.yearly.basis import RowBasis, Rows, blank, pick
from distmark.kernels.yearly.products import Loan, Observations, YearProducts
from distmark.panel.cell import Cell
from distmark.spec.methods.moments import MomentSpec, PurgedSpec


@dataclass(frozen=True)
class FirstStage:
    """A regression whose residual is the output shock."""

    degree: int
    """Of its polynomial in the inputs and the model's proxies."""
    linear: np.ndarray
    """(columns, rows) further regressors."""
    year_terms: int
    """So many of [constant, inputs] have coefficients of their own in each year."""
    target: np.ndarray | None = None
    """(rows,) where it is not log output."""
    swept: np.ndarray | None = None
    """(rows,) the target with firm effects swept out, where they are swept out of `linear`."""
    ratio: np.ndarray | None = None
    """(rows,) log revenue over spending, NaN where missing, if its slope on the shock is wanted."""


class Compression:
    """Rows have the columns of `basis`. A pair of consecutive years has those of this year, those
    of last year, and the instruments that are neither.

    Public vectors are coordinates in `basis`, of variables less some constant.
    """

    def __init__(
        self,
        spec: MomentSpec,
        cell: Cell,
        technology: Technology,
        stage: FirstStage | None,
        instruments: Instruments,
        shared: bool,
    ) -> None:
        self.purged, self.year_terms = stage is not None, stage.year_terms if stage else 0
        self.noisy_outcome = not isinstance(spec, PurgedSpec) or spec.second_stage == "output"
        """This year's shock stays in the second stage's outcome."""
        self.instruments = instruments.without_columns()
        self._build_basis(spec, cell, technology, stage)
        edges = np.searchsorted(cell.year, [*cell.years, cell.years[-1] + 1])
        weight = cell.resident_weight if cell.weighted else None
        self.rows = Observations(
            self.basis, self.basis.labels, edges, cell.resident_firm, cell.firms, weight
        )
        self._terms = self._support(self.basis.polynomial(technology.monomials, self._anywhere))
        self._terms |= self._support(self.further_terms)
        self._build_first(stage, shared)
        self._build_pairs(instruments.columns, cell.lag())
        self._build_second(spec.time_shifts, shared)

    def _build_basis(
        self, spec: MomentSpec, cell: Cell, technology: Technology, stage: FirstStage | None
    ) -> None:
        further = [cell.logs([spec.output])[0]]

        def add(values: np.ndarray | None, otherwise: int) -> int:
            further.extend([] if values is None else [values])
            return otherwise if values is None else len(further) - 1

        fitted = add(stage.target if stage else None, 0)
        target = add(stage.swept if stage else None, fitted)
        ratio = add(_filled(stage.ratio) if stage and stage.ratio is not None else None, -1)
        linear = [add(column, 0) for column in (stage.linear if stage else ())]
        terms = [add(column, 0) for column in technology.further]
        powers = [*technology.monomials, *self.instruments.now]
        self.basis = basis = RowBasis(
            [cell.logs([name])[0] for name in spec.first_stage_variables],
            further,
            len(spec.inputs),
            stage.degree if stage else 0,
            max(map(len, powers)),
        )
        self._anywhere = basis.means + 1.0
        """A centre at which no coordinate of a polynomial happens to vanish."""
        self.output, self.fitted, self.target = map(basis.further, (0, fitted, target))
        self.ratio = None if ratio < 0 else basis.further(ratio)
        self.further_terms = np.reshape([basis.further(j) for j in terms], (-1, basis.width)).T
        first = basis.width - len(further)
        self.regressors = np.array([*range(basis.complete), *(first + j for j in linear)])

    @staticmethod
    def _support(coordinates: np.ndarray) -> set[int]:
        return {0, *np.nonzero(coordinates)[0].tolist()}

    def _build_first(self, stage: FirstStage | None, shared: bool) -> None:
        left, right = set(self.regressors.tolist()), self._terms | self._support(self.target)
        if self.ratio is not None:
            left, right = left | self._support(self.target), right | self._support(self.ratio)
        self._wanted = wanted = (sorted(left), sorted(right), range(self.year_terms), shared)
        self.first = YearProducts(self.rows, *wanted)
        self.unpriced: YearProducts | None = None
        """The same for the rows without a `ratio`."""
        if stage and stage.ratio is not None and np.isnan(stage.ratio).any():
            self.unpriced = self._first_of(np.flatnonzero(np.isnan(stage.ratio)))

    def _first_of(self, rows: np.ndarray) -> YearProducts:
        columns = partial(_columns_at, self.basis, Resident(rows))
        return YearProducts(self._subset(rows, columns), *self._wanted)

    def _subset(self, rows: np.ndarray, columns: Callable[[Rows, Array], Array]) -> Observations:
        whole = self.rows
        return whole._replace(
            columns=columns,
            edges=np.searchsorted(rows, whole.edges),
            firm=Resident(whole.firm.host[rows].astype(rows.dtype)),
            weight=whole.weight and Resident(whole.weight.host[rows]),
        )

    def _build_pairs(self, columns: Sequence[np.ndarray], lag: np.ndarray) -> None:
        paired = lag >= 0
        for column in columns:
            paired &= np.isfinite(column)
        now: np.ndarray = np.flatnonzero(paired).astype(np.int32 if len(lag) < 2**31 else np.int64)
        self.now, self.before = Resident(now), Resident(lag[now].astype(now.dtype))
        given = np.array([column[now] for column in columns]).reshape(len(columns), len(now))
        if len(now):
            given = centred(given)
            given /= np.where(given.any(axis=1), given.std(axis=1), 1.0)[:, None]
        columns_of_pairs = partial(_pairs_at, self.basis, self.now, self.before, Resident(given))
        width, own = self.basis.width, self.basis.labels
        labels = [*own, *(tuple(width + factor for factor in label) for label in own)]
        labels += [(2 * width + place,) for place in range(len(columns))]
        self.pairs = self._subset(now, columns_of_pairs)._replace(labels=labels)

    def _build_second(self, time_shifts: bool, shared: bool) -> None:
        basis, instruments, width = self.basis, self.instruments, self.basis.width
        fit = set(self.regressors.tolist())
        before = self._terms | fit | self._support(self.output - self.purged * self.target)
        now = self._terms | self._support(self.output) if self.noisy_outcome else set(before)
        lagged = self._support(basis.polynomial(instruments.before, self._anywhere))
        before |= lagged
        if instruments.lagged_fit:
            before |= self._support(self.fitted - self.target)
        left = self._support(basis.polynomial(instruments.now, self._anywhere))
        # Beyond these columns only the first stage's fit has coordinates, the same in both years.
        high = range(1 + max(self._terms | lagged | left | {self.year_terms - 1}), basis.complete)
        left |= {width + column for column in before}
        left |= set(range(2 * width, len(self.pairs.labels)))
        own = range(self.year_terms)
        strips = [*own, *(width + column for column in own)] or [0] * time_shifts
        wanted = (sorted(left), sorted(now), strips, shared)
        if not shared:
            self.second = YearProducts(self.pairs, *wanted)
            return
        high = range(0) if self.noisy_outcome else high
        twins = range(width + high.start, width + high.stop), high
        self.second = YearProducts(self.pairs, *wanted, self._loans(), twins)

    def _loans(self) -> list[Loan]:
        """Most rows are in a pair on either side, so a product within one side is nearly that of
        the first stage. Last year's serve only where the survey weight stays the same."""
        now, before, weight = self.now.host, self.before.host, self.rows.weight
        sides = [(now, 0)]
        if weight is None or np.array_equal(weight.host[now], weight.host[before]):
            sides.append((before, 1))
        loans = []
        for rows, lag in sides if 2 * len(now) > self.rows.edges[-1] else ():
            others = np.flatnonzero(np.bincount(rows, minlength=self.rows.edges[-1]) == 0)
            loans.append(Loan(self.first, self._first_of(others), lag, lag * self.basis.width))
        return loans


def _pairs_at(
    basis: RowBasis, now: Resident, before: Resident, given: Resident, rows: Rows, like: Array
) -> Array:
    out = blank(2 * basis.width + len(given.host), rows, like)
    basis.fill(out, 0, pick(now.on(like), rows))
    basis.fill(out, basis.width, pick(before.on(like), rows))
    if len(given.host):
        out[2 * basis.width :, :] = pick(given.on(like), rows)
    return out


def _columns_at(basis: RowBasis, some: Resident, rows: Rows, like: Array) -> Array:
    return basis(pick(some.on(like), rows), like)


def _filled(values: np.ndarray) -> np.ndarray:
    seen = ~np.isnan(values)
    return np.where(seen, values, values[seen].mean() if seen.any() else 0.0)

"""Groups of firms within a cell, each with a technology of its own.

Flynn, Gandhi and Traina (appendix E) learn the groups from the data: by k-means on firms'
characteristics, or by a regression tree. The groups are found once, on the sample; draws keep them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from distmark.errors import JobError
from distmark.fitting.estimator import Estimator, Fit, NoEstimate, Point, mean_elasticity_terms
from distmark.fitting.least_squares import Means
from distmark.kernels.device import Array, Resident, namespace, to_device
from distmark.panel.cell import Cell
from distmark.spec.methods.moments import FgtSpec, GroupsSpec

WORST_FIRST = ("inadmissible", "no_root", "ambiguous", "ok")
SMALLEST_LEAF = 30
"""The tree makes no group of fewer firms."""


def learn_groups(spec: GroupsSpec, cell: Cell) -> np.ndarray:
    """(firms,) each firm's group, numbered by the group's mean of the first characteristic.

    A firm stays in one group, so that its lags do too. It is described by its mean over the years.
    """
    try:
        from sklearn.cluster import KMeans
    except ImportError:
        raise JobError("groups needs scikit-learn. Install distmark[groups].") from None

    traits = (cell.firm_sums(cell.numbers(spec.on)) / np.bincount(cell.firm)).T
    traits = (traits - traits.mean(axis=0)) / np.where(
        np.ptp(traits, axis=0), traits.std(axis=0), 1
    )
    count = min(spec.count, len(np.unique(traits, axis=0)))
    if spec.method == "k-means":
        # Starts at quantiles along the traits' main axis leave nothing to chance.
        along = np.argsort(traits @ np.linalg.svd(traits, full_matrices=False)[2][0], kind="stable")
        starts = np.array([traits[part].mean(axis=0) for part in np.array_split(along, count)])
        labels = KMeans(count, init=starts, n_init=1).fit_predict(traits)
    else:
        labels = _tree(cell, cell.numbers(spec.on)[0], traits[:, :1], count)
    _, labels = np.unique(labels, return_inverse=True)
    return np.argsort(np.argsort(np.bincount(labels, traits[:, 0]) / np.bincount(labels)))[labels]


def _tree(cell: Cell, target: np.ndarray, firm_means: np.ndarray, most: int) -> np.ndarray:
    """Split firms while the leave-one-out error of predicting the target by its group falls.

    The best split on firm dummies is a threshold in the firms' means, so the tree splits on those.
    """
    from sklearn.tree import DecisionTreeRegressor

    best, labels = np.inf, np.zeros(cell.firms, dtype=np.int64)
    for leaves in range(1, most + 1):
        trial = labels
        if leaves > 1:
            tree = DecisionTreeRegressor(
                max_leaf_nodes=leaves, min_samples_leaf=SMALLEST_LEAF, random_state=0
            )
            tree.fit(firm_means, firm_means[:, 0], sample_weight=np.bincount(cell.firm))
            trial = np.unique(tree.apply(firm_means), return_inverse=True)[1]
        group = trial[cell.firm]
        size = np.bincount(group)[group]
        residual = target - np.bincount(group, target)[group] / size
        error = np.sum((residual * size / (size - 1)) ** 2)
        if error >= best:
            break
        best, labels = error, trial
    return labels


class Grouped(Estimator[FgtSpec]):
    """Runs `member` on each group. Terms end in ` | group 1` and so on; mean elasticities pool."""

    def __init__(
        self, spec: FgtSpec, cell: Cell, member: Callable[[FgtSpec, Cell], Estimator[Any]]
    ) -> None:
        super().__init__(spec, cell)
        assert spec.groups is not None
        self._group = learn_groups(spec.groups, cell)[cell.firm]
        self._rows = [np.flatnonzero(self._group == g) for g in range(self._group.max() + 1)]
        self._members, self._firms = [], []
        for rows in self._rows:
            part = Cell(cell.frame.iloc[rows], cell.panel)
            firms = np.empty(part.firms, dtype=np.int64)
            firms[part.firm] = cell.firm[rows]
            self._members.append(member(spec, part))
            self._firms.append(Resident(firms))
        self._shares = Means(cell, self._group == np.arange(len(self._rows))[:, None])
        pooled = mean_elasticity_terms(spec.inputs)
        self.terms = (*pooled, *(_label(t, g) for g, m in self._numbered() for t in m.terms))
        self._means = [self._members[0].terms.index(term) for term in pooled]

    def _numbered(self) -> list[tuple[int, Estimator[Any]]]:
        return list(enumerate(self._members, start=1))

    def solve(self) -> Point:
        points = []
        for group, member in self._numbered():
            try:
                points.append(member.solve())
            except NoEstimate as error:
                raise type(error)(f"Group {group}: {error}") from None
        numbered = list(enumerate(points, start=1))
        return Point(
            self._pool([point.fit for point in points], self.cell.ones),
            min((point.status for point in points), key=WORST_FIRST.index),
            [f"Group {g}: {warning}" for g, point in numbered for warning in point.warnings],
            {"strength": min(p.diagnostics["strength"] for p in points), "groups": len(points)},
            {_label(t, g): se for g, point in numbered for t, se in point.analytic_se.items()},
            [row | {"group": g} for g, point in numbered for row in point.candidates],
        )

    def refit(self, point: Point, counts: Array) -> Fit:
        xp = namespace(counts)
        fits = [
            member.refit(Point(start), xp.take(counts, firms.on(counts), axis=1))
            for member, firms, start in zip(
                self._members, self._firms, point.fit.parameters, strict=True
            )
        ]
        return self._pool(fits, counts)

    def _pool(self, fits: list[Fit], counts: Array) -> Fit:
        xp, shares = namespace(counts), self._shares(counts)
        means = xp.stack(
            [xp.take(f.estimates, to_device(self._means, counts), axis=1) for f in fits]
        )
        pooled = xp.sum(means * shares.mT[:, :, None], axis=0)
        estimates = xp.concat([pooled, *(fit.estimates for fit in fits)], axis=1)
        return Fit(estimates, xp.all(xp.stack([fit.ok for fit in fits]), axis=0), fits)

    def _stitch(
        self, fit: Fit, rows: slice, value: Callable[[Estimator[Any], Fit, slice], Array]
    ) -> Array:
        """(draws, rows) each group's values, back in the cell's order."""
        xp, (start, stop, _) = namespace(fit.estimates), rows.indices(self.cell.rows)
        parts, places = [], []
        for member, own, part in zip(self._members, self._rows, fit.parameters, strict=True):
            inside = slice(*np.searchsorted(own, [start, stop]).tolist())
            if inside.stop > inside.start:
                places.append(own[inside])
                shape = (fit.estimates.shape[0], len(places[-1]))
                parts.append(xp.broadcast_to(value(member, part, inside), shape))
        order = to_device(np.argsort(np.concatenate(places)), fit.estimates)
        return xp.take(xp.concat(parts, axis=1), order, axis=1)

    def elasticity(self, fit: Fit, inputs: Sequence[str], rows: slice) -> Array:
        return self._stitch(fit, rows, lambda member, f, own: member.elasticity(f, inputs, own))

    def shock(self, fit: Fit, rows: slice) -> Array | None:
        if not self.spec.correct_shock:
            return None
        return self._stitch(fit, rows, lambda member, part, own: member.shock(part, own))

    def first_stage_residual(self, fit: Fit) -> np.ndarray:
        return self._stitch(
            fit, slice(None), lambda member, f, _: np.array([member.first_stage_residual(f)])
        )[0]

    def productivity(self, fit: Fit) -> np.ndarray:
        return self._stitch(fit, slice(None), lambda member, f, _: member.productivity(f)[None])[0]

    def extras(self, fit: Fit) -> dict[str, np.ndarray]:
        return {"technology_group": self._group + 1.0}


def _label(term: str, group: int) -> str:
    return f"{term} | group {group}"

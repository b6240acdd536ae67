"""Sums over rows of count x measure x coefficient, for a batch of draws.

The count is the firm's bootstrap weight, the measure is a function of the draw's markup, and the
coefficient is data. The rows are taken a tile at a time, so no rows x draws array is held whole.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from distmark.kernels.compiled import twin
from distmark.kernels.device import Array, Resident, namespace, pieces, tile
from distmark.kernels.linear import Linear, for_twin, multiplied, of_all_draws

ONE, MARKUP, INVERSE, LOG, LOG_SQUARED, LOG_ELASTICITY = range(6)
"""The measures. The last three go only with the first two values, over all rows."""
LONG_TILE = 2048
TWIN_SAVES = 8e-9
"""Seconds for each row and draw."""


class Sum(NamedTuple):
    """Of a measure times one of the values, over the rows at one level of a partition."""

    measure: int
    value: int
    partition: int | None = None
    level: int = 0


class MarkupSums:
    """The `wanted` sums over n rows, for the markup elasticity x `ratio` / exp(shock).

    `values` are (values, n), and `partitions` (partitions, n) hold levels below 128. A row counts
    if it is `eligible` and a draw's elasticity is positive; its markup is then clipped to `bounds`.
    `shock` (n,) is near every draw's. `draws` is how many the caller expects to sum in all.
    """

    def __init__(
        self,
        wanted: Sequence[Sum],
        values: np.ndarray,
        partitions: np.ndarray,
        eligible: np.ndarray,
        ratio: np.ndarray,
        shock: np.ndarray,
        bounds: tuple[float, float] | None,
        draws: int,
    ) -> None:
        self._values = Resident(np.where(eligible, values, 0.0))
        self._classes = Resident(np.vstack([~eligible, partitions]).astype(np.int8))
        self._log_ratio = Resident(np.log(np.where(eligible, ratio, 1.0)))
        self._shock = Resident(np.where(eligible & np.isfinite(shock), shock, 0.0))
        self._all_eligible = bool(eligible.all())
        self._bounds = None if bounds is None else (math.log(bounds[0]), math.log(bounds[1]))
        self._columns, self._places = map(Resident, self._distinct(wanted))
        self._announced = TWIN_SAVES * len(eligible) * draws

    def _distinct(self, wanted: Sequence[Sum]) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients that differ and are not zero, as (columns, [value, class, level]); and
        where each wanted sum stands in [a zero, the logarithmic sums, the others]."""
        values, classes = self._values.host, self._classes.host
        sizes = [np.bincount(levels[classes[0] == 0], minlength=128) for levels in classes]
        totals, filled = values.sum(axis=1).tolist(), [row.any() for row in values]
        alike = [totals.index(total) for total in totals]
        alike = [a if a == v or (values[a] == values[v]).all() else v for v, a in enumerate(alike)]
        columns = {(0, 0, 0): 0}
        keys: list[int | None] = []
        columns.setdefault((alike[1], 0, 0), 1)
        for _, value, partition, level in wanted:
            part = 0 if partition is None else partition + 1
            size = sizes[part][level]
            key = (alike[value], 0, 0) if size == sizes[0][0] else (alike[value], part, level)
            keys.append(columns.setdefault(key, len(columns)) if size and filled[value] else None)
        self._second = columns[alike[1], 0, 0]
        places = [
            1 + 2 * (measure - LOG) + value
            if measure >= LOG
            else (0 if key is None else 7 + measure * len(columns) + key)
            for (measure, value, _, _), key in zip(wanted, keys, strict=True)
        ]
        return np.array(list(columns), dtype=np.int64), np.array(places)

    def __call__(
        self,
        counts: Array,
        firm: Array,
        elasticity: Callable[[slice], Array],
        shock: Callable[[slice], Array | Linear | None],
    ) -> Array:
        """(draws, wanted) over the rows, whose firms have the places `firm` in `counts`.

        `counts` are (draws, firms). For a slice of the rows, `elasticity` gives (draws, rows) or
        (draws, 1), and `shock` (draws, rows) or None.
        """
        xp, draws, width = namespace(counts), counts.shape[0], len(self._columns.host)
        compiled, self._announced = twin("sums", counts, self._announced), 0.0
        linear = xp.zeros((draws, 3, width), dtype=xp.float64, device=counts.device)
        logs = xp.zeros((draws, 6), dtype=xp.float64, device=counts.device)
        if compiled:
            counts, firm = np.ascontiguousarray(counts, np.int8), firm.astype(np.int64, copy=False)
            self._fused(compiled, counts, firm, elasticity, shock, linear, logs)
        for rows in () if compiled else pieces(0, firm.shape[0], tile(counts) // draws):
            drawn = elasticity(rows), multiplied(shock(rows))
            weights = xp.astype(xp.take(counts, firm[rows], axis=1), xp.float64)
            parts = self._tile(rows, weights, *drawn)
            linear += parts[0]
            logs += parts[1]
        packed = [xp.zeros_like(logs[:, :1]), logs, xp.reshape(linear, (draws, -1))]
        return xp.take(xp.concat(packed, axis=1), self._places.on(counts), axis=1)

    def _fused(
        self,
        compiled: Any,
        counts: np.ndarray,
        firm: np.ndarray,
        elasticity: Callable[[slice], Array],
        shock: Callable[[slice], Array | Linear | None],
        *totals: np.ndarray,
    ) -> None:
        data = (self._log_ratio, self._shock, self._values, self._classes, self._columns)
        draws, start = len(counts), 0
        size = max(2 * tile(counts) // draws // 256, 1) * 256
        while start < len(firm):
            rows = slice(start, min(start + size, len(firm)))
            n, theta, taken = rows.stop - start, elasticity(rows), shock(rows)
            if taken is None:
                taken = Linear(np.empty((1, 0)), np.empty((0, n)))
            if theta.shape[1] < n and isinstance(taken, Linear):
                size = max(size, LONG_TILE)  # No draws x rows array is made.
            compiled.add_sums(
                counts,
                np.ascontiguousarray(firm[rows]),
                of_all_draws(theta, draws),
                *for_twin([taken], draws, n),
                *(part.host for part in data),
                start,
                *(self._bounds or (-np.inf, np.inf)),
                *totals,
            )
            start = rows.stop

    def _tile(
        self, rows: slice, weights: Array, elasticity: Array, shock: Array | None
    ) -> tuple[Array, Array]:
        """(draws, 3, columns) of the linear measures, and (draws, 6) of the logarithmic."""
        xp = namespace(weights)
        markup, log = self._inverse_share(rows, shock, weights)
        positive = elasticity > 0
        if xp is not np or not positive.all():  # Asking a GPU would make the host wait for it.
            weights = weights * xp.astype(positive, weights.dtype)
            elasticity = xp.where(positive, elasticity, 1.0)
        log_elasticity = xp.log(elasticity)

        if elasticity.shape[1] == 1 and self._bounds is None:
            # An elasticity common to all firms can be applied to the sums instead of the rows.
            linear = self._linear(rows, weights, markup, elasticity)
            logs, squares = self._logs(rows, weights, log)
            shift = log_elasticity * xp.stack([linear[:, 0, 0], linear[:, 0, self._second]], axis=1)
            squares = squares + log_elasticity * (2 * logs + shift)
            return linear, xp.concat([logs + shift, squares, shift], axis=1)

        markup, log = markup * elasticity, log + log_elasticity
        if self._bounds is not None:  # `clip` would look at its bounds, for which a GPU must wait.
            low, high = self._bounds
            markup = xp.minimum(xp.maximum(markup, math.exp(low)), math.exp(high))
            log = xp.minimum(xp.maximum(log, low), high)
        elastic = self._weigh(rows, weights * log_elasticity)
        logarithmic = xp.concat([*self._logs(rows, weights, log), elastic], axis=1)
        return self._linear(rows, weights, markup, 1.0), logarithmic

    def _inverse_share(self, rows: slice, shock: Array | None, like: Array) -> tuple[Array, Array]:
        """Revenue net of the shock over spending, and its log: (draws, n), or (1, n) without."""
        xp, log = namespace(like), self._log_ratio.on(like)[rows][None, :]
        if shock is not None:
            if not self._all_eligible:  # The NaN of a row without a shock must not reach the sums.
                shock = xp.where(self._classes.on(like)[0, rows] == 0, shock, 0.0)
            log = log - shock
        return xp.exp(log), log

    def _linear(self, rows: slice, weights: Array, markup: Array, scale: Array | float) -> Array:
        """(draws, 3, columns) for the markup `scale` x `markup`."""
        xp, columns = namespace(weights), self._columns.on(weights)
        levels = xp.take(self._classes.on(weights)[:, rows], columns[:, 1], axis=0)
        values = xp.take(self._values.on(weights)[:, rows], columns[:, 0], axis=0)
        coefficients = xp.where(levels == columns[:, 2:], values, 0.0)
        measures = ((weights, 1.0), (weights * markup, scale), (weights / markup, 1 / scale))
        return xp.stack([factor * (coefficients @ m.mT).mT for m, factor in measures], axis=1)

    def _logs(self, rows: slice, weights: Array, log: Array) -> tuple[Array, Array]:
        values = weights * log
        logs = self._weigh(rows, values)
        values *= log
        return logs, self._weigh(rows, values)

    def _weigh(self, rows: slice, measure: Array) -> Array:
        """(draws, 2). Two products with a vector beat one with a two-column matrix."""
        values = self._values.on(measure)
        return namespace(measure).stack([measure @ values[v, rows] for v in (0, 1)], axis=1)

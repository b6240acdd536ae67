"""Decompositions of the aggregate markup, from the additive sums.

The harmonic aggregate is the inverse of a sales-weighted mean of inverse markups. That mean is
what gets decomposed; one factor then turns its parts into parts of the aggregate itself.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distmark.aggregate.draws.statistics import Series, Sums, headlines, mean

MEASURES = {"harmonic": "inverse", "sales_weighted": "markup"}
"""The aggregates that are decomposed, and the measure that each is a mean of."""

INDUSTRY = "industry_"
"""Marks the link coefficients in which an industry takes the place of a firm."""
_BREAKS = {"gaps": "gap", "switchers": "switcher", "unestimated": "unestimated"}
_FIRM_LINKS = {"net_entry": "turnover"} | _BREAKS
_INDUSTRY_LINKS = {"net_entry": "turnover", "unestimated": "unestimated"}


@dataclass(frozen=True)
class _Side:
    """One year's sums as seen from the year that it is compared with."""

    sums: Sums
    measure: str
    years: slice
    side: str
    unit: str
    links: dict[str, str]

    def total(self, link: str, measure: str | None = None) -> np.ndarray:
        return self.sums[f"{measure or self.measure}*{self.unit}{link}_{self.side}"][self.years]

    def whole(self, measure: str | None = None) -> np.ndarray:
        return np.sum([self.total(link, measure) for link in ("survivor", *self.links.values())], 0)

    def excess(self, link: str, reference: np.ndarray) -> np.ndarray:
        """The sum over a link's firms of sales x (measure - reference)."""
        return self.total(link) - reference * self.total(link, "one")

    def survivor_mean(self, coefficient: str, fallback: np.ndarray) -> np.ndarray:
        # Taking broken links out of the survivors can leave rounding error in place of a zero.
        found = self.total("survivor_weight", "one") > 1e-12 * self.sums["one*weight"][self.years]
        return np.where(found, self.total(coefficient) / self.total(coefficient, "one"), fallback)


def _change(
    sums: Sums,
    statistic: str,
    split: Callable[[_Side, _Side, np.ndarray, np.ndarray, np.ndarray], Series],
    unit: str = "",
) -> Series:
    """`split` of the change between consecutive years of `sums`, in units of the markup."""
    links = _INDUSTRY_LINKS if unit else _FIRM_LINKS
    old = _Side(sums, MEASURES[statistic], slice(None, -1), "after", unit, links)
    new = _Side(sums, MEASURES[statistic], slice(1, None), "before", unit, links)
    old_sales, new_sales = old.whole("one"), new.whole("one")
    start, end = old.whole() / old_sales, new.whole() / new_sales
    parts = split(old, new, old_sales, new_sales, start) | {"total": end - start}
    scale = -1 / (start * end) if statistic == "harmonic" else 1.0
    return {name: scale * part + 0.0 for name, part in parts.items()}  # + 0.0: no minus zero


def _shift_share(
    old: _Side, new: _Side, old_sales: np.ndarray, new_sales: np.ndarray, start: np.ndarray
) -> Series:
    """De Loecker, Eeckhout and Unger. Markups are taken less the earlier year's aggregate."""
    stayed = old.excess("survivor", start) / old_sales
    old_shares = new.excess("neighbour", start) / old_sales
    new_shares = old.excess("neighbour", start) / new_sales
    return {
        "within": old_shares - stayed,
        "between" if old.unit else "reallocation": new_shares - stayed,
        "cross": new.excess("survivor", start) / new_sales - old_shares - new_shares + stayed,
    } | {
        name: new.excess(link, start) / new_sales - old.excess(link, start) / old_sales
        for name, link in old.links.items()
    }


def _melitz_polanec(
    old: _Side, new: _Side, old_sales: np.ndarray, new_sales: np.ndarray, start: np.ndarray
) -> Series:
    """Entrants and exiters are each measured against the survivors of their own year."""
    before, after = (side.survivor_mean("survivor", start) for side in (old, new))
    shift = new.survivor_mean("survivor_weight", start) - old.survivor_mean(
        "survivor_weight", start
    )
    return {
        "survivors_mean": shift,
        "survivors_covariance": after - before - shift,
        "entry": new.excess("turnover", after) / new_sales,
        "exit": -old.excess("turnover", before) / old_sales,
    } | {
        name: new.excess(link, after) / new_sales - old.excess(link, before) / old_sales
        for name, link in _BREAKS.items()
    }


def of_changes(sums: Sums, statistic: str, *, economy: bool) -> dict[str, Series]:
    """For each method, (years - 1, draws) parts of the change since the year before in `sums`."""
    found = {
        "dleu": _change(sums, statistic, _shift_share),
        "melitz_polanec": _change(sums, statistic, _melitz_polanec),
    }
    if economy:
        found["industries"] = _change(sums, statistic, _shift_share, INDUSTRY)
    return found


def of_levels(sums: Sums, statistic: str) -> dict[str, Series]:
    """For each method, (years, draws) parts of the aggregate, or of its log."""
    total = headlines(sums)[statistic]
    plain = mean(sums, MEASURES[statistic], "weight") ** (-1 if statistic == "harmonic" else 1)
    return {
        "olley_pakes": {"mean": plain, "covariance": total - plain, "total": total},
        "elasticity_share": elasticity_share(sums, statistic),
    }


def elasticity_share(sums: Sums, statistic: str) -> Series:
    """Demirer's equation 7.2, and the step from the mean log markup to the aggregate's log."""
    total = np.log(headlines(sums)[statistic])
    plain, weighted = (mean(sums, "log_elasticity", by) for by in ("weight", "sales"))
    log_plain, log_weighted = (mean(sums, "log", by) for by in ("weight", "sales"))
    return {
        "elasticity_mean": plain,
        "elasticity_covariance": weighted - plain,
        "share_mean": log_plain - plain,
        "share_covariance": (log_weighted - weighted) - (log_plain - plain),
        "dispersion": total - log_weighted,
        "total": total,
    }

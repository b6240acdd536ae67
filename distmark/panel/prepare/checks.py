"""Warnings about data that can be used, but that is probably not what the job takes it for."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from distmark.panel.prepare.ledger import EXAMPLES
from distmark.panel.prepare.needs import Needs, amount_columns, shard_columns
from distmark.panel.read.header import joined
from distmark.panel.read.request import fold
from distmark.panel.sample import level_values, log_values
from distmark.spec.job import Job
from distmark.spec.methods.model import ModelSpec
from distmark.spec.panel import PanelSpec
from distmark.spec.prepare import MARKUP

SAMPLE_ROWS = 20_000
_LEAST_ROWS = 30
_LARGEST_LOG = 40.0
"""No firm's accounts reach exp(40) in any currency."""


def sample_warnings(rows: pd.DataFrame, job: Job) -> Iterator[str]:
    """`rows` holds whole firms, sorted by key and year: all, or the first in the order of keys."""
    panel = job.panel
    columns = {name: rows[name].to_numpy() for name in amount_columns(job)}
    if panel.revenue:
        columns[panel.revenue] = rows["_given_revenue"].to_numpy()
    for name, values in columns.items():
        yield from _scale_warnings(name, values[~np.isnan(values)], panel)
    for model in job.models.values():
        yield from _unit_warnings(rows, model, panel)


def idle_settings(needs: Needs) -> Iterator[str]:
    """Settings that have no effect, which mostly means that a name is misspelt."""
    job = needs.job
    used = {*shard_columns(job), job.panel.revenue, MARKUP}
    made = set(needs.made)
    for name in needs.recipes:
        if name not in made:
            yield f"[prepare] makes the column {name!r}, but nothing in the job uses it."
    for name in job.prepare.winsorize:
        if name not in used:
            yield f"Winsorising {name!r} has no effect, because no model uses that column itself."
    known = {joined(name) for name in (*needs.request.names, *needs.recipes)}
    for name in job.panel.fill_down:
        if joined(name) not in known:
            yield f"fill_down under [panel] lists {name!r}, but the job uses no such column."
    unused_logs = {fold(name): name for name in job.panel.logs if name not in used}
    for name in needs.request.names:
        if name not in job.panel.logs and unused_logs.get(fold(name)):
            yield (
                f"logs under [panel] lists {unused_logs[fold(name)]!r}, but the job uses {name!r}, "
                "as a level. If they are one column, spell them alike."
            )


def input_moments(
    rows: pd.DataFrame, usable: np.ndarray, model: ModelSpec, panel: PanelSpec
) -> np.ndarray:
    """Cross-products of a constant and the log inputs, (1 + inputs, 1 + inputs); they add up."""
    logs = [log_values(rows, name, panel)[usable] for name in model.inputs]
    basis = np.stack([np.ones(len(logs[0])), *logs])
    with np.errstate(over="ignore", invalid="ignore"):
        return basis @ basis.T


def input_warnings(moments: Mapping[str, np.ndarray], name: str, model: ModelSpec) -> list[str]:
    """Constant and collinear inputs, from one model's `input_moments` in each industry."""
    found: dict[str, list[str]] = {}
    for industry, products in moments.items():
        if products[0, 0] > 2 * len(products) and np.isfinite(products).all():
            for problem in _degenerate(products / products[0, 0], model.inputs):
                found.setdefault(problem, []).append(industry)
    return [
        f"Model {name}: {problem}{_place(industries, len(moments))}, so the elasticities cannot "
        "be told apart. Check the data, or remove an input."
        for problem, industries in found.items()
    ]


def _degenerate(means: np.ndarray, inputs: Sequence[str]) -> Iterator[str]:
    covariance = means[1:, 1:] - np.outer(means[0, 1:], means[0, 1:])
    variance = np.diag(covariance)
    varies = variance > 1e-11 * np.diag(means)[1:]
    for name in np.array(inputs)[~varies]:
        yield f"the input {str(name)!r} is constant"
    if varies.sum() > 1:
        scale = np.sqrt(variance[varies])
        sizes, directions = np.linalg.eigh(covariance[varies][:, varies] / np.outer(scale, scale))
        if sizes[0] < 1e-6:
            involved = np.array(inputs)[varies][np.abs(directions[:, 0]) > 0.01].tolist()
            yield f"the inputs {' and '.join(map(repr, involved))} are collinear in logs"


def _place(industries: list[str], total: int) -> str:
    if total == 1:
        return ""
    more = f" and {len(industries) - EXAMPLES} more" if len(industries) > EXAMPLES else ""
    return f" in industry {', '.join(industries[:EXAMPLES])}{more}"


def _scale_warnings(name: str, values: np.ndarray, panel: PanelSpec) -> Iterator[str]:
    if len(values) < _LEAST_ROWS or values.min() == values.max():
        return
    span = f"it runs from {values.min():.4g} to {values.max():.4g}"
    if name in panel.logs and _looks_like_level(values):
        yield (
            f"Column {name!r} is listed in logs under [panel], but looks like a level: {span}. "
            "If it is one, take it off that list."
        )
    elif name not in panel.logs and _looks_like_log(values):
        yield (
            f"Column {name!r} is taken as a level, but looks like a log: {span}. "
            "If it is one, list it in logs under [panel]."
        )


def _looks_like_level(values: np.ndarray) -> bool:
    if np.quantile(np.abs(values), 0.99) > _LARGEST_LOG:
        return True
    # A long right tail that logs take away.
    tail = _skew(values)
    return values.min() > 0 and tail > 1.5 and abs(_skew(np.log(values))) < tail / 3


def _looks_like_log(values: np.ndarray) -> bool:
    if np.abs(values).max() > _LARGEST_LOG:
        return False
    if np.mean(values < 0) > 0.02:
        return True
    # Firm sizes have a long right tail. Their logs have hardly any, and yet spread over units.
    whole = (values == np.round(values)).all()
    spread = values.std() > (0.5 if np.median(values) > 2 else 1.0)
    return not whole and spread and _skew(values) < 0.9


def _skew(values: np.ndarray) -> float:
    centred = values - values.mean()
    return float(np.mean(centred**3) / max(np.mean(centred**2) ** 1.5, 1e-300))


def _unit_warnings(rows: pd.DataFrame, model: ModelSpec, panel: PanelSpec) -> Iterator[str]:
    revenue = rows["_revenue"].to_numpy()
    for name in model.spending_columns:
        with np.errstate(over="ignore"):
            shares = level_values(rows, name, panel) / revenue
        shares = shares[np.isfinite(shares)]
        if len(shares) and not 0.005 < (median := np.median(shares)) < 3:
            yield (
                f"Spending {name!r} is {median:.3g} times revenue {panel.revenue!r} at the "
                "median, so the two look to be in different units, and markups would be off by "
                "that factor. Rescale one under [prepare.derive]."
            )

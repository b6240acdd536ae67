"""Estimators on a frame in memory, and the checks that every method must pass."""

import array_api_strict
import numpy as np
import pandas as pd
import pytest

from distmark.estimators import estimator_class
from distmark.fitting.point_estimate import fit_cell
from distmark.kernels.device import gpu_problem, to_device, to_host
from distmark.kernels.weights import firm_counts
from distmark.panel.cell import Cell
from distmark.panel.sample import level_values, usable
from distmark.spec.job import parse_job

DEVICES = [
    "strict",
    pytest.param("cupy", marks=pytest.mark.skipif(bool(gpu_problem()), reason="no usable GPU")),
]


def device_like(name):
    """An array on the named device."""
    if name == "numpy":
        return np.zeros(1)
    if name == "strict":
        return array_api_strict.zeros(1, device=array_api_strict.Device("device1"))
    return pytest.importorskip("cupy").zeros(1)


def make_cell(frame, panel, model):
    """The model's spec, and the whole frame as one cell. `panel` and `model` are job tables."""
    job = parse_job({"panel": panel, "models": {"model": model}})
    panel, spec = job.panel, job.models["model"]
    years = frame.groupby(panel.firm)[panel.year]
    frame = frame.assign(
        _key=pd.util.hash_array(frame[panel.firm].astype(str).to_numpy(object)),
        _year=frame[panel.year].astype(int),
        _weight=frame[panel.weight] if panel.weight else 1.0,
        _revenue=level_values(frame, panel.revenue, panel) if panel.revenue else np.nan,
        _first_year=years.transform("min"),
        _last_year=years.transform("max"),
    )
    return spec, Cell(frame[usable(frame, spec, panel)].sort_values(["_year", "_key"]), panel)


def fit(frame, panel, model):
    """The estimator and its point estimate."""
    with np.errstate(all="ignore"):
        spec, cell = make_cell(frame, panel, model)
        return fit_cell(estimator_class(spec.method), spec, cell, min_firms=10)


def by_term(estimator, point):
    return dict(zip(estimator.terms, point.fit.estimates[0], strict=True))


def firm_values(estimator, result):
    """(2, draws, rows) the flexible inputs' elasticity and the shock, on the host."""
    rows, shape = slice(0, estimator.cell.rows), (result.estimates.shape[0], estimator.cell.rows)
    elasticity = to_host(estimator.elasticity(result, estimator.spec.flexible, rows))
    shock = estimator.shock(result, rows)
    shock = np.zeros(shape) if shock is None else to_host(shock)
    return np.stack([np.broadcast_to(elasticity, shape), np.broadcast_to(shock, shape)])


def check_draw_equals_repeated_firms(frame, panel, model, tolerance=1e-8):
    """A weighted draw gives the estimates and firm-level values of the resampled panel."""
    estimator, point = fit(frame, panel, model)
    cell, firm = estimator.cell, panel["firm"]
    counts = firm_counts(cell.keys, 0, range(1, 4))
    draws = estimator.refit(point, counts)
    assert draws.ok.all()

    rows = cell.frame.assign(_row=np.arange(cell.rows))
    repeated = rows.iloc[np.repeat(np.arange(cell.rows), counts[1][cell.firm])]
    copy = repeated.groupby("_row").cumcount().astype(str).to_numpy()
    repeated = repeated.assign(**{firm: repeated[firm].astype(str) + "/" + copy})
    other, truth = fit(repeated.reset_index(drop=True), panel, model)
    np.testing.assert_allclose(draws.estimates[1], truth.fit.estimates[0], atol=tolerance, rtol=0)
    assert np.abs(draws.estimates[1] - point.fit.estimates[0]).max() > 100 * tolerance
    np.testing.assert_allclose(
        firm_values(estimator, draws)[:, 1, other.cell.frame["_row"].to_numpy()],
        firm_values(other, truth.fit)[:, 0],
        atol=10 * tolerance,
        rtol=0,
    )


def check_device_equals_numpy(frame, panel, model, device, tolerance=1e-9):
    """Draws stay on the device, and agree with NumPy's."""
    estimator, point = fit(frame, panel, model)
    like, keys = device_like(device), estimator.cell.keys
    expected = estimator.refit(point, firm_counts(keys, 0, range(1, 4)))
    found = estimator.refit(point, firm_counts(to_device(keys, like), 0, range(1, 4)))
    assert found.estimates.device == like.device
    assert to_host(found.ok).all()
    np.testing.assert_allclose(to_host(found.estimates), expected.estimates, atol=tolerance, rtol=0)
    np.testing.assert_allclose(
        firm_values(estimator, found), firm_values(estimator, expected), atol=10 * tolerance, rtol=0
    )


def markups(estimator, point):
    """The cell's frame with the point estimate's `markup`."""
    cell, (elasticity, shock) = estimator.cell, firm_values(estimator, point.fit)[:, 0]
    spending = cell.levels(estimator.spec.spending_columns).sum(axis=0)
    return cell.frame.assign(markup=elasticity * cell.revenue * np.exp(-shock) / spending)


def harmonic(rows, column="markup"):
    """The sales-weighted harmonic mean in each year."""
    sums = rows.assign(cost=rows["_revenue"] / rows[column]).groupby("_year")[["_revenue", "cost"]]
    return sums.sum().eval("_revenue / cost")

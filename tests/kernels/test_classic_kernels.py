"""The derivatives of the classic kernels, against differences of their criteria."""

import numpy as np
import pytest

from distmark.kernels.common_factor import CommonFactor
from distmark.kernels.selection import SurvivorResiduals
from distmark.kernels.shared_law import SharedMoments, Tile

ROWS, ONE = 200, np.arange(1)
THETA = np.array([[0.3, -0.2]])


@pytest.fixture
def rows():
    """now, before, shifts, instruments and weights."""
    random = np.random.default_rng(0)
    before = random.standard_normal((1, 3, ROWS))
    now = 0.7 * before + random.standard_normal((1, 3, ROWS))
    shifts = np.vstack([np.ones(ROWS), np.arange(ROWS) >= 90])
    return now, before, shifts, now[0, 1:], random.dirichlet(np.ones(ROWS))[None]


def check_gradient(objective):
    nudges = 1e-6 * np.eye(2)
    up, down = ([objective(THETA + sign * d, ONE).criterion[0] for d in nudges] for sign in (1, -1))
    slopes = np.subtract(up, down) / 2e-6
    assert objective(THETA, ONE).gradient[0] == pytest.approx(slopes, rel=1e-6)


@pytest.mark.parametrize("by_moments", [False, True])
def test_the_gradient_with_exit(rows, by_moments):
    now, before, shifts, instruments, weights = rows
    shock, leaving = np.random.default_rng(1).random((2, 1, 1, ROWS))
    instruments = instruments if by_moments else None
    check_gradient(SurvivorResiduals(now, before, shifts, instruments, weights, 3, shock, leaving))


def test_the_gradient_of_the_common_factor():
    check_gradient(CommonFactor(np.array([[0.5, 0.6, -0.1]]), np.eye(3)[None] + 0.2))


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_shared_moments_are_those_of_a_polynomial_regression(rows, degree, compiled):
    now, before, shifts, terms, weights = rows
    known = np.vstack([shifts, terms])
    columns = np.arange(ROWS), weights[0], now[:, 0], before[:, 0], known[[0, 2, 3]], before[0, 1:]
    spans = (0, slice(90)), (1, slice(90, 150)), (1, slice(150, ROWS))
    tiles = [Tile(year, *(part[..., span] for part in columns)) for year, span in spans]

    def build():
        return SharedMoments(tiles, np.ones((1, ROWS)), (known * weights @ known.T)[None], degree)

    check_gradient(lambda theta, index: build()(theta, index))

    productivity, lag = (values[0, 0] - THETA[0] @ values[0, 1:] for values in (now, before))
    root, orders = np.sqrt(weights[0]), np.arange(1, degree + 1)[:, None]
    regressors = (np.vstack([shifts, lag**orders]) * root).T
    law = np.linalg.lstsq(regressors, productivity * root)[0]
    moments = np.linalg.qr((known * root).T)[0].T @ (productivity * root - regressors @ law)
    assert build()(THETA, ONE).criterion[0] == pytest.approx(moments @ moments / 2)
    slopes = law[len(shifts) :] @ (orders * lag ** (orders - 1))
    assert build().persistence(THETA)[0] == pytest.approx(slopes @ weights[0])
    searched = build()
    searched(THETA + 1e-6, ONE)
    assert searched.persistence(THETA)[0] == pytest.approx(slopes @ weights[0], abs=1e-10)

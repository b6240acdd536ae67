import array_api_strict as strict
import numpy as np
import pytest

from distmark.kernels.device import to_host
from distmark.kernels.linear import Linear
from distmark.kernels.markov_law import PolynomialMoments, Tile
from distmark.kernels.minimise import minimise

SIZES, FIRMS, DRAWS = (300, 41, 130), 90, 3
PAIRS, YEAR = sum(SIZES), np.repeat(range(3), SIZES)


class Problem:
    def __init__(self, instruments, fit, time_shifts, degree):
        random = np.random.default_rng(0)
        self.before = random.standard_normal((3, PAIRS))
        self.now = 0.7 * self.before + 0.5 * random.standard_normal((3, PAIRS))
        self.now[0] += 0.3 * YEAR
        self.z = np.vstack([self.now[1:], random.standard_normal((instruments - 2, PAIRS))])
        self.fit = random.standard_normal((DRAWS, PAIRS)) if fit else None
        self.firm, self.weight = random.integers(FIRMS, size=PAIRS), random.uniform(1, 2, PAIRS)
        self.counts = random.poisson(1, (DRAWS, FIRMS)).astype(np.int8)
        self.time_shifts, self.degree = time_shifts, degree

    def plain(self, theta, draw):
        """The criterion and rho, with dummies and least squares."""
        weights = self.counts[draw, self.firm] * self.weight
        root, u = np.sqrt(weights / weights.sum()), np.r_[1, -theta]
        shifts = np.equal.outer(range(3), YEAR) if self.time_shifts else np.ones((1, PAIRS))
        orders, lag = np.arange(1, self.degree + 1)[:, None], u @ self.before
        regressors = (np.vstack([shifts, lag**orders]) * root).T
        law = np.linalg.lstsq(regressors, u @ self.now * root)[0]
        z = np.vstack([shifts, self.z, *([] if self.fit is None else [self.fit[draw]])])
        moments = np.linalg.qr((z * root).T)[0].T @ (u @ self.now * root - regressors @ law)
        return moments @ moments / 2, law[len(shifts) :] @ (orders * lag ** (orders - 1)) @ root**2

    def moments(self, start, put=np.asarray):
        def tiles(theta, index):
            u = np.insert(-to_host(theta), 0, 1, axis=1)
            fit = None if self.fit is None else self.fit[to_host(index)]
            parts = self.firm, self.weight, u @ self.now, u @ self.before, fit
            parts += self.z, self.now[1:], self.before[1:]

            def make(year, rows):
                own = np.flatnonzero(year == YEAR)[rows]
                tile = Tile(*(p if p is None else put(p[..., own]) for p in parts))
                return tile._replace(lag=Linear(put(u), put(self.before[:, own])))

            return make

        settings = SIZES, self.time_shifts, self.degree, put(np.eye(2)[None])
        return PolynomialMoments(tiles, *settings, start, put(self.counts))


def check(problem, put=np.asarray):
    theta, draws = np.random.default_rng(1).normal(size=(2, 2)), np.array([0, 2])
    surface = problem.moments(put(np.ones((DRAWS, 2))), put)(put(theta), put(draws))
    for place, draw in enumerate(draws):
        at = [problem.plain(theta[place] + nudge, draw)[0] for nudge in 1e-6 * np.eye(2)]
        back = [problem.plain(theta[place] - nudge, draw)[0] for nudge in 1e-6 * np.eye(2)]
        assert to_host(surface.criterion)[place] == pytest.approx(np.mean([at, back]), rel=1e-9)
        slopes = np.subtract(at, back) / 2e-6
        assert to_host(surface.gradient)[place] == pytest.approx(slopes, rel=1e-6)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("settings", [(2, False, False), (2, True, True), (5, False, True)])
def test_the_criterion_and_its_gradient_are_those_of_plain_code(settings, degree, compiled):
    check(Problem(*settings, degree))


def test_on_another_device_too():
    check(Problem(3, True, True, 3), lambda a: strict.asarray(a, device=strict.Device("device1")))


def test_the_search_ends_at_a_root_and_knows_its_persistence():
    problem, start = Problem(2, False, True, 3), np.zeros((DRAWS, 2))
    moments = problem.moments(start)
    found = minimise(moments, start)
    plain = np.array([problem.plain(theta, draw) for draw, theta in enumerate(found.parameters)])
    assert found.ok.all() and plain[:, 0].max() < 1e-21
    np.testing.assert_allclose(moments.persistence(found.parameters), plain[:, 1], atol=1e-10)

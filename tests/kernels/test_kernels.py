"""The kernels against plain NumPy and SciPy, on every device."""

import numpy as np
import pytest
from scipy import optimize, stats

from distmark.kernels.ar1 import Ar1Moments, every_rho, given_rho
from distmark.kernels.basis import orthonormal, polynomial
from distmark.kernels.device import Resident, namespace, pieces, to_device, to_host
from distmark.kernels.gmm import net_of
from distmark.kernels.linalg import solve_normal, whitener
from distmark.kernels.minimise import Surface, minimise
from distmark.kernels.products import Columns, CrossProducts
from distmark.kernels.weights import firm_counts
from tests.support.cells import DEVICES, device_like


@pytest.fixture(params=["numpy", *DEVICES])
def put(request):
    like = device_like(request.param)
    return lambda host: to_device(host, like)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_counts_are_independent_poisson_even_for_consecutive_keys():
    counts = firm_counts(np.arange(20_000, dtype=np.uint64), 0, range(1, 41))
    shares = np.bincount(counts.ravel())[:6] / counts.size
    np.testing.assert_allclose(shares, stats.poisson(1).pmf(range(6)), atol=0.002)
    other_seed = firm_counts(np.arange(20_000, dtype=np.uint64), 1, range(1, 41))
    across = np.corrcoef(np.vstack([counts, other_seed])) - np.eye(80)
    assert np.abs(across).max() < 5 / np.sqrt(20_000)
    assert abs(np.corrcoef(counts[:, 1:].ravel(), counts[:, :-1].ravel())[0, 1]) < 0.005


def test_a_count_depends_on_seed_draw_and_firm_alone(put, rng):
    keys = rng.integers(0, 2**64, 9000, dtype=np.uint64)
    whole = firm_counts(keys, 3, range(1, 30))
    for draws in (range(1, 2), range(4, 6), range(7, 30)):
        part = to_host(firm_counts(put(keys[::-2].copy()), 3, draws))
        np.testing.assert_array_equal(part, whole[draws.start - 1 : draws.stop - 1, ::-2])


def test_counts_are_those_that_checkpoints_were_written_with():
    def mix(x):
        x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
        return x ^ x >> 31

    seed, golden, keys = 5, 0x9E3779B97F4A7C15, [0, 1, 2**63 + 12345, 2**64 - 1]
    found = firm_counts(np.array(keys, dtype=np.uint64), seed, range(1, 10))
    for draw in range(9):
        stream = mix((mix(seed + golden) + (draw // 4 + 1) * golden) % 2**64)
        uniform = [((mix(stream ^ key) >> 16 * (draw % 4) & 0xFFFF) + 0.5) / 2**16 for key in keys]
        np.testing.assert_array_equal(found[draw], stats.poisson(1).ppf(uniform))


def test_cross_products_equal_sums_over_weighted_rows(put, rng):
    matrix, firms = rng.normal(size=(3000, 3)), 700
    firm, weight = rng.integers(0, firms - 5, 2000), rng.uniform(size=2000)
    left, right = rng.integers(0, 3000, (2, 2000))
    shared = Resident(matrix)
    products = CrossProducts([Columns(shared, left)], [Columns(shared, right)], firm, firms, weight)
    counts = rng.poisson(1, (4, firms)).astype(np.int8)
    both = np.hstack([matrix[left], matrix[right]])
    expected = np.einsum("dn,na,nb->dab", counts[:, firm] * weight, matrix[left], both)
    for _ in range(2):  # The second call uses the kept blocks.
        np.testing.assert_allclose(to_host(products(put(counts))), expected, atol=1e-10)
    np.testing.assert_allclose(products(None)[0], matrix[left].T * weight @ both, atol=1e-10)


def test_normal_equations_survive_singular_and_broken_neighbours(put, rng):
    x, y = rng.normal(size=(4, 50, 4)), rng.normal(size=(4, 50, 1))
    x[1, :, 3], x[2, :, 0], x[3, 0, 0] = x[1, :, 0] + x[1, :, 1], 0, np.nan
    found = to_host(solve_normal(put(x.mT @ x), put(x.mT @ y)))
    np.testing.assert_allclose((x @ found)[:3], x[:3] @ np.linalg.pinv(x[:3]) @ y[:3], atol=1e-11)
    assert np.isnan(found[3]).all()
    white = to_host(whitener(put(x.mT @ x)))[:3] @ x[:3].mT
    np.testing.assert_allclose(white.mT @ white, x[:3] @ np.linalg.pinv(x[:3]), atol=1e-11)


def test_a_polynomial_basis_is_well_conditioned_for_badly_scaled_inputs(rng):
    size = rng.normal(20, 2, 5000)
    values = np.array([size + rng.normal(0, 0.05, 5000), size, 1e-3 * rng.normal(size=5000)])
    basis = orthonormal(polynomial(values, 3))
    np.testing.assert_allclose(basis @ basis.T / 5000, np.eye(20), atol=1e-10)
    term = values[0] ** 2 * values[1]
    np.testing.assert_allclose(basis @ term / 5000 @ basis, term, rtol=1e-9)


def test_minimise_finds_each_draws_minimum_and_flags_the_singular_one(put, rng):
    t = np.linspace(0, 2, 12)
    y = 2 * np.exp(-0.7 * t) + rng.normal(0, 0.4, (5, 12)) * np.arange(5)[:, None] / 4
    times = np.where(np.arange(5)[:, None] == 3, 0.0, t)  # Draw 3 says nothing of the rate.
    xp = namespace(put(t))

    def objective(theta, index):
        at, target = xp.take(put(times), index, axis=0), xp.take(put(y), index, axis=0)
        decay = xp.exp(-theta[:, 1:] * at)
        jacobian = xp.stack([decay, -theta[:, :1] * at * decay], axis=-1)
        return Surface.of(theta[:, :1] * decay - target, jacobian)

    found = minimise(objective, put(np.ones((5, 2))))
    assert to_host(found.ok).tolist() == [True, True, True, False, True]
    for draw in (0, 1, 2, 4):
        expected = optimize.least_squares(
            lambda p, draw=draw: p[0] * np.exp(-p[1] * t) - y[draw], [1, 1], xtol=1e-14, ftol=1e-14
        )
        np.testing.assert_allclose(to_host(found.parameters)[draw], expected.x, atol=1e-6)


def second_stage(rng, instruments):
    """Random [outcome, two terms] this year and last, and instruments, each (columns, pairs)."""
    before = rng.normal(size=(3, 400))
    now = rng.normal(0, 0.6, (3, 3)) @ before + rng.normal(size=(3, 400))
    mixed = rng.normal(size=(instruments, 6)) @ np.vstack([before, now])
    return now, before, mixed + rng.normal(size=mixed.shape)


def plain_moments(theta, now, before, z, degree):
    u = np.r_[1, -theta]
    law = np.vander(u @ before, degree + 1)
    innovation = u @ now - law @ np.linalg.lstsq(law, u @ now)[0]
    return np.linalg.qr(np.vstack([np.ones(400), z]).T)[0].T @ innovation / np.sqrt(400)


def compressed(now, before, z):
    left = np.vstack([np.ones(400), z, before])
    return net_of((left @ np.vstack([left, now]).T / 400)[None], 1)


def test_criterion_and_gradient_match_plain_code_and_finite_differences(put, rng):
    now, before, z = second_stage(rng, 4)
    moments = Ar1Moments.of(put(compressed(now, before, z)), 4, noisy=False)

    def criterion(theta):
        return np.sum(plain_moments(theta, now, before, z, 1) ** 2) / 2

    theta = rng.normal(size=(3, 2))
    surface = moments(put(theta), put(np.arange(3)))
    np.testing.assert_allclose(to_host(surface.criterion), list(map(criterion, theta)), rtol=1e-9)
    expected = [optimize.approx_fprime(one, criterion, 1e-7) for one in theta]
    np.testing.assert_allclose(to_host(surface.gradient), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("instruments", [2, 4])
@pytest.mark.parametrize("seed", range(5))
def test_every_sign_change_of_the_profile_in_rho_is_listed(seed, instruments):
    now, before, z = second_stage(np.random.default_rng(seed), instruments)
    moments = Ar1Moments.of(compressed(now, before, z), instruments, noisy=False)
    grid = np.linspace(-3, 3, 6001)
    u = np.hstack([np.ones((6001, 1)), -given_rho(moments, grid)])
    lag = u @ (before - before.mean(axis=1, keepdims=True))
    profile = np.sum(lag * (u @ now - grid[:, None] * lag), axis=1)
    crossings = grid[np.flatnonzero(np.diff(np.sign(profile)))]
    roots = every_rho(moments)
    real = np.sort(roots[(roots.imag == 0) & (abs(roots.real) < 3)].real)
    np.testing.assert_allclose(real, crossings, atol=1.1e-3)


def test_pieces_cover_a_range_evenly():
    assert pieces(3, 13, 4) == [slice(3, 6), slice(6, 9), slice(9, 13)]
    assert pieces(5, 5, 4) == []
    assert pieces(0, 2, 0) == [slice(0, 1), slice(1, 2)]

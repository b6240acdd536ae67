"""Pooling on estimates whose truth and noise are known."""

import numpy as np
import pytest
from scipy import stats

from distmark.fitting.pooling.elasticities import Own, keep_returns, pool
from distmark.fitting.pooling.prediction import hashed_normals
from distmark.fitting.pooling.variances import Sample, log_likelihood


def cell(rng, industry, truth, error, served=(1,), draws=199):
    """An infinite `error` gives a cell without an estimate."""
    firms, unknown = max(int(0.2 / error**2), 5), np.array([np.nan])
    if np.isinf(error):
        return Own(industry, served, firms, np.full((1, 1 + draws), np.nan), unknown)
    point = truth + error * rng.normal()
    found = point + error * np.append(0, rng.normal(size=draws))
    return Own(industry, served, firms, found[None], unknown)


def pooled(cells):
    return pool(cells, {each.industry: (each.industry[0],) for each in cells}, ["m"], seed=1)


def test_the_likelihood_is_that_of_the_dense_covariance():
    rng = np.random.default_rng(0)
    groups = np.array([[0, 0, 1, 2, 2, 3, 3], [0, 0, 0, 1, 1, 1, 1]])
    sample = Sample(rng.normal(size=7), rng.uniform(0.1, 1, 7), groups)
    grid = rng.uniform(0.05, 2, (5, 3))
    contrasts = np.eye(7)[1:] - np.eye(7)[:1]

    def dense(own, *wider):
        shared = sum(v * (g[:, None] == g) for v, g in zip(wider, groups, strict=True))
        covariance = contrasts @ (shared + np.diag(own + sample.noise)) @ contrasts.T
        return stats.multivariate_normal(cov=covariance).logpdf(contrasts @ sample.estimates)

    assert np.ptp(log_likelihood(sample, grid) - [dense(*point) for point in grid]) < 1e-10


def test_errors_fall_and_intervals_hold_the_truth():
    own, errors, held = [], [], []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        truth = 0.6 + np.repeat(rng.normal(0, 0.06, 6), 5) + rng.normal(0, 0.03, 30)
        noise = rng.permutation([*np.geomspace(0.01, 0.12, 25), *[np.inf] * 5])
        cells = [cell(rng, f"{n // 5}{n % 5}", truth[n], noise[n]) for n in range(30)]
        draws = np.array([each.draws[0] for each in pooled(cells)])
        low, high = np.quantile(draws[:, 1:], [0.025, 0.975], axis=1)
        own += [each.draws[0, 0] - value for each, value in zip(cells, truth, strict=True)]
        errors += list(draws[:, 0] - truth)
        held += list((low < truth) & (truth < high))
    assert np.sqrt(np.mean(np.square(errors))) < 0.65 * np.sqrt(np.nanmean(np.square(own)))
    assert 0.92 < np.mean(held) < 0.98


@pytest.mark.parametrize("seed", range(5))
def test_a_large_industry_that_differs_from_its_group_keeps_its_value(seed):
    rng = np.random.default_rng(seed)
    cells = [cell(rng, f"{n // 10}{n % 10}", 0.6, 0.02) for n in range(39)]
    odd = cell(rng, "0x", 0.8, 0.01)
    found = pooled([*cells, odd])[-1]
    assert found.draws[0, 0] == pytest.approx(odd.draws[0, 0], abs=0.005)
    assert found.own_weight[0] > 0.95


def test_one_industry_keeps_its_draws_and_lends_them_with_a_wider_interval():
    rng = np.random.default_rng(0)
    known, unknown = cell(rng, "a", 0.6, 0.01), cell(rng, "b", 0.6, np.inf)
    np.testing.assert_allclose(pooled([known])[0].draws, known.draws)
    lender, borrower = pooled([known, unknown])
    np.testing.assert_allclose(lender.draws, known.draws)
    assert borrower.draws[0, 0] == pytest.approx(known.draws[0, 0], abs=0.002)
    assert borrower.draws.std() > 5 * known.draws.std()
    assert pooled([unknown]) is None


def test_a_window_borrows_from_its_own_time_and_shares_its_simulated_deviation():
    rng = np.random.default_rng(0)
    cells = [cell(rng, f"a{n}", 0.4 + 0.1 * t, 0.005, (t,)) for n in range(4) for t in (1, 2)]
    cells += [cell(rng, "b0", 0, np.inf, (t,)) for t in (1, 2, 5)]
    early, late, lonely = (each.draws[0] for each in pooled(cells)[-3:])
    assert (early[0], late[0], lonely[0]) == pytest.approx((0.5, 0.6, 0.6), abs=0.01)
    assert (late - early).std() < early.std() / 3


@pytest.mark.parametrize(("estimate", "counts"), [(-0.004, True), (-0.2, False)])
def test_a_negative_elasticity_counts_within_its_sampling_error(estimate, counts):
    rng = np.random.default_rng(0)
    cells = [cell(rng, f"a{n}", 0.03, 0.01) for n in range(6)]
    cells[0].draws[:] += estimate - cells[0].draws[0, 0]
    assert (pooled(cells)[0].own_weight[0] > 0) == counts


def test_imposed_returns_are_kept_without_moving_the_flexible_input():
    found = keep_returns(np.array([[0.6], [0.3], [0.2]]), 1, 1.0)
    np.testing.assert_allclose(found[:, 0], [0.6, 0.25, 0.15])


def test_a_simulated_deviation_is_normal_and_does_not_depend_on_the_number_of_draws():
    many = hashed_normals(0, ["m", "311"], 20_000)
    assert stats.kstest(many, "norm").statistic < 0.02
    assert np.array_equal(many[:50], hashed_normals(0, ["m", "311"], 50))
    assert abs(np.corrcoef(many, hashed_normals(0, ["m", "312"], 20_000))[0, 1]) < 0.04


def test_a_bias_that_small_cells_share_is_not_lent():
    rng = np.random.default_rng(0)
    cells = [cell(rng, f"a{n}", 0.65, 0.05) for n in range(100)]
    for each in cells:  # Biased by 0.05 about a truth of 0.6, and the draws again about that.
        each.draws[:, 1:] += 0.05
    borrower = pooled([*cells, cell(rng, "ax", 0.6, np.inf)])[-1]
    assert borrower.draws[0, 0] == pytest.approx(0.6, abs=0.015)

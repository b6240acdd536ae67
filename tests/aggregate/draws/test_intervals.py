import numpy as np
import pytest

from distmark.aggregate.draws.intervals import intervals


@pytest.mark.parametrize(("draws", "level"), [(2, 0.95), (7, 0.5), (250, 0.95)])
def test_intervals_match_numpy(draws, level):
    rng = np.random.default_rng(draws)
    series = rng.normal(size=(4, 5, 1 + draws))
    series[..., 3:][rng.random((4, 5, draws - 2)) < 0.3] = np.nan
    found = intervals(series, level)
    tails = [(1 - level) / 2, (1 + level) / 2]
    lower, upper = np.nanquantile(series[..., 1:], tails, axis=-1, method="weibull")
    np.testing.assert_allclose(found["lower"], lower)
    np.testing.assert_allclose(found["upper"], upper)
    np.testing.assert_allclose(found["se"], np.nanstd(series[..., 1:], axis=-1, ddof=1))


def test_too_few_good_draws_give_no_interval():
    series = np.tile(np.arange(101.0), (3, 1))
    series[0, 11:], series[1, 10:], series[2, 1:] = np.nan, np.inf, np.nan
    for values in intervals(series, 0.95).values():
        assert np.isfinite(values).tolist() == [True, False, False]

import numpy as np
import pytest

from distmark.kernels import exponential
from distmark.kernels.exponential import NEAR_ZERO, exp_near_zero


@pytest.mark.parametrize("outlier", [0.0, 2.0, -50.0, np.nan])
def test_it_is_the_exponential_near_zero_and_away_from_it(outlier, monkeypatch):
    monkeypatch.setattr(exponential, "HAS_AVX_512", False)
    x = np.append(np.linspace(-NEAR_ZERO, NEAR_ZERO, 1001), outlier)
    np.testing.assert_allclose(exp_near_zero(x), np.exp(x), rtol=1e-12)

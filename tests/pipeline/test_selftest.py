from types import SimpleNamespace

import numpy as np
import pytest

from distmark.pipeline.selftest import SelfTest, difference, self_test


def batch(ok=True, estimate=0.5, total=1e6):
    return SimpleNamespace(
        ok=np.array([True, ok]),
        estimates=np.array([[0.5], [estimate]]),
        sums=np.array([[[1e6]], [[total]]]),
    )


@pytest.mark.parametrize(
    ("fault", "agrees"),
    [
        ({"total": 1e6 + 1e-6}, True),
        ({"total": 1e6 + 1}, False),
        ({"total": np.nan}, False),
        ({"estimate": 0.500001}, False),
        ({"ok": False}, False),
    ],
)
def test_only_rounding_counts_as_agreement(fault, agrees):
    assert SelfTest(difference(batch(), batch(**fault)), 1.0).agrees == agrees


def test_numpy_agrees_with_itself():
    assert self_test("cpu", firms=200, draws=8).agrees

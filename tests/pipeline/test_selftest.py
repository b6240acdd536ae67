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
    assert SelfTest(difference(batch(), batch(**fault)), 1.0, 1.0, 1.0).agrees == agrees


def test_numpy_agrees_with_itself():
    assert self_test("cpu", firms=200, draws=8).agrees


def test_the_gain_on_a_cell_counts_the_work_that_stays_on_a_core():
    result = SelfTest(0.0, set_up_seconds=1.0, core_seconds=3.0, device_seconds=0.001)
    assert result.draws_ratio == pytest.approx(3000)
    assert result.cell_ratio == pytest.approx(4, rel=0.01)

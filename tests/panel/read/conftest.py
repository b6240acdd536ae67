"""The shards of the clean panel, with which each form's are compared."""

import numpy as np
import pytest

from tests.panel.read.forms import CLEAN
from tests.support.panels import rows_of, shard


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    made = shard(tmp_path_factory.mktemp("clean"), CLEAN)
    rows = rows_of(made)
    for name in ("sales", "cost", "capital"):
        np.testing.assert_array_equal(rows[name], CLEAN[name])
    assert made.warnings == []
    return made

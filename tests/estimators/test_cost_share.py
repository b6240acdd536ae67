"""Cost shares as each year's medians, and firm by firm."""

import numpy as np
import pytest
from pytest import approx

from tests.estimators.test_industry import PANEL, ROLES, minimisers
from tests.support import cells
from tests.support.classic_economies import with_gaps

MODEL = ROLES | {"method": "cost-share", "fixed": "k", "returns_to_scale": 0.9}
MODEL |= {"spending": ROLES["spending"] | {"k": "k_cost"}}


@pytest.mark.parametrize("average", ["median", "own"])
def test_elasticities_are_the_shares(average):
    estimator, point = cells.fit(with_gaps(minimisers(40)), PANEL, MODEL | {"average": average})
    rows = estimator.cell.frame
    share = rows["m_cost"] / rows[["m_cost", "l_cost", "k_cost"]].sum(axis=1)
    share = share.groupby(rows["year"]).transform("median") if average == "median" else share
    assert estimator.elasticity(point.fit, ["m"], slice(None))[0] == approx(0.9 * np.array(share))
    assert cells.by_term(estimator, point)["elasticity[m]"] == approx(0.9 * share.mean())


@pytest.mark.parametrize("average", ["median", "own"])
def test_draws(average):
    case = with_gaps(minimisers(60)), PANEL | {"weight": "weight"}, MODEL | {"average": average}
    cells.check_draw_equals_repeated_firms(*case)
    cells.check_device_equals_numpy(*case, "strict")

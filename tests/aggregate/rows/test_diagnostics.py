import numpy as np
import pandas as pd
from pytest import approx

from tests.support.aggregate import MODEL, finished


def four_firms(**columns):
    return pd.DataFrame({"firm": range(4), "year": 1, "industry": "x", "revenue": 8.0} | columns)


def diagnostics(result):
    return result.pick("diagnostics", model="a").set_index("statistic")["value"].to_dict()


def test_bounds_by_hand():
    # Markups of -0.8, 0.8, 2 and 4 against bounds of 4, 4, 2 and 1, at costs of 1, 1, 2 and 4.
    frame = four_firms(
        spent=[1.0, 1, 2, 4], a=[-0.1, 0.1, 0.5, 2], bound=0.5, other=9.0, within=9.0, w=1.0
    )
    models = {
        "a": MODEL,
        "other": MODEL | {"method": "ols", "output": "w"},
        "within": MODEL | {"method": "ols", "firm_effects": True},
        "bound": MODEL | {"method": "ols", "spending": {}},
    }
    result = finished(frame, models=models)
    assert not any("'bound'" in warning for warning in result.warnings)
    assert diagnostics(result) == approx(
        {
            "below_one_share": 2 / 8,
            "below_one_size": (1.8 + 0.2) / 8,
            "above_bound_share": 4 / 8,
            "above_bound_size": 4 * 3 / 8,
            "upper_bound": 2,
            "negative_elasticity": 1 / 4,
            "negative_elasticity[v]": 1 / 4,
        }
    )
    assert "upper_bound" not in diagnostics(finished(frame))


def test_markdown_by_hand():
    # Markups from materials are 1, 1, 2, 2 and from labour 1, 2, 4, 8.
    frame = four_firms(wages=[2.0, 1, 0.5, 0.25], spent=[4.0, 4, 2, 2], a=0.75, l=1.0)
    frame = frame.assign(**{"a[l]": 0.25, "a[v]": 0.5})
    model = MODEL | {"flexible": ["l", "v"], "spending": {"l": "wages", "v": "spent"}}
    found = diagnostics(finished(frame, models={"a": model}))
    assert found["harmonic[v]"] == approx(4 / 3)
    assert found["sales_weighted[l]"] == approx(15 / 4)
    assert found["markdown[l/v]"] == approx((2 * 1 + 1 * 2 + 0.5 * 2 + 0.25 * 4) / 3.75)
    assert found["median_markdown[l/v]"] == approx(2)
    assert found["correlation[l/v]"] == approx(np.corrcoef([0, 0, 1, 1], range(4))[0, 1])

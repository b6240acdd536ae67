import numpy as np
import pandas as pd

import distmark


def test_industries_with_one_markup_and_unlike_shares_keep_it_when_pooled():
    rng, rows = np.random.default_rng(0), 6 * 8 * 40
    frame = pd.DataFrame({"firm": np.arange(rows) // 8, "year": 2000 + np.arange(rows) % 8})
    frame["industry"] = frame["firm"] % 6
    # The last industry is small and noisy, and spends far less on materials than the others.
    frame = frame[(frame["industry"] < 5) | (frame["firm"] < 100)].copy()
    small, rows = frame["industry"] == 5, len(frame)
    share, demand = np.where(small, 0.2, 0.6), rng.normal(size=rows)
    frame = frame.assign(
        demand=demand,
        m=demand + rng.normal(size=rows),
        k=0.0,
        revenue=1.0,
        cost=share,
    )
    frame["y"] = 1.25 * share * frame["m"] + rng.normal(size=rows) * np.where(small, 0.5, 0.2)
    results = distmark.estimate(
        frame,
        firm="firm",
        year="year",
        industry="industry",
        revenue="revenue",
        method="hall",
        output="y",
        flexible=["m"],
        fixed=["k"],
        spending={"m": "cost"},
        instruments=["demand"],
        growth_rates=True,
        pooling={},
        engine="inline",
    )
    markups = results.estimates.query("term == 'markup'").set_index("industry")["estimate"]
    assert results.cells.set_index("industry")["own_weight"]["5"] < 0.5
    assert np.allclose(markups, 1.25, atol=0.06)
    assert np.allclose(results.series(industry="5")["value"], markups["5"])

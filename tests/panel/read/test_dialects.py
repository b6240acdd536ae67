"""Random values in random CSV dialects."""

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.support.panels import rows_of, shard


@settings(max_examples=30, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    cents=st.lists(st.none() | st.integers(-(10**14), 10**14), min_size=1, max_size=12),
    ids=st.lists(st.text('aé0,;"|\t ', max_size=12).map("0{}7".format), min_size=1),
    marks=st.sampled_from([".", ",", ".,", ",.", ", ", ".'"]),
    sep=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    missing=st.sampled_from(["", ".", "NA", ".z"]),
)
def test_any_dialect_gives_back_what_was_written(
    tmp_path, cents, ids, marks, sep, encoding, line_end, missing
):
    values = [np.nan if cent is None else cent / 100 for cent in [*cents, 1]]
    frame = pd.DataFrame({"sales": values, "cost": 1, "capital": 1, "sector": 1})
    frame = frame.assign(firm=np.resize(ids, len(frame)), year=1990 + frame.index)
    swap = {ord("."): marks[0], ord(","): marks[1:]}
    text = frame.to_csv(
        sep=sep,
        lineterminator=line_end,
        na_rep=missing,
        float_format=lambda number: f"{number:,.2f}".translate(swap),
    )
    (tmp_path / "panel.csv").write_bytes(text.encode(encoding))
    rows = rows_of(shard(tmp_path, tmp_path / "panel.csv"))
    expected = frame.set_index(["firm", "year"]).sort_index()["sales"]
    assert rows.index.tolist() == expected.index.tolist()
    np.testing.assert_array_equal(rows["sales"], expected)

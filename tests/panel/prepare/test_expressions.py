"""Evaluating expressions, and lags by the calendar."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from distmark.errors import DataError, JobError
from distmark.panel.prepare.calendar import Calendar
from distmark.panel.prepare.needs import Needs
from distmark.panel.prepare.sheet import Sheet
from distmark.spec.expression import parse
from tests.support.panels import job_for, rows_of, shard

NAN = np.nan
FRAME = pd.DataFrame(
    {
        "firm": [1, 1, 1, 2],
        "year": [2001, 2002, 2004, 2005],
        "sector": ["07", "07", "7", "7"],
        **dict.fromkeys(("sales", "cost", "capital"), 1.0),
        "x": [NAN, 2.0, 0.0, -4.0],
        "import": [1, 0, 1, 1],
        "home country": ["USA", None, "CAN", "USA"],
    }
)


def evaluated(folder, expression, **prepare):
    prepare |= {"derive": {"y": expression}}
    return rows_of(shard(folder, FRAME, prepare=prepare, model={"instruments": "y"}))["y"]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-x ^ 2 + 1", [NAN, -3, 1, -15]),
        ("x ^ 0", [NAN, 1, 1, 1]),
        ("1 / x", [NAN, 0.5, NAN, -0.25]),
        ("exp(log(x)) + floor(sqrt(abs(x)))", [NAN, 3, NAN, NAN]),
        ("max(x, 1) + min(x, 1, 0)", [NAN, 2, 1, -3]),
        ("-5 < x <= 0", [NAN, 0, 1, 1]),
        ("x > 0 | import", [1, 1, 1, 1]),
        ("x > 0 & !import", [0, 1, 0, 0]),
        ("x not in [0, 2]", [NAN, 0, 0, 1]),
        ('`home country` in ("USA", "MEX")', [1, NAN, 0, 1]),
        ("missing(`home country`) + 2 * missing(x)", [2, 1, 0, 0]),
        ('(sector == "07") + 2 * (sector == 7)', [3, 3, 2, 2]),
        ("where(x, year, 0)", [NAN, 2002, 0, 2005]),
        ("coalesce(lead(x), lag(x, 2), 9)", [2, 9, 2, 9]),
        ("backfill(x)", [2, 2, 0, -4]),
    ],
)
def test_values(expression, expected, tmp_path):
    assert_allclose(evaluated(tmp_path, expression), expected)


def test_text_passes_through(tmp_path):
    values = evaluated(tmp_path, 'coalesce(lag(`home country`), where(x < 0, "low", sector), "-")')
    assert values.tolist() == ["-", "USA", "7", "low"]


def test_text_is_no_number(tmp_path):
    with pytest.raises(JobError, match="text 'x' where a number is needed"):
        evaluated(tmp_path, "1 + 'x'")
    with pytest.raises(DataError, match="'c' is used as a number, but holds text"):
        evaluated(tmp_path, "c > 1", codes={"c": {"column": "home country"}})


def _combine(parts):
    """Pairs of an expression, with brackets only where the grammar needs them, and its value."""

    def bracketed(part, needed):
        return f"({part[0]})" if needed else part[0]

    def join(left, sign, right):
        rank = int(sign == "*")
        text = f"{bracketed(left, left[2] < rank)} {sign}{bracketed(right, right[2] <= rank)}"
        operation = {"+": np.add, "-": np.subtract, "*": np.multiply}[sign]
        return text, operation(left[1], right[1]), rank

    negated = parts.map(lambda part: (f"-{bracketed(part, part[2] < 2)}", -part[1], 2))
    return st.builds(join, parts, st.sampled_from("+-*"), parts) | negated


_X = FRAME["x"].to_numpy()
_LEAVES = st.just(("x", _X, 2)) | st.integers(0, 9).map(lambda n: (str(n), np.full(4, n * 1.0), 2))


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.recursive(_LEAVES, _combine, max_leaves=10))
def test_arithmetic_follows_the_usual_precedence(case):
    rows = pd.DataFrame({"_key": range(4), "_year": 2001, "number:x": _X})
    assert_allclose(Sheet(rows, Needs(job_for()), {}).evaluate(parse(case[0])), case[1])


@settings(max_examples=200, derandomize=True, deadline=None)
@given(
    st.sets(st.tuples(st.integers(0, 3), st.integers(0, 6) | st.integers(9995, 9999))),
    st.integers(-3, 3),
)
def test_lags_follow_the_calendar(pairs, lag):
    pairs = sorted(pairs)
    calendar = Calendar(pd.DataFrame(pairs, columns=["_key", "_year"], dtype=int))
    position = {pair: i for i, pair in enumerate(pairs)}
    assert calendar.earlier(lag).tolist() == [position.get((f, y - lag), -1) for f, y in pairs]
    assert calendar.spans(True)[1].tolist() == [
        max(y for g, y in pairs if g == f) for f, _ in pairs
    ]

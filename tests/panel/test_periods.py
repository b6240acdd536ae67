import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from distmark.panel import periods
from distmark.panel.periods import numbered, period_number, shown

CALENDARS = [
    (1, "year", 1.0, [1999, 2000, 2001]),
    (5, "wave", 5.0, [1973, 1978, 1983]),
    (1, "half-year", 0.5, ["2001h1", "2001h2", "2002h1"]),
    (1, "quarter", 0.25, ["2001q3", "2001q4", "2002q1"]),
    (1, "month", 1 / 12, ["2001m09", "2001m10", "2001m11"]),
]


@pytest.mark.parametrize(("step", "unit", "length", "values"), CALENDARS)
def test_neighbouring_periods_have_neighbouring_numbers_that_name_them(step, unit, length, values):
    numbers = np.array([period_number(value, step) for value in values])
    assert np.diff(numbers).tolist() == [1, 1]
    assert [periods.period_value(number) for number in numbers] == values
    assert periods.calendar_years(numbers).tolist() == [int(str(v)[:4]) for v in values]
    assert (periods.period_unit(numbers[0]), periods.years_in_period(numbers[0])) == (unit, length)


@pytest.mark.parametrize(("step", "unit", "length", "values"), CALENDARS)
def test_tables_are_shown_and_numbered_again(step, unit, length, values):
    numbers = [period_number(value, step) for value in values]
    base = pd.array([None, *numbers[:2]], "Int64")
    frame = pd.DataFrame({"year": numbers, "base_year": base, "rows": 400_000}, index=[7, 3, 5])
    named = shown(frame)
    assert named["year"].tolist() == values
    assert named["base_year"].dropna().tolist() == values[:2]
    pd.testing.assert_frame_equal(shown(named), named)
    for table in (named, frame):
        pd.testing.assert_frame_equal(numbered(table, step), frame)
    assert shown(pa.table({"year": numbers}))["year"].to_pylist() == values

"""Years, fiscal years, quarters and waves."""

import numpy as np
import pandas as pd
import pytest

import distmark
from distmark.errors import DataError
from distmark.panel.doubts import doubts
from distmark.panel.periods import period_value
from tests.support.panels import clean_panel, force_streaming, job_for, losses, rows_of, shard

CLEAN = clean_panel(years=6)
COUNT = CLEAN["year"] - 2001
QUARTERS = ["2001q1", "2001q2", "2001q3", "2001q4", "2002q1", "2002q2"]


def timed(values, frame=CLEAN):
    return frame.assign(year=np.take(values, frame["year"] - 2001))


def periods(made):
    return [period_value(year) for year in sorted(set(rows_of(made).index.get_level_values(1)))]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["9899", "9900", "0001", "0102", "0203", "0304"], range(1998, 2004)),
        ([1617, 1718, 1819, 1920, 2021, 2122], range(2016, 2022)),
        (["2009-10", "2010-11", "2011-12", "2012-13", "2013-14", "2014-15"], range(2009, 2015)),
        ([f"{year}-01-01" for year in range(2001, 2007)], range(2001, 2007)),
        ([f"{year}q{year % 2 + 3}" for year in range(2001, 2007)], range(2001, 2007)),
        (
            ["2013-12-28", "2015-01-03", "2016-01-02", "2016-12-31", "2017-12-30", "2018-12-29"],
            range(2013, 2019),
        ),
        (range(81, 87), range(81, 87)),
        (QUARTERS, QUARTERS),
        (pd.date_range("2001-03-31", periods=6, freq="QE"), QUARTERS),
        (pd.date_range("2001-03-31", periods=6, freq="91D") + pd.Timedelta(days=2), QUARTERS),
        (pd.date_range("2001", periods=6, freq="QS").strftime("%d/%m/%Y"), QUARTERS),
        (pd.period_range("2001q1", periods=6, freq="Q"), QUARTERS),
        (range(200101, 200107), [f"2001m0{month}" for month in range(1, 7)]),
    ],
)
def test_every_row_but_the_first_has_its_lag(values, expected, tmp_path):
    made = shard(tmp_path, timed(values))
    assert (periods(made), made.reading["pairs"], made.warnings) == ([*expected], 24 * 5, [])


def test_quarters_in_a_column_of_their_own(tmp_path, monkeypatch):
    force_streaming(monkeypatch, rows=40)
    frame = CLEAN.assign(year=2001 + COUNT // 4, part=COUNT % 4 + 1)
    made = shard(tmp_path, frame, panel={"quarter": "part"})
    assert made.fingerprint == shard(tmp_path, timed(QUARTERS)).fingerprint


def test_a_job_that_makes_years_of_quarters_keeps_years(tmp_path):
    frame = timed(QUARTERS).assign(part=COUNT % 4 + 1)
    assert periods(shard(tmp_path, frame, prepare={"filter": "part == 1"})) == [2001, 2002]
    summed = shard(tmp_path, frame, prepare={"duplicates": "sum"})
    assert periods(summed) == [2001, 2002] and 'period = "quarter"' in summed.warnings[0]
    with pytest.raises(DataError, match="firm 1 in 2001q1"):
        shard(tmp_path, pd.concat([frame, frame[:1]]))


def test_calendar_years_can_be_asked_for(tmp_path):
    frame = timed(["2013-12-28", "2015-01-03"], clean_panel(years=2))
    assert periods(shard(tmp_path, frame, panel={"period": "calendar-year"})) == [2013, 2015]


@pytest.mark.parametrize(
    ("values", "step", "listed", "index", "kept"),
    [
        (QUARTERS, 1, [2001, 2002], [1, 1, 1, 1, 2, 2], 0.9**0.25),
        (QUARTERS, 1, QUARTERS, [1, 2, 3, 4, 5, 6], 0.9**0.25),
        (range(1973, 2003, 5), 5, range(1973, 2000), [1, 6, 11, 16, 21, 26], 0.9**5),
    ],
)
def test_deflators_and_depreciation_follow_the_periods(values, step, listed, index, kept, tmp_path):
    prices = pd.DataFrame({"year": listed, "p": np.arange(len(listed)) + 1})
    prices.to_csv(tmp_path / "p.csv")
    prepare = {
        "deflators": {"path": str(tmp_path / "p.csv"), "index": "p", "columns": {"real": "one"}},
        "capital": {"capital": {"initial": "one", "investment": "none", "depreciation": 0.1}},
    }
    job = {"panel": {"step": step}, "prepare": prepare, "model": {"controls": "real"}}
    rows = rows_of(shard(tmp_path, timed(values).assign(one=1, none=0), **job)).loc[1]
    np.testing.assert_allclose(1 / rows["real"], index)
    np.testing.assert_allclose(rows["capital"], kept ** np.arange(6))


@pytest.mark.parametrize(
    ("years", "panel", "message"),
    [
        (CLEAN["year"].mask(CLEAN.index == 3, 9999), {}, r'2006 to 9999.*missing = \["9999"\]'),
        (CLEAN["year"].mask(CLEAN.index == 3, 0), {}, r"Correct 0 \(1 row"),
        (5843 + 365 * COUNT, {}, "date format"),
        (1973 + 5 * COUNT + (COUNT == 5), {"step": 5}, "1999 in 'year' are not a multiple"),
        (CLEAN["year"], {"period": "quarter"}, "values that name none"),
        (CLEAN.index * 10, {}, "1,431 periods"),
    ],
)
def test_years_that_no_panel_could_have_are_refused(years, panel, message, tmp_path):
    with pytest.raises(DataError, match=message):
        shard(tmp_path, CLEAN.assign(year=years), panel=panel)


def test_a_distant_year_is_pointed_out(tmp_path):
    (warning,) = shard(
        tmp_path, CLEAN.assign(year=CLEAN["year"].mask(CLEAN.index == 3, 2060))
    ).warnings
    assert "leaps from 2006 to 2060" in warning and doubts([warning])


def test_empty_rows_around_a_firms_records_are_no_presence(tmp_path):
    absent = ((CLEAN["firm"] < 5) & (COUNT < 2)) | ((CLEAN["firm"] > 20) & (COUNT > 3))
    padded = CLEAN.assign(**CLEAN[["sales", "cost", "capital"]].mask(absent, axis=0))
    made = shard(tmp_path, padded)
    assert made.fingerprint == shard(tmp_path, CLEAN[~absent]).fingerprint
    assert list(losses(made).values()) == [16]
    assert set(rows_of(shard(tmp_path, padded, prepare={"empty_rows": "keep"}))["_first_year"]) == {
        2001
    }


@pytest.mark.parametrize(("values", "step"), [(QUARTERS, 1), ([*range(1973, 2003, 5)], 5)])
def test_results_count_in_periods_and_show_their_names(values, step, tmp_path):
    frame = clean_panel(firms=40, years=6).assign(sector=1)
    job = job_for(model={"method": "ols"}, windows={"width": 4}, bootstrap={"draws": 20})
    plain = distmark.estimate(frame, job, engine="inline")
    named = distmark.estimate(timed(values, frame), job, step=step, engine="inline")
    names = dict(zip(range(2001, 2007), values, strict=True))
    for table in ("markups", "aggregates", "decompositions"):
        expected = plain.table(table)
        assert named.table(table)["year"].tolist() == expected["year"].map(names).tolist()
        pd.testing.assert_frame_equal(
            *(
                t.select_dtypes(float).drop(columns="base_year", errors="ignore")
                for t in (named.table(table), expected)
            )
        )
    assert named.cells["window"][0] == f"{values[0]}-{values[3]}"
    if step == 1:
        public = named.export(tmp_path / "public", formats="csv").folder
        assert set(pd.read_csv(public / "aggregates.csv")["year"]) == set(values)
        assert "2002q2" in (public / "report.html").read_text("utf-8")
        assert not any(",40800" in file.read_text("utf-8") for file in public.rglob("*.csv"))

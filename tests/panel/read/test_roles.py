"""A column keeps its labels, date format and precision until its role is known."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from distmark.errors import DataError, JobError
from distmark.panel.doubts import doubts
from distmark.panel.read.dates import IMPOSSIBLE, stamp_of
from tests.support.panels import SUFFIXES, clean_panel, force_streaming, rows_of, shard, write

CLEAN = clean_panel()
ENDS = pd.to_datetime(CLEAN["year"].astype(str) + "-12-31")
LABELLED = (".dta", ".sav")


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return shard(tmp_path_factory.mktemp("clean"), CLEAN).fingerprint


def encoded(texts):
    """Codes and labels, as Stata's `encode` makes them."""
    codes, labels = pd.factorize(texts, sort=True)
    return codes + 1, dict(enumerate(labels, start=1))


def names(made):
    return [industry.name for industry in made.industries]


def years(made):
    return sorted(set(rows_of(made).index.get_level_values(1)))


@pytest.mark.parametrize(
    ("texts", "stamp"),
    [
        (["2008", "2008/2009", "2008-2009", "FY 2008", "08/09", "FY08"], 2008),
        (["1999-00", "199900", "19992000", "FY1999\u201300", "April 1999 to March 2000"], 1999),
        (
            ["2001q3", "2001-Q3", "Q3 2001", "3Q2001", "20013", "2001 T3", "3rd quarter 2001"],
            20010999,
        ),
        (["2001m3", "2001-03", "200103", "March 2001", "03/2001"], 20010300),
        (["2001h2", "2001-S2"], 20011298),
        (["31/12/2001", "12/31/2001", "31dec2001", "Dec 31, 2001", "2001-12-31T10:00Z"], 20011231),
        (["31/02/2001", "0000-00-00"], IMPOSSIBLE),
        (["01/02/03", "2001.5", "37256", "soon", "2001 or 2005", "9" * 200], None),
    ],
)
def test_spellings_of_time(texts, stamp):
    assert [stamp_of(text) for text in texts] == [stamp] * len(texts)


@pytest.mark.parametrize("suffix", LABELLED)
def test_encoded_amounts_and_fiscal_years_are_their_labels(suffix, tmp_path):
    frame = CLEAN[CLEAN["year"] != 2003].reset_index(drop=True)
    frame.loc[5, "cost"] = np.nan
    cost, of_cost = encoded(frame["cost"].map("{:,.3f}".format).replace("nan", "n.a."))
    year, of_year = encoded(frame["year"].map(lambda y: f"{y}-{y % 100 + 1:02d}"))
    labels = {"cost": of_cost, "year": of_year}
    path = write(frame.assign(cost=cost, year=year), tmp_path / f"a{suffix}", labels)
    assert shard(tmp_path, path).fingerprint == shard(tmp_path, frame).fingerprint


@pytest.mark.parametrize("suffix", LABELLED)
@pytest.mark.parametrize(
    ("codes", "labels"),
    [([1011, 1620], ["Poultry", "Wood"]), ([1, 2], ["10.11 Poultry", "16.20 Wood"])],
)
def test_labelled_codes_are_cut_by_code(suffix, codes, labels, tmp_path):
    frame = CLEAN.assign(nace=np.take(codes, CLEAN["firm"] % 2))
    path = write(frame, tmp_path / f"a{suffix}", {"nace": dict(zip(codes, labels, strict=True))})
    cut = {"codes": {"sector": {"column": "nace", "digits": 2}}}
    assert names(shard(tmp_path, path, prepare=cut)) == ["10", "16"]


@pytest.mark.parametrize(
    ("panel", "listed", "side"),
    [
        ("a.dta", [10, 11], "b.csv"),
        ("a.dta", ["Food", "Drink"], "b.csv"),
        ("a.csv", [10, 11], "b.sav"),
    ],
)
def test_deflators_match_codes_or_labels(panel, listed, side, tmp_path):
    labels = {"sector": {10: "Food", 11: "Drink"}}
    prices = pd.DataFrame(
        {"year": np.repeat(range(2001, 2006), 2), "sector": listed * 5, "p": [2, 4] * 5}
    )
    deflator = {
        "path": str(write(prices, tmp_path / side, labels)),
        "index": "p",
        "industry": "sector",
    }
    deflator["columns"] = {"capital": "capital"}
    made = shard(tmp_path, write(CLEAN, tmp_path / panel, labels), prepare={"deflators": deflator})
    assert made.warnings == []
    expected = CLEAN["capital"] / np.where(CLEAN["sector"] == 10, 2, 4)
    np.testing.assert_array_equal(rows_of(made)["capital"], expected)


@pytest.mark.parametrize("suffix", LABELLED)
def test_a_labelled_code_for_no_answer_is_pointed_out(suffix, tmp_path):
    frame = CLEAN.assign(age=np.where(CLEAN["firm"] == 3, -9, CLEAN["firm"]))
    path = write(frame, tmp_path / f"a{suffix}", {"age": {-9: "Don't know", 1: "new"}})
    (warning,) = shard(tmp_path, path, model={"controls": "age"}).warnings
    assert "-9" in warning and "5 row(s)" in warning and "missing = [-9]" in warning
    assert doubts([warning])
    for mark in (-9, "don't know"):
        made = shard(tmp_path, path, model={"controls": "age"}, panel={"missing": [mark]})
        assert (made.warnings, rows_of(made)["age"].isna().sum()) == ([], 5)


@pytest.mark.parametrize("version", [117, 118])
def test_long_strings_of_stata(version, tmp_path, monkeypatch):
    force_streaming(monkeypatch, rows=70)
    frame = CLEAN.assign(
        firm="F" + CLEAN["firm"].astype(str), sector=np.take(["a", "b"], CLEAN["firm"] % 2)
    )
    frame.to_stata(tmp_path / "a.dta", version=version, convert_strl=["firm", "sector"])
    assert shard(tmp_path, tmp_path / "a.dta").fingerprint == shard(tmp_path, frame).fingerprint


@pytest.mark.parametrize(("encoding", "declared"), [("gbk", "gbk"), ("utf-8", None)])
def test_old_stata_files_have_any_encoding(encoding, declared, tmp_path):
    words = ["纺织业", "食品制造业"]
    stored = [word.encode(encoding).decode("latin-1") for word in words]
    CLEAN.assign(name=np.take(stored, CLEAN["firm"] % 2)).to_stata(
        tmp_path / "a.dta", version=117, value_labels={"sector": {10: stored[0], 11: stored[1]}}
    )
    for column in ("name", "sector"):
        panel = {"industry": column, "encoding": declared}
        assert names(shard(tmp_path, tmp_path / "a.dta", panel=panel)) == words


DAYS = (ENDS - pd.Timestamp("1960-01-01")).dt.days.astype(float)
SPSS_SECONDS = (DAYS + 137_775) * 86_400


@pytest.mark.parametrize(
    ("writer", "display", "counts"),
    [
        ("dta", "%tdCCYY-NN-DD", DAYS),
        ("dta", "%d", DAYS),
        ("dta", "%tC", (DAYS + 1) * 86_400_000 + 21_000),  # 23:59:59 with 22 leap seconds.
        ("dta", "%tw", (CLEAN["year"] - 1960) * 52.0 + 30),
        ("dta", "%tq", (CLEAN["year"] - 1960) * 4.0 + 3),
        ("dta", "%ty", CLEAN["year"]),
        ("xport", "YEAR4.", DAYS),
        ("xport", "YEAR4.", CLEAN["year"]),
        ("xport", "YYMMDDN8.", DAYS),
        ("xport", "DTDATE9.", DAYS * 86_400),
        ("sav", "QYR8", SPSS_SECONDS),
    ],
)
def test_date_formats_give_the_year(writer, display, counts, clean, tmp_path):
    path = tmp_path / f"a.{writer.replace('xport', 'xpt')}"
    getattr(pyreadstat, f"write_{writer}")(
        CLEAN.assign(year=counts), path, variable_format={"year": display}
    )
    assert shard(tmp_path, path).fingerprint == clean


def test_an_impossible_date_is_missing_and_counted(tmp_path):
    frame = CLEAN.assign(end=SPSS_SECONDS.where(CLEAN["firm"] != 2, 1e12))
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_format={"end": "DATE11"})
    texts = CLEAN.assign(end=ENDS.dt.strftime("%d.%m.%Y").where(CLEAN["firm"] != 2, "31.02.2001"))
    for source in (tmp_path / "a.sav", texts):
        made = shard(tmp_path, source, prepare={"filter": 'end < "2010-01-01"'})
        assert made.warnings == ["Column 'end' has 5 impossible date(s), taken as missing."]
        assert len(rows_of(made)) == 115


@pytest.mark.parametrize(
    ("suffix", "pattern"),
    [
        *((suffix, None) for suffix in (".parquet", ".xlsx", ".dta", ".sav", ".xpt")),
        *((".csv", pattern) for pattern in ("%d/%m/%Y", "%m/%d/%Y", "%d%b%Y", "%Y%m%d")),
    ],
)
def test_dates_compare_as_dates(suffix, pattern, tmp_path):
    ends = ENDS + pd.Timedelta(hours=9)
    path = write(
        CLEAN.assign(day=ends.dt.strftime(pattern) if pattern else ends), tmp_path / f"a{suffix}"
    )
    made = shard(tmp_path, path, prepare={"filter": '"2002-06-30" < day <= "2004-12-31"'})
    assert years(made) == [2002, 2003, 2004]


def test_dates_compare_with_dates_and_quarters_but_not_with_numbers(tmp_path):
    frame = CLEAN.assign(end=ENDS, start="15/03/2003")
    assert years(shard(tmp_path, frame, prepare={"filter": "end > start"})) == [2003, 2004, 2005]
    assert years(shard(tmp_path, frame, prepare={"filter": 'end >= "2004q4"'})) == [2004, 2005]
    with pytest.raises(DataError, match="only 'start' is a date"):
        shard(tmp_path, frame, prepare={"filter": "start < year"})
    with pytest.raises(DataError, match="compares it as text"):
        shard(tmp_path, frame, prepare={"filter": 'start >= "2003"'})
    with pytest.raises(JobError, match="year-month-day"):
        shard(tmp_path, frame, prepare={"filter": 'end > "01/02/2003"'})


def test_the_order_of_day_and_month_is_never_guessed(tmp_path, monkeypatch):
    force_streaming(monkeypatch, rows=40)
    frame, job = CLEAN.assign(end="03/04/2002"), {"prepare": {"filter": 'end > "2002-03-31"'}}
    with pytest.raises(DataError, match='dates = "day-first"'):
        shard(tmp_path, frame, **job)
    assert len(rows_of(shard(tmp_path, frame, panel={"dates": "day-first"}, **job))) == 120
    frame.loc[119, "end"] = "04/13/2002"
    assert len(rows_of(shard(tmp_path, frame, **job))) == 1


@pytest.mark.parametrize("suffix", [".parquet", ".feather", ".dta"])
def test_single_precision_compares_in_its_own_type(suffix, tmp_path):
    frame = CLEAN.assign(nace=np.where(CLEAN["sector"] == 10, 10.11, 24.1))
    frame.loc[frame["firm"] == 2, "capital"] = 99_999_999
    path = write(frame.astype({"nace": "float32", "capital": "float32"}), tmp_path / f"a{suffix}")
    made = shard(tmp_path, path, panel={"missing": 99_999_999}, prepare={"filter": "nace != 24.1"})
    assert (names(made), rows_of(made)["capital"].isna().sum()) == (["10"], 5)
    with pytest.raises(DataError, match="single precision"):
        shard(tmp_path, write(CLEAN.assign(firm=(CLEAN["firm"] + 1e8).astype("float32")), path))


def test_double_precision_keeps_neighbouring_numbers_apart(tmp_path):
    frame = CLEAN.assign(code=1e8 - CLEAN["firm"] % 2)
    assert names(shard(tmp_path, frame, prepare={"filter": "code != 99999999"})) == ["10"]


def test_decimals_keep_their_digits(tmp_path):
    ids = pa.array([Decimal(3 * 10**19 + firm) for firm in CLEAN["firm"]], pa.decimal128(38, 0))
    codes = pa.array([Decimal("10.10")] * 120, pa.decimal128(4, 2))
    table = pa.table(CLEAN).set_column(0, "firm", ids).set_column(2, "sector", codes)
    pq.write_table(table, tmp_path / "a.parquet")
    made = shard(tmp_path, tmp_path / "a.parquet")
    assert (names(made), rows_of(made).index[0][0]) == (["10.10"], "30000000000000000001")


@pytest.mark.parametrize("suffix", [".parquet", ".feather"])
def test_periods_of_pandas(suffix, clean, tmp_path):
    frame = CLEAN.assign(year=pd.PeriodIndex(CLEAN["year"].astype(str), freq="Y"))
    assert shard(tmp_path, write(frame, tmp_path / f"a{suffix}")).fingerprint == clean


def test_a_numeric_partition_key_is_a_number(tmp_path):
    CLEAN.assign(size=2 ** (CLEAN["firm"] % 3)).to_parquet(tmp_path / "a", partition_cols=["size"])
    assert set(rows_of(shard(tmp_path, tmp_path / "a", model={"controls": "size"}))["size"]) == {
        1,
        2,
        4,
    }


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_codes_stored_as_numbers_get_their_zeros_back(suffix, tmp_path):
    frame = CLEAN.assign(nace=np.take([1.11, 1.5, 10.1, 11.05, 12], CLEAN["firm"] % 5))
    cut = {"codes": {"sector": {"column": "nace", "digits": 4}}}
    made = shard(tmp_path, write(frame, tmp_path / f"a{suffix}"), prepare=cut)
    assert (names(made), made.warnings) == (["0111", "0150", "1010", "1105", "1200"], [])


@pytest.mark.parametrize("codes", [["22", "44,45", "5411"], ["22", "313,314", "541"]])
def test_a_list_of_codes_is_no_decimal_number(codes, tmp_path):
    frame = CLEAN.assign(naics=np.take(codes, CLEAN["firm"] % 3))
    made = shard(tmp_path, frame, prepare={"codes": {"sector": {"column": "naics", "digits": 2}}})
    assert names(made) == [code[:2] for code in codes]


def test_codes_of_mixed_lengths_are_pointed_out(tmp_path):
    frame = CLEAN.assign(nace=np.take([506, 1011], CLEAN["firm"] % 2))
    cut = {"column": "nace", "digits": 2}
    (warning,) = shard(tmp_path, frame, prepare={"codes": {"sector": cut}}).warnings
    assert "width = 4" in warning and doubts([warning])
    made = shard(tmp_path, frame, prepare={"codes": {"sector": cut | {"width": 4}}})
    assert (names(made), made.warnings) == (["05", "10"], [])


def test_a_table_of_codes_matches_ones_that_lost_their_zeros(tmp_path):
    (tmp_path / "groups.csv").write_text("nace,group\n01.10,farms\n10.10,food\n")
    table = {"path": str(tmp_path / "groups.csv"), "code": "nace", "to": "group"}
    frame = CLEAN.assign(nace=np.take([1.1, 10.1], CLEAN["firm"] % 2))
    made = shard(
        tmp_path, frame, prepare={"codes": {"sector": {"column": "nace", "concordance": table}}}
    )
    assert names(made) == ["farms", "food"]
    assert "matched as numbers" in made.warnings[0]


def test_points_that_separate_thousands(tmp_path):
    def dotted(frame):
        amounts = frame[["sales", "cost", "capital"]].map(lambda x: f"{x:,}".replace(",", "."))
        return write(frame.assign(**amounts), tmp_path / "a.txt")

    whole = CLEAN.astype(int)
    made = shard(tmp_path, dotted(whole))
    assert made.fingerprint == shard(tmp_path, whole).fingerprint
    assert 'decimal = ","' in made.warnings[0]
    large = whole.assign(**whole[["sales", "cost", "capital"]] + 1000)
    assert "points in the file may separate thousands" in doubts(
        shard(tmp_path, dotted(large)).warnings
    )


@pytest.mark.parametrize("suffix", [".parquet", ".xlsx", ".dta"])
def test_a_code_in_quotes_finds_the_number(suffix, tmp_path):
    frame = CLEAN.assign(nace=np.take([10.1, 9.1], CLEAN["firm"] % 2))
    path = write(frame, tmp_path / f"a{suffix}", {"sector": {10: "Food", 11: "Drink"}})
    made = shard(tmp_path, path, prepare={"filter": ['nace != "10.10"', 'sector == "11"']})
    assert (len(rows_of(made)), made.warnings) == (60, [])


def test_a_text_that_nearly_matches_is_pointed_out(tmp_path):
    frame = CLEAN.assign(form=np.take(["Ltd", "Plc"], CLEAN["firm"] % 2))
    (warning,) = shard(tmp_path, frame, prepare={"filter": 'form not in ["ltd", "AG"]'}).warnings
    assert "'ltd', which no row has, although some have 'Ltd'" in warning and doubts([warning])

"""Input past a limit is refused with its cause, and no message shows a firm's row."""

import pytest
import xlsxwriter

from distmark.errors import DataError, JobError
from distmark.panel.read import delimited
from distmark.spec.file import load_job
from tests.support.panels import clean_panel, rows_of, shard, write

CLEAN = clean_panel()
TEXT = CLEAN.to_csv(index=False)
HEADER, _, BODY = TEXT.partition("\n")


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
@pytest.mark.parametrize("column", ["firm", "year", "sector", "sales"])
def test_an_overlong_cell(column, suffix, tmp_path):
    frame = CLEAN.astype(str)
    frame.loc[50, column] = "9" * 200_000
    with pytest.raises(DataError, match=f"'{column}'.*200,000 bytes, and the limit is 10,000"):
        shard(tmp_path, write(frame, tmp_path / f"a{suffix}"))


def test_a_long_cell_in_an_unused_column_does_no_harm(tmp_path):
    frame = CLEAN.assign(note=["a\n" + "b" * 200_000] + [""] * 119)
    assert len(rows_of(shard(tmp_path, write(frame, tmp_path / "a.csv")))) == 120


def test_an_overlong_line_or_header(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "MAX_LINE_BYTES", 2 << 20)
    (tmp_path / "a.csv").write_text(TEXT + "x" * (3 << 20) + "\n" + BODY)
    with pytest.raises(DataError, match="line 122 is longer than 2 MB"):
        shard(tmp_path, tmp_path / "a.csv")
    (tmp_path / "a.csv").write_text(HEADER + ",unused" * 200_000 + "\n" + BODY)
    with pytest.raises(DataError, match=r"the header.*is longer than 1 MB"):
        shard(tmp_path, tmp_path / "a.csv")


def test_a_stray_value_in_a_workbooks_last_cell(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, list(CLEAN))
        sheet.write("XFD1048576", "x")
    with pytest.raises(DataError, match=r"100 million cells.*stray value"):
        shard(tmp_path, tmp_path / "a.xlsx")


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
def test_a_file_without_a_header_shows_no_row(suffix, tmp_path):
    frame = CLEAN.astype(str).assign(firm="Acme")
    path = write(frame[1:].set_axis(frame.iloc[0].tolist(), axis=1), tmp_path / f"a{suffix}")
    with pytest.raises(DataError, match="no header") as caught:
        shard(tmp_path, path)
    said = str(caught.value).replace(str(path), "")
    assert not any(cell in said for cell in frame.iloc[0])


def _nested(pattern, depth):
    text = "cost"
    for _ in range(depth):
        text = pattern.format(text)
    return text


def _chain(pattern, length):
    links = {f"c{i}": pattern.format(f"c{i - 1}") for i in range(1, length)}
    return {"derive": {"c0": "capital"} | links, "filter": f"c{length - 1} > 0"}


@pytest.mark.parametrize(
    ("prepare", "message"),
    [
        ({"filter": _nested("(0 < {} < 9)", 25)}, "more than 5,000 operations"),
        ({"filter": _nested("({} in [0, 1])", 25)}, "more than 5,000 operations"),
        ({"filter": _nested("({})", 300)}, "nested more than 100 deep"),
        (_chain("{} + 1", 1500), "1,500 new columns, and the limit is 1,000"),
        (_chain("{} + 1", 900), "chain of more than 200"),
    ],
)
def test_expressions_past_the_limits(prepare, message, tmp_path):
    with pytest.raises(JobError, match=message):
        shard(tmp_path, CLEAN, prepare=prepare)


def test_the_longest_chain_runs_although_each_link_is_used_twice(tmp_path):
    assert len(rows_of(shard(tmp_path, CLEAN, prepare=_chain("coalesce({0}, {0})", 100)))) == 120


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = " + "[" * 5000 + "]" * 5000, "more than 20 deep"),
        ("a = " + "{a = " * 30 + "1" + "}" * 30, "more than 20 deep"),
        ("a." * 100_000 + "a = 1", "more than 20 deep"),
        ("a = " + "1" * 5000, "thousands of digits"),
        ("# a\n" * 300_000, "larger than 1 MB"),
        ('[panel]\n# ???\nfirm = "???"\nlogs = ["???"]', r"panel\.firm, panel\.logs \(line 3, 4\)"),
    ],
    ids=lambda text: text[:12],
)
def test_job_files_that_cannot_be_read(text, message, tmp_path):
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(JobError, match=message):
        load_job(tmp_path / "job.toml")

"""Job files as editors save them, and mistakes in `[panel]` and `[prepare]`."""

import pytest

from distmark.errors import JobError
from distmark.spec.file import load_job

JOB = """\
[panel]  # Café
path = "data/firms.csv"
firm = "id"
year = "año"

[models.m]
method = "acf"
output = "y"
flexible = ["m"]
"""


def load(folder, content):
    (folder / "job.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    return load_job(folder / "job.toml")


@pytest.mark.parametrize(
    "content",
    [
        JOB.encode("utf-8-sig"),
        JOB.encode("utf-16"),
        JOB.encode("cp1252"),
        JOB.replace("\n", "\r\n"),
        JOB.replace("data/", "data\\"),
        JOB.replace("data/", "data\\\\"),
        JOB.replace('"data/firms.csv"', r"'.\data\firms.csv'"),
    ],
    ids=range(7),
)
def test_windows_forms(content, tmp_path):
    job = load(tmp_path, content)
    assert job == load(tmp_path, JOB)
    assert job.panel.path == str(tmp_path / "data" / "firms.csv")


@pytest.mark.parametrize("path", [r"C:\Users\new\firms.csv", r"\\host\share\a", "s3://bucket/a"])
def test_absolute_paths_stay(path, tmp_path):
    assert load(tmp_path, JOB.replace("data/firms.csv", path)).panel.path == path


def test_side_files_are_relative_to_the_job(tmp_path):
    prepare = r"""
    [[prepare.deflators]]
    path = "tables\ppi.csv"
    index = "p"
    columns = { y = "sales" }
    [prepare.codes.c]
    column = "sic"
    concordance = { path = "tables\names.csv", code = "a", to = "b" }
    """
    paths = {file.path for file in load(tmp_path, JOB + prepare).prepare.side_files}
    assert paths == {str(tmp_path / "tables" / name) for name in ("ppi.csv", "names.csv")}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (JOB.replace('"id"', "id"), "line 3.*firm = id"),
        (JOB.replace('"id"', "\u201cid\u201d"), "curly quotes"),
        (JOB.replace("firm =", "frim ="), "Did you mean 'firm'"),
        (JOB.replace("firm =", 'encoding = "klingon"\nfirm ='), "unknown encoding"),
        (JOB + "[prepare]\nwinsorise = {}", "Did you mean 'winsorize'"),
        (JOB + "[prepare]\ntrim = { m = [1, 99] }", r"as in \[0.01, 0.99\]"),
        (JOB + "[prepare]\ntrim.m = [0, 0.9]\nwinsorize.m = [0, 0.9]", "both trimmed and"),
        (JOB + '[prepare]\nfilter = ["m = 1"]', "prepare.filter.0: cannot read 'm = 1'"),
        (JOB + '[prepare]\nderive.s = "m"\nmarket_shares.s = {}', "two steps make the column 's'"),
        (
            JOB + '[prepare.capital.k]\ninitial = "a"\ninvestment = "b"\ndepreciation = 10',
            "rate from 0 to 1",
        ),
        (b"PAR1\0\0", "not a TOML file"),
    ],
    ids=range(11),
)
def test_mistakes_are_named(content, message, tmp_path):
    with pytest.raises(JobError, match=message):
        load(tmp_path, content)


def test_an_absent_file_is_named(tmp_path):
    with pytest.raises(JobError, match=r"absent\.toml: No such file"):
        load_job(tmp_path / "absent.toml")


def test_a_key_that_the_method_does_not_use_may_only_be_switched_off(tmp_path):
    assert load(tmp_path, JOB + "firm_effects = false") == load(tmp_path, JOB)
    ols = JOB.replace("acf", "ols")
    assert load(tmp_path, ols + "proxy = []") == load(tmp_path, ols)
    for line in ('proxy = ["p"]', "overidentify = true", "degree = 0"):
        with pytest.raises(JobError, match="'ols' does not use"):
            load(tmp_path, ols + line)

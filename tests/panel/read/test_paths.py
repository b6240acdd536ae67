"""Folders and patterns of files, and paths that are wrong."""

import pytest

from distmark.errors import DataError, JobError
from tests.panel.read.forms import CLEAN, TEXT, assert_same, saved
from tests.support.panels import shard


@pytest.mark.parametrize("pattern", ["data [1]", "data [1]/firms_*.csv", "*/firms_200?.csv"])
def test_one_file_a_year(pattern, clean, tmp_path):
    folder = tmp_path / "data [1]"
    folder.mkdir()
    saved(folder, "About these files", "README.txt")
    for year, rows in CLEAN.groupby("year"):
        rows = rows.drop(columns="year") if year == 2003 else rows.iloc[:, ::-1]
        rows.to_csv(folder / f"firms_{year}.csv", sep=";" if year % 2 else ",", index=False)
    made = shard(tmp_path, tmp_path / pattern)
    assert_same(made, clean)
    assert made.warnings[-1] == "Files without a column 'year' are dated by their names."
    assert ["README.txt" in warning for warning in made.warnings[:-1]] == [True] * (
        "*" not in pattern
    )


def test_own_output_inside_the_data_folder_is_not_data(clean, tmp_path):
    saved(tmp_path, TEXT)
    shard(tmp_path, tmp_path)
    assert_same(shard(tmp_path, tmp_path), clean)


def test_wrong_paths_and_settings(tmp_path):
    path = saved(tmp_path, TEXT.replace("sector", "é").encode("cp1252"))
    with pytest.raises(DataError, match=r"Did you mean 'panel\.csv'"):
        shard(tmp_path, tmp_path / "panle.csv")
    with pytest.raises(DataError, match="There is no file"):
        shard(tmp_path, tmp_path / "absent" / "*.csv")
    with pytest.raises(JobError, match="names no data"):
        shard(tmp_path, None)
    with pytest.raises(DataError, match="not in the encoding utf-8"):
        shard(tmp_path, path, panel={"encoding": "utf8"})

import os
import re

import pytest
from upath import UPath

from distmark.errors import JobError
from distmark.results.batch import CellKey
from distmark.results.folder import cell_name, read_manifest, write_manifest
from distmark.storage import names_in, write_atomic


def test_any_industry_has_a_safe_file_name_of_its_own():
    industries = [
        "a",
        "A",
        "a/b",
        "a b",
        "../a",
        "year=1",
        "食品",
        "繊維",
        "",
        "x" * 300,
        "x" * 301,
    ]
    names = [cell_name(CellKey("_", industry, 1, 5, (3,))) for industry in industries]
    assert len({name.lower() for name in names}) == len(industries)
    assert all(re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9-]{,99}", name) for name in names)


def test_a_manifest_must_be_distmarks_and_of_a_known_format(tmp_path):
    with pytest.raises(JobError, match="no distmark result folder"):
        read_manifest(UPath(tmp_path))
    write_manifest(UPath(tmp_path), {"format_version": 2})
    with pytest.raises(JobError, match="result format 2"):
        read_manifest(UPath(tmp_path))


def test_a_write_that_fails_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError("no")

    file = UPath(tmp_path / "file")
    write_atomic(file, b"old")
    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(OSError, match="no"):
        write_atomic(file, b"new")
    assert (names_in(file.parent), file.read_bytes()) == (["file"], b"old")

"""The tutorial runs as it is written, and prints what it shows."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.tutorial import BLOCK, PAGE, refreshed

DECIMAL = re.compile(r"(\d+\.\d+)")
SHOWN = PAGE.read_text("utf-8")


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial")
    return refreshed(SHOWN, folder), folder


def agrees(shown, printed):
    """A last digit may round the other way on another machine."""
    old, new = DECIMAL.split(shown), DECIMAL.split(printed)
    return old[::2] == new[::2] and all(
        abs(float(a) - float(b)) < 1.5 * 10 ** -len(a.split(".")[1])
        for a, b in zip(old[1::2], new[1::2], strict=True)
    )


def test_the_output_shown_is_todays(followed):
    if not agrees(SHOWN, followed[0]):
        assert followed[0] == SHOWN, "Refresh it with: python -m benchmarks.tutorial"
    assert (followed[1] / "public" / "report.html").stat().st_size > 10_000


def test_stale_output_would_be_noticed():
    assert agrees("a rise of 0.113", "a rise of 0.114")
    assert not agrees("a rise of 0.113", "a rise of 0.116")
    assert not agrees("a rise of 0.113", "a fall of 0.113")


def test_the_r_recipe(followed):
    if not shutil.which("Rscript") or subprocess.call(["Rscript", "-e", "library(haven)"]):
        pytest.skip("R with the haven package is not installed")
    (recipe,) = (block["code"] for block in BLOCK.finditer(SHOWN) if block["kind"] == "r")
    recipe += "stopifnot(nrow(series) == 8, abs(median(markups$dm_markup) - 1.45) < 0.2)"
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    (followed[1] / "recipe.R").write_text(recipe)
    subprocess.run(
        ["Rscript", "recipe.R"], cwd=followed[1], env=os.environ | {"PATH": path}, check=True
    )

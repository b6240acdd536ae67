"""Getting ready for a GPU, and failing on one, without Ray. CuPy is a stand-in."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from distmark.cluster.privacy import private_home
from distmark.errors import JobError
from distmark.pipeline import engine
from distmark.pipeline.pieces import cut
from distmark.pipeline.settings import Settings
from tests.support.works import Toy, with_cupy

ROOT = Path(__file__).parents[2]

MAKES_ITS_CACHE = """
default = os.path.expanduser("~/.cupy/kernel_cache")
os.makedirs(os.environ.get("CUPY_CACHE_DIR", default), exist_ok=True)
"""


@pytest.mark.parametrize(
    ("cupy", "problem"),
    [
        (MAKES_ITS_CACHE, "None"),
        ("raise OSError('no libcuda')", "CuPy cannot be imported (OSError: no libcuda)"),
    ],
)
def test_a_home_that_cannot_be_written_stops_nothing(cupy, problem, tmp_path):
    (home := with_cupy(tmp_path, cupy) / "home").touch()  # Not even root can write below a file.
    code = "from distmark.kernels.device import gpu_problem; print(gpu_problem())"
    variables = {"HOME": str(home), "PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}"}
    said = subprocess.check_output([sys.executable, "-c", code], env=variables, text=True)
    assert said.strip() == problem


def test_compiled_kernels_outlive_rays_private_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("CUPY_CACHE_DIR", raising=False)
    assert Path(private_home(tmp_path / "ray")["CUPY_CACHE_DIR"]) == tmp_path / ".cupy/kernel_cache"


@pytest.mark.parametrize("cuda", [12, 13])
def test_the_extras_bring_cudas_libraries_and_a_pinned_cupy(cuda):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert project["optional-dependencies"][f"cuda{cuda}"][0].startswith(f"cupy-cuda{cuda}x[ctk]")
    assert re.search(f"^cupy-cuda{cuda}x==", (ROOT / "constraints.txt").read_text(), re.M)


@pytest.mark.parametrize("seconds", [0.002, 0.03, 1.0])
def test_a_large_cell_gives_each_gpu_one_batch(seconds, tmp_path):
    pieces = cut([Toy(tmp_path, "large", 1000, seconds=seconds)], 4, for_gpus=True)
    assert [len(piece.draws) for piece in pieces] == [250] * 4


@pytest.mark.parametrize("device", ["auto", "gpu"])
def test_the_inline_engine_retries_and_moves_only_a_failing_cell(device, tmp_path, monkeypatch):
    def failing(times):
        def act(step):
            if step.kind == "gpu" and len(step.work.steps("gpu")) <= times:
                raise MemoryError("out of GPU memory")

        return act

    monkeypatch.setattr(engine, "gpu_problem", lambda: None)
    monkeypatch.setattr(engine, "find_spec", lambda _: object())
    large = Toy(tmp_path, "large", each=1, seconds=1, act=failing(99))
    unlucky = Toy(tmp_path, "unlucky", each=1, act=failing(1))
    inline = engine.InlineEngine(device)
    assert sum(receipt.size for receipt in inline.compute([unlucky, large])) == 6
    assert (large.drawn("gpu"), large.drawn("cpu")) == ([1, 1], [1, 2])
    assert (unlucky.drawn("gpu"), unlucky.drawn("cpu")) == ([1, 1, 2], [])
    (warning,) = inline.warnings
    assert warning.endswith(": large (MemoryError: out of GPU memory).")


def test_a_wrong_time_to_wait_is_refused_at_once(monkeypatch):
    monkeypatch.setenv("DISTMARK_WAIT_SECONDS", "10min")
    with pytest.raises(JobError, match="whole number of seconds"):
        Settings()

"""Shared runs. Whatever the environment, Ray stays on this machine and tables have one width."""

import os

import pytest
from upath import UPath

from distmark.cluster.privacy import LOOPBACK, QUIET

os.environ.update(QUIET | LOOPBACK)  # Before anything imports Ray.
os.environ.pop("RAY_ADDRESS", None)
os.environ["COLUMNS"] = "100"


@pytest.fixture(scope="session")
def awkward(tmp_path_factory):
    """The panel and its results."""
    from tests.support.report import awkward_run

    return awkward_run(tmp_path_factory.mktemp("awkward"))


@pytest.fixture(scope="session")
def inline_result(tmp_path_factory):
    """A function from a number of draws to the folder of an undisturbed inline run."""
    from distmark.api.engines import run_job
    from tests.support.cluster import job_in

    root = tmp_path_factory.mktemp("inline")

    def result(draws=12):
        out = root / str(draws)
        if not out.exists():
            run_job(job_in(root, draws=draws), UPath(out), engine="inline")
        return out

    return result

import pytest
from upath import UPath

from distmark.pipeline.run import run_job
from tests.support.cluster import job_in


@pytest.fixture(scope="session")
def inline_result(tmp_path_factory):
    """A function from a number of draws to the folder of an undisturbed inline run."""
    root = tmp_path_factory.mktemp("inline")

    def result(draws=12):
        out = root / str(draws)
        if not out.exists():
            run_job(job_in(root, draws=draws), UPath(out), engine="inline")
        return out

    return result

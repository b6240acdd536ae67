import pytest

from tests.support.report import awkward_run


@pytest.fixture(scope="session")
def awkward(tmp_path_factory):
    """The panel and its results."""
    return awkward_run(tmp_path_factory.mktemp("awkward"))

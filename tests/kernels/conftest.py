import pytest


@pytest.fixture(params=["never", "always"])
def compiled(request, monkeypatch):
    """Runs a test on the Array API kernels, and again on their compiled twins."""
    monkeypatch.setenv("DISTMARK_COMPILE", request.param)

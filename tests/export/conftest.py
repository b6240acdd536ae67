import pytest

from distmark.export import publish
from distmark.report import document


@pytest.fixture
def no_report(monkeypatch):
    """Drawing the figures would take most of each test's time."""
    monkeypatch.setattr(document, "write_report", lambda *_: None)
    monkeypatch.setattr(publish, "publishable", lambda _: {})

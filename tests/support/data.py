"""The public panels, which live outside the repository."""

from pathlib import Path

import pytest

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "data"


def public_panel(name):
    """The path of a public panel; skips the test where the panels are absent."""
    if not (FOLDER / name).exists():
        pytest.skip(f"the public panel {name} is not in ../shared/data")
    return FOLDER / name

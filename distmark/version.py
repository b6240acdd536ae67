"""The release number, and the revision of what it computes."""

VERSION = "0.1.0"

REVISION = 1
"""Raise it when a release gives other numbers for the same job and data. A resumed run then
computes everything again, where otherwise it keeps the work of earlier releases."""

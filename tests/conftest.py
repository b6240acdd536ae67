"""No test lets Ray reach beyond this machine, whatever the environment that runs the tests."""

import os

from distmark.cluster.privacy import LOOPBACK, QUIET

os.environ.update(QUIET | LOOPBACK)  # Before anything imports Ray.
os.environ.pop("RAY_ADDRESS", None)

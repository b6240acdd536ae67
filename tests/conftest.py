"""Whatever the environment, Ray stays on this machine and printed tables have one width."""

import os

from distmark.cluster.privacy import LOOPBACK, QUIET

os.environ.update(QUIET | LOOPBACK)  # Before anything imports Ray.
os.environ.pop("RAY_ADDRESS", None)
os.environ["COLUMNS"] = "100"

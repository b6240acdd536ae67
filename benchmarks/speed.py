"""Every timing in docs/performance.md. Each is a ratio of two figures taken in this one run.

    python -m benchmarks.speed [PART ...] [--release FOLDER] [--statspai PYTHON]

Without names, all parts run. Version 0.1.0 comes from `--release`, or else from this repository's
history. StatsPAI is timed if `--statspai` names the Python of an environment that has it:

    python -m venv /tmp/statspai && /tmp/statspai/bin/pip install statspai
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.timings import draws, methods, whole

PARTS = {
    "draws": draws.targets,
    "wide": draws.wide,
    "windows": whole.windows,
    "small": whole.small,
    "memory": whole.memory,
    "large": whole.large,
    "census": whole.census,
    "methods": methods.times,
    "method-memory": methods.memory,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument("--release", type=Path, help="a checkout of version 0.1.0")
    parser.add_argument("--statspai", type=Path, help="a Python that can import statspai")
    parser.add_argument("--colombia", type=Path, help="colombia.csv of R gnrprod, for `small`")
    parser.add_argument("--census-rows", type=int, default=10_000_000)
    parser.add_argument("--method-rows", type=int, default=50_000)
    parser.add_argument("--only", default="", help="run only the models with this in their name")
    parser.add_argument("--repeats", type=int, default=3, help="the shortest time counts")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    for name in ("sums", "products", "powers", "shares"):  # Compiled once, as after a first job.
        subprocess.run(
            [sys.executable, "-c", f"import distmark.kernels.compiled.{name}"], check=True
        )
    for name in options.parts or PARTS:
        print(f"\n## {name}", flush=True)
        with tempfile.TemporaryDirectory(prefix="distmark-speed-") as scratch:
            for line in PARTS[name](Path(scratch), options):
                print(line, flush=True)

"""Every timing in docs/performance.md. Each is a ratio of two figures taken in this one run.

    python -m benchmarks.speed [draws] [small] [scaling] [census] [--device cpu|gpu]

Without names, all parts run. The comparison with pymkp needs that package:

    pip install --no-deps pymkp && pip install statsmodels linearmodels seaborn
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks.timings import draws, whole

PARTS = {
    "draws": draws.compare,
    "small": whole.small,
    "scaling": whole.scaling,
    "census": whole.census,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument("--small-job", type=Path, help="a job file for the small part")
    parser.add_argument("--census-rows", type=int, default=10_000_000)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    for name in options.parts or PARTS:
        print(f"\n## {name}", flush=True)
        with tempfile.TemporaryDirectory(prefix="distmark-speed-") as scratch:
            for line in PARTS[name](Path(scratch), options):
                print(line, flush=True)

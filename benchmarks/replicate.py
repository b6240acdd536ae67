"""Redo the papers' simulations over many seeds, and print our figures beside theirs as Markdown.

python -m benchmarks.replicate [PAPER ...] [--seeds N] [--engine inline]
"""

import argparse

from benchmarks.replications import (
    de_ridder_grassi_morzenti,
    demirer,
    doraszelski_jaumandreu,
    flynn_gandhi_traina,
    seeds,
)

PAPERS = {
    "flynn-gandhi-traina": flynn_gandhi_traina,
    "de-ridder-grassi-morzenti": de_ridder_grassi_morzenti,
    "doraszelski-jaumandreu": doraszelski_jaumandreu,
    "demirer": demirer,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("papers", nargs="*", help=f"any of {', '.join(PAPERS)}; all by default")
    seeds.add_options(parser)
    options = parser.parse_args()
    if unknown := [name for name in options.papers if name not in PAPERS]:
        parser.error(f"no paper {unknown[0]!r}. Choose from: {', '.join(PAPERS)}.")
    with seeds.sampler(options.engine, options.workers) as sample:
        for name in options.papers or PAPERS:
            paper = PAPERS[name]
            samples = sample(paper.measure, options.seeds or paper.SEEDS)
            print(
                f"## {name}, {len(samples)} seeds\n", *paper.report(samples), sep="\n", flush=True
            )


if __name__ == "__main__":
    main()

"""Redraw the README's figure: the demo's estimate, with the truth on top.

python -m benchmarks.headline
"""

from pathlib import Path

import distmark
from distmark.cli.simulation import DEMO
from distmark.simulate import simulate

FILE = Path(__file__).parents[1] / "docs" / "headline.png"


def main() -> None:
    economy = simulate("trends", **DEMO)
    results = distmark.estimate(economy.frame, economy.job, draws=250, engine="inline")
    figure = results.plot("headline")
    figure.set_size_inches(7, 3)
    axes = figure.axes[0]
    axes.plot(economy.harmonic(), "k.", label="true markup")
    axes.autoscale(axis="y")  # So that a truth outside the interval is seen too.
    font = axes.yaxis.label.get_fontproperties()
    axes.legend(handles=axes.lines[-1:], frameon=False, loc="upper left", prop=font)
    figure.savefig(FILE, dpi=110)
    print(f"Wrote {FILE}.")


if __name__ == "__main__":
    main()

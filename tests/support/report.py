"""A small run with awkward names, and sources made of a few hand-written rows."""

from dataclasses import dataclass, field

import pandas as pd

import distmark
from distmark.simulate import simulate

SCRIPT = "<script>alert(1)</script> & $x^$"
MACRO = r"[bold]\input{x}_50%#~"
ESCAPE = "\x1b[31mred"
GROUPS = ("_north", "=1+1")


@dataclass
class Given:
    tables: dict = field(default_factory=dict)
    manifest: dict = field(default_factory=dict)

    def table(self, name):
        return pd.DataFrame(self.tables[name])


def awkward_run(out):
    """Two models; an industry of three firms; five rows without output."""
    economy = simulate("baseline", firms=120, years=5, industries=3, entry_exit=True)
    frame = economy.frame
    few = frame["firm"].isin(frame["firm"][frame["industry"] == "S03"].unique()[:3])
    frame = frame[(frame["industry"] != "S03") | few].reset_index(drop=True)
    frame["industry"] = frame["industry"].map({"S01": SCRIPT, "S02": MACRO, "S03": ESCAPE})
    frame["region"] = (frame["firm"] % 2).map(dict(enumerate(GROUPS)))
    frame.loc[[3, 50, 90, 200, 300], "output"] = None
    model = economy.job["models"]["acf"] | {"degree": 2}
    costs = {"materials": "materials_cost", "labour": "labour_cost"}
    job = economy.job | {
        "models": {"main": model, "<i>other": model | {"returns_to_scale": 1.0}},
        "aggregates": {
            "by": ["region"],
            "regressions": {"size": {"on": ["log(capital)"]}},
            "returns_to_scale": {"output": "output", "spending": costs, "rental": {"capital": 0.1}},
        },
    }
    return frame, distmark.estimate(frame, job, draws=40, out=out, engine="inline")


def series(values, model="m", **columns):
    """Economy-wide harmonic rows of `aggregates`, from {year: value}."""
    rows = {"model": model, "industry": None, "statistic": "harmonic", "year": list(values)}
    return pd.DataFrame(rows | {"value": list(values.values())} | columns)


def shown(row):
    return f"{row['value']:.3f} [{row['lower']:.3f}, {row['upper']:.3f}]"

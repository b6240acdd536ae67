"""One random panel gives the same markups in whatever way it is stored."""

import numpy as np
import pandas as pd
import pytest

import distmark
from tests.support.panels import SUFFIXES, clean_panel, job_for, shard, write

DATES = ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d%b%Y", "%Y%m%d", "FY%Y")
NAMES = {10: "Food", 11: "Drink"}


def stored(frame, suffix, rng):
    """The frame with a random choice of the types, dates and labels that the format can carry."""
    frame, labels = frame.sample(frac=1, random_state=rng).reset_index(drop=True), {}
    has_labels = suffix in (".dta", ".sav")

    def encode(name, texts):
        codes, distinct = pd.factorize(texts, sort=True)
        frame[name], labels[name] = codes + 1, dict(enumerate(distinct, start=1))

    ends = pd.to_datetime(frame["year"].astype(str) + rng.choice(["-03-31", "-12-31"]))
    match rng.integers(2 * (suffix == ".rds"), 4):
        case 0 | 1:
            frame["year"] = ends if rng.random() < 0.7 else frame["year"].astype(float)
        case 2:
            frame["year"] = ends.dt.strftime(str(rng.choice(DATES)))
        case 3:
            fiscal = frame["year"].map(lambda year: f"{year}/{year + 1}")
            frame["year"] = fiscal
            if has_labels:
                encode("year", fiscal)
    for name in ("sales", "cost", "capital"):
        texts = frame[name].map("{:,.3f}".format).replace("nan", "n.a.")
        match rng.integers(4):
            case 0 if suffix not in (".csv", ".rds"):
                frame[name] = frame[name].astype("float32")
            case 1:
                frame[name] = texts
            case 2 if has_labels:
                encode(name, texts)
    frame["firm"] = frame["firm"].astype(str(rng.choice(["int32", "float64", "str"])))
    if has_labels:
        labels["sector"] = NAMES
    else:
        can_factor = suffix in (".parquet", ".feather", ".rds") and rng.random() < 0.5
        frame["sector"] = frame["sector"].map(NAMES).astype("category" if can_factor else "str")
    return frame, labels


@pytest.mark.parametrize("seed", range(3))
def test_every_format_gives_the_same_markups(seed, tmp_path):
    rng = np.random.default_rng(seed)
    frame = clean_panel(firms=30, years=4, seed=seed).sample(frac=0.9, random_state=rng)
    frame["cost"] = frame["cost"].mask(rng.random(len(frame)) < 0.05)
    plain, model = frame.assign(sector=frame["sector"].map(NAMES)), {"method": "ols"}
    expected = shard(tmp_path, plain, model=model).fingerprint
    paths = []
    for suffix in SUFFIXES:
        table, labels = stored(frame, suffix, rng)
        paths.append(write(table, tmp_path / f"a{suffix}", labels))
        # The fingerprint covers every prepared value, and so all that an estimate depends on.
        assert shard(tmp_path, paths[-1], model=model).fingerprint == expected, table.dtypes
    if seed == 0:
        ours = distmark.run(job_for(paths[4], model=model), engine="inline")
        theirs = distmark.estimate(plain, job_for(model=model), engine="inline")
        assert ours.markups["markup"].notna().sum() > 90
        np.testing.assert_array_equal(ours.markups["markup"], theirs.markups["markup"])

"""A clean panel with one missing value, and ways to write it to a file."""

import numpy as np
import pandas as pd

from tests.support.panels import clean_panel

CLEAN = clean_panel()
CLEAN.loc[7, "cost"] = np.nan
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
HEADER, _, BODY = TEXT.partition("\n")


def assert_same(made, clean):
    assert (made.fingerprint, made.ledger) == (clean.fingerprint, clean.ledger)


def saved(folder, content, name="panel.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def written(decimal=".", thousands="", sep=",", frame=CLEAN, missing=""):
    def spell(number):
        return f"{number:,.3f}".translate({ord(","): thousands, ord("."): decimal})

    return frame.to_csv(index=False, sep=sep, float_format=spell, na_rep=missing)


def dated(pattern):
    days = pd.to_datetime(CLEAN["year"].astype(str) + "-12-31")
    return CLEAN.assign(year=days.dt.strftime(pattern) if pattern else days)

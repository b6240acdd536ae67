"""Estimates beside the truth of a simulated economy."""

import pandas as pd

from distmark.results.load import ResultFolder


def beside_truth(results: ResultFolder, panel: pd.DataFrame) -> str:
    return str(results.aggregates)

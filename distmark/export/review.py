"""The reviewer's file: why each cell passed or failed. It is confidential."""

import pandas as pd

from distmark.export.formats import csv_text
from distmark.spec.disclosure import DisclosureSpec

MARK = b"model,industry,year,part,by,label,decision,reason,"
"""How the file starts."""


def review_text(decisions: pd.DataFrame, policy: DisclosureSpec) -> str:
    """The policy's keys come first, as rows whose `part` is `policy`."""
    keys = [
        {"part": "policy", "by": key, "label": str(value)}
        for key, value in policy.model_dump(exclude_none=True).items()
    ]
    figures = decisions.round({"top_percent": 2, "rest_percent": 2})
    return csv_text(pd.concat([pd.DataFrame(keys), figures])[decisions.columns])

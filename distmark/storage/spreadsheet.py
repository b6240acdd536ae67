"""CSV text in which no name or label can run as a spreadsheet's formula."""

import re
from typing import Any

import pandas as pd

# A spreadsheet set to another list separator starts a new cell at a semicolon or a tab.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")
_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?")


def csv_text(frame: pd.DataFrame, lineterminator: str = "\r\n", **options: Any) -> str:
    """With an apostrophe before any text or heading that would be taken for a formula."""
    safe = frame.copy()
    for place, (_, values) in enumerate(frame.items()):
        if not pd.api.types.is_numeric_dtype(values):
            escaped = {
                text: new for text in values.dropna().unique() if (new := _guard(text)) != text
            }
            if escaped:
                safe.isetitem(place, values.astype(object).replace(escaped).array)
    safe.columns = pd.Index(map(_guard, frame.columns))
    return safe.to_csv(index=False, lineterminator=lineterminator, **options)


def _guard(text: Any) -> Any:
    if isinstance(text, str) and not _NUMBER.fullmatch(text):
        return _FORMULA.sub(r"\1'", text)
    return text

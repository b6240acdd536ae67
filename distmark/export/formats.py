"""The public tables as CSV, Stata and Excel files, in which text stays text."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path

import pandas as pd

from distmark.export.dta import variables_of, write_dta

Tables = Mapping[str, pd.DataFrame]

SHEET_ROWS = 1_048_575
"""Excel's limit, less the header. A longer table goes on in further sheets."""

# A spreadsheet set to another list separator starts a new cell at a semicolon or a tab.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")
_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?")


def csv_text(frame: pd.DataFrame) -> str:
    """With an apostrophe before any text that a spreadsheet would take for a formula."""
    safe = frame.copy()
    for name, values in frame.select_dtypes(exclude="number").items():
        texts = (text for text in values.dropna().unique() if not _NUMBER.fullmatch(text))
        escaped = {text: _FORMULA.sub(r"\1'", text) for text in texts if _FORMULA.search(text)}
        safe[name] = values.map(escaped).fillna(values) if escaped else values
    return safe.to_csv(index=False, lineterminator="\r\n")


def _write_csv(folder: Path, tables: Tables) -> None:
    for name, frame in tables.items():
        (folder / f"{name}.csv").write_bytes(csv_text(frame).encode())


def _write_stata(folder: Path, tables: Tables) -> None:
    for name, frame in tables.items():
        with open(folder / f"{name}.dta", "wb") as file:
            write_dta(file, variables_of(frame), [frame], f"distmark {name}")


def _write_excel(folder: Path, tables: Tables) -> None:
    from xlsxwriter import Workbook
    from xlsxwriter.exceptions import FileCreateError

    book = Workbook(folder / "tables.xlsx", {"constant_memory": True, "use_zip64": True})
    bold = book.add_format({"bold": True})
    for name, frame in tables.items():
        for page, start in enumerate(range(0, max(len(frame), 1), SHEET_ROWS), start=1):
            sheet = book.add_worksheet(name if page == 1 else f"{name} {page}")
            sheet.freeze_panes(1, 0)
            sheet.write_row(0, 0, list(frame.columns), bold)
            lines = frame.iloc[start : start + SHEET_ROWS].itertuples(index=False, name=None)
            for row, values in enumerate(lines, start=1):
                for column, value in enumerate(values):
                    if isinstance(value, str):
                        # The library would pass text between <r> tags on as markup.
                        sheet.write_string(row, column, value + " " * value.endswith("</r>"))
                    elif value is not pd.NA and abs(value) < float("inf"):
                        sheet.write_number(row, column, value)
    try:
        book.close()
    except FileCreateError as error:
        raise error.args[0] from None


WRITERS: dict[str, Callable[[Path, Tables], None]] = {
    "csv": _write_csv,
    "stata": _write_stata,
    "excel": _write_excel,
}

"""The public tables as CSV, Stata and Excel files, in which text stays text."""

from collections.abc import Callable, Mapping
from pathlib import Path

import pandas as pd

from distmark.export.dta import variables_of, write_dta
from distmark.storage.spreadsheet import csv_text

Tables = Mapping[str, pd.DataFrame]

SHEET_ROWS = 1_048_575
"""Excel's limit, less the header. A longer table goes on in further sheets."""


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

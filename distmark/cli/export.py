"""The command that takes results out of the secure room."""

import warnings
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from distmark.cli.options import ForceOption
from distmark.errors import JobError


class Format(StrEnum):
    csv = "csv"
    stata = "stata"
    excel = "excel"


def export(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="The result folder.")],
    out: Annotated[str | None, typer.Option(metavar="PUBLIC", help="The public folder.")] = None,
    policy: Annotated[
        Path | None,
        typer.Option(metavar="FILE.toml", help="Its [disclosure] keys replace the run's."),
    ] = None,
    formats: Annotated[
        list[Format] | None, typer.Option("--format", help="May be repeated; by default all.")
    ] = None,
    review: Annotated[
        str | None,
        typer.Option(metavar="FILE.csv", help="The reviewer's file; by default in DIR."),
    ] = None,
    earlier: Annotated[
        list[str] | None,
        typer.Option(metavar="PUBLIC", help="An export that was released. May be repeated."),
    ] = None,
    firms: Annotated[
        str | None,
        typer.Option(metavar="FILE.dta", help="Write firm-level results for Stata. Confidential."),
    ] = None,
    force: ForceOption = False,
) -> None:
    """Write the tables that pass the disclosure rules, and a report of those alone."""
    if out is None and (firms is None or policy or formats or review or earlier):
        raise JobError(
            "Name the public folder with --out. Only --firms, the confidential firm-level file, "
            "can stand without it."
        )
    if review and firms and Path(review).resolve() == Path(firms).resolve():
        raise JobError("--review and --firms name the same file. Give each a file of its own.")
    from distmark import export as exporting
    from distmark.api.terminal.progress import progress_bar
    from distmark.export.firm_file import check_firm_file
    from distmark.export.publish import ExportWarning
    from distmark.results.load import ResultFolder

    results = ResultFolder(folder)
    if firms is not None:
        check_firm_file(firms, out, force)
    if out is not None:
        names = [name.value for name in formats or Format]
        with progress_bar() as progress, warnings.catch_warnings():
            warnings.simplefilter("ignore", ExportWarning)  # They end the summary.
            done = exporting.export(
                results,
                out,
                policy=policy,
                formats=names,
                review=review,
                earlier=earlier or (),
                force=force,
                progress=progress,
            )
        print(done)
    if firms is not None:
        file = exporting.write_firm_file(results, firms, force=force)
        print(f"Firm-level results, confidential: {file}")

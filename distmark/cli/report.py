"""The command that draws a finished run."""

from typing import Annotated

import typer

from distmark.cli.options import ForceOption


def report(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="A result folder.")],
    out: Annotated[
        str | None,
        typer.Option(metavar="DIR", help="Write here instead of into the result folder."),
    ] = None,
    model: Annotated[
        str | None, typer.Option(help="The model to lead with; by default the first with markups.")
    ] = None,
    force: ForceOption = False,
) -> None:
    """Write report.html, with its figures as PDF and its tables as CSV and LaTeX."""
    from distmark.api.results import Results
    from distmark.report.document import FILES

    page = Results(folder).report(out or folder, model, force=force)
    print(f"Wrote {page}. Its figures and tables are also in {page.parent / FILES}.")

"""The command that writes a first job."""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from distmark.errors import JobError


def init(
    data: Annotated[str, typer.Argument(metavar="DATA", help="A file, folder or pattern.")],
    out: Annotated[Path, typer.Option(metavar="JOB.toml", help="A new file.")] = Path("job.toml"),
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="How to read DATA, as in sheet=Final."),
    ] = None,
) -> None:
    """Write a commented job for a data file, and give the reason for each guess."""
    from distmark.api.starter import write_job

    draft = write_job(data, out, _reading(settings or []))
    job = shlex.quote(str(out))
    print(draft.explained(), end="\n\n")
    if draft.gaps:
        print(f'Wrote {out}. Fill in the lines with "???", then run: distmark check {job}')
    else:
        print(f"Wrote {out}. Read it, then run: distmark run {job} --out results")


def _reading(settings: list[str]) -> dict[str, Any]:
    from pydantic import ValidationError

    from distmark.spec.base import explain
    from distmark.spec.panel import FileSpec

    given = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not equals or key.strip() == "path":
            raise JobError(f"Cannot use --set {setting}. Write one such as --set sheet=Final.")
        given[key.strip()] = value
    try:
        return FileSpec.model_validate(given).model_dump(mode="json", exclude_unset=True)
    except ValidationError as error:
        raise JobError(f"--set is wrong. {explain(error)}") from None

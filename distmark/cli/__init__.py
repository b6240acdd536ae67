"""The `distmark` command. Each command imports what it needs when it runs."""

import sys
from collections.abc import Callable
from typing import Any

import typer
from typer.core import TyperGroup

from distmark.cli import cluster, export, init, jobs, report, simulation
from distmark.errors import DistmarkError
from distmark.version import VERSION

GROUPS: dict[str, tuple[Callable[..., None], ...]] = {
    "From your data to results": (init.init, jobs.check, jobs.run, report.report, export.export),
    "Try it on a simulated economy": (simulation.demo, simulation.simulate),
    "Large data and clusters": (
        jobs.shard,
        cluster.doctor,
        cluster.submit,
        cluster.status,
        cluster.logs,
        cluster.cancel,
    ),
}


class _Grouped(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        """By use, and with whole descriptions: the default cuts each to one line."""
        width = max(len(command.__name__) for group in GROUPS.values() for command in group)
        for title, group in GROUPS.items():
            with formatter.section(title):
                formatter.write_dl([(c.__name__.ljust(width), _summary(c)) for c in group])


def _summary(command: Callable[..., None]) -> str:
    return " ".join((command.__doc__ or "").split("\n\n")[0].split())


app = typer.Typer(
    cls=_Grouped,
    help="Estimate firm markups from production data.",
    epilog="Start with: distmark init DATA. Every command has a --help of its own.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # Its tracebacks print local variables, which may be microdata.
    rich_markup_mode=None,
)

for group in GROUPS.values():
    for command in group:
        app.command()(command)
app.command(hidden=True)(cluster.run_submitted)


@app.callback(invoke_without_command=True)
def _options(version: bool = typer.Option(False, "--version", help="Show the version.")) -> None:
    if version:
        print(f"distmark {VERSION}")
        raise typer.Exit


def main() -> None:
    try:
        app(prog_name="distmark")
    except DistmarkError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except OSError as error:
        print(
            f"Error: {error}. Check the path, its permissions and the free space.", file=sys.stderr
        )
        sys.exit(1)

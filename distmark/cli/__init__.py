"""The `distmark` command. Each command imports what it needs when it runs."""

import sys

import typer

from distmark.cli import cluster, export, jobs, report, simulation
from distmark.errors import DistmarkError
from distmark.version import VERSION

app = typer.Typer(
    help="Estimate firm markups from production data.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # Its tracebacks print local variables, which may be microdata.
    rich_markup_mode=None,
)

for command in (
    simulation.demo,
    jobs.run,
    jobs.check,
    jobs.shard,
    report.report,
    simulation.simulate,
    export.export,
    cluster.submit,
    cluster.status,
    cluster.logs,
    cluster.cancel,
    cluster.doctor,
):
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

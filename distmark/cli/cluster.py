"""Commands for a Ray cluster."""

import os
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from distmark.cli.options import Device, DeviceOption, ForceOption, JobFile

if TYPE_CHECKING:
    from distmark.cluster.submit import RemoteCluster, Submission

Address = Annotated[
    str,
    typer.Option(
        metavar="URL",
        envvar="RAY_API_SERVER_ADDRESS",
        help="The head's Jobs API, such as http://HEAD:8265.",
    ),
]
JobId = Annotated[str, typer.Argument(metavar="ID", help="As submit printed it.")]
Out = Annotated[str, typer.Option(metavar="DIR", help="The result folder, as the nodes see it.")]
Ship = Annotated[bool, typer.Option("--ship-package", help="Send this distmark to the nodes.")]


def submit(
    job: JobFile,
    out: Out,
    address: Address,
    device: DeviceOption = Device.auto,
    wait: Annotated[bool, typer.Option("--wait", help="Show its output until it ends.")] = False,
    ship_package: Ship = False,
    force: ForceOption = False,
) -> None:
    """Start a job on a cluster. Only the job travels: the nodes must see the data."""
    from upath import UPath

    from distmark.spec.file import load_job

    parsed = load_job(job)
    cluster = _cluster(address)
    id = cluster.submit(parsed, UPath(out), device.value, ship_package=ship_package, force=force)
    print(id, flush=True)
    if wait:
        _follow(cluster, id)
    else:
        print(f"Follow it with: distmark logs {id} --wait --address {address}", file=sys.stderr)


def status(
    address: Address,
    id: Annotated[str | None, typer.Argument(metavar="[ID]", help="By default, all.")] = None,
) -> None:
    """Say how submitted jobs stand."""
    cluster = _cluster(address)
    submissions = [cluster.status(id)] if id else cluster.submissions()
    print("\n".join(map(_line, submissions)) or f"{address} has no distmark jobs.")


def logs(
    id: JobId,
    address: Address,
    wait: Annotated[bool, typer.Option("--wait", help="Go on until the job ends.")] = False,
) -> None:
    """Show a submitted job's output."""
    cluster = _cluster(address)
    if wait:
        _follow(cluster, id)
    else:
        print(cluster.logs(id), end="")


def cancel(id: JobId, address: Address) -> None:
    """Stop a submitted job. Submitting it again resumes it."""
    print(_line(_cluster(address).cancel(id)))


def doctor(
    address: Annotated[
        str | None, typer.Option(help="auto, HOST:PORT or http://HEAD:8265; else this machine.")
    ] = None,
    ship_package: Ship = False,
) -> None:
    """Show versions, nodes and GPUs, and test each GPU against NumPy."""
    from distmark.cluster.connect import ray_session
    from distmark.pipeline.settings import Settings

    if address and address.startswith(("http://", "https://")):
        cluster = _cluster(address)
        _follow(cluster, cluster.start(["doctor", "--address", "auto"], ship_package=ship_package))
        return
    with ray_session(Settings("ray", address)) as connect:
        from distmark.cluster.doctor import examine

        connect()
        problems = 0
        for finding in examine():
            print(finding.text, flush=True)
            problems += not finding.sound
    print(f"Problems: {problems or 'none'}.")
    raise typer.Exit(int(problems > 0))


def run_submitted(out: Out, device: DeviceOption = Device.auto, force: ForceOption = False) -> None:
    """What `submit` starts on the head."""
    import json

    from distmark import api
    from distmark.cluster.submit import JOB_VARIABLE

    job = json.loads(os.environ[JOB_VARIABLE])
    results = api.run(job, out, address="auto", device=device.value, force=force)
    print(results.summary(width=100))


def _cluster(address: str) -> "RemoteCluster":
    from distmark.cluster.submit import RemoteCluster

    return RemoteCluster(address)


def _line(submission: "Submission") -> str:
    return f"{submission.id}  {submission.state:9}  {submission.out}  {submission.reason}".rstrip()


def _follow(cluster: "RemoteCluster", id: str) -> None:
    """Exits as the job did."""
    try:
        ended = cluster.follow(id, lambda text: print(text, end="", flush=True))
    except KeyboardInterrupt:
        print(f"\n{id} goes on. `distmark cancel` stops it.", file=sys.stderr)
        raise
    if ended.exit_status:
        print(_line(ended), file=sys.stderr)
        raise typer.Exit(ended.exit_status)

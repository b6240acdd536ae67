"""A small job, the comparison of two result folders, and a real Ray cluster on loopback."""

import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pandas as pd
import pytest
from upath import UPath

import distmark
from distmark.cluster.connect import ray_session
from distmark.cluster.privacy import LOOPBACK, QUIET, environment, private_home
from distmark.pipeline.settings import Settings
from distmark.results.folder import read_manifest
from distmark.results.schemas import TABLES
from distmark.simulate import simulate
from distmark.spec.file import load_job

CELLS = 4
"""Two industries, and two windows of five in six years."""

JOB = """
[panel]
path = "panel.parquet"
firm = "firm"
year = "year"
industry = "industry"
revenue = "revenue"

[models.base]
method = "acf"
output = "output"
flexible = ["materials"]
fixed = ["labour", "capital"]
proxy = ["materials_price"]
instruments = ["materials_price"]
spending = { materials = "materials_cost" }
degree = 2

[windows]
width = 5

[bootstrap]
"""


def panel():
    return simulate("baseline", firms=120, years=6, industries=2, entry_exit=True).frame


def write_job(folder, frame=None, **bootstrap):
    """Write the panel and its job file. Returns the job file."""
    folder.mkdir(exist_ok=True)
    (panel() if frame is None else frame).to_parquet(folder / "panel.parquet")
    settings = "".join(f"{key} = {value}\n" for key, value in ({"draws": 12} | bootstrap).items())
    (folder / "job.toml").write_text(JOB + settings)
    return folder / "job.toml"


def job_in(folder, frame=None, **bootstrap):
    return load_job(write_job(folder, frame, **bootstrap))


def manifest(out):
    return read_manifest(UPath(out))


def table(out, name):
    return pd.read_parquet(str(UPath(out) / f"{name}.parquet"))


def assert_same_results(out, reference):
    assert manifest(out)["complete"]
    assert table(reference, "aggregates")["se"].notna().any()
    for name in (*TABLES, "markups"):
        frames = [
            table(each, name).drop(columns="device", errors="ignore") for each in (out, reference)
        ]
        if name == "markups":
            frames = [f.sort_values(["model", "firm", "year"], ignore_index=True) for f in frames]
        pd.testing.assert_frame_equal(*frames, rtol=1e-9, atol=1e-9, obj=name)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def checkpoints(out):
    return list(Path(out).glob("checkpoints/*/*/*.npz"))


def driver_pid(out):
    return json.loads(next(Path(out).glob(".lock-*")).read_text())["pid"]


def wait_until(condition, seconds=240):
    """The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)


COMMAND = (sys.executable, "-m", "distmark")


def command(*arguments, cwd=None, **variables):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env=os.environ | variables,
        timeout=600,
    )


@contextmanager
def silent_port():
    """A port on loopback that is ours and refuses connections."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


class LocalCluster:
    """A head without cores, and nodes that each have a temporary folder of their own."""

    def __init__(self, scratch, jobs_api):
        from ray._private.node import Node
        from ray.cluster_utils import Cluster

        self.scratch = scratch
        self.ray = Cluster(shutdown_at_exit=True)
        with silent_port() as port:
            self.url = f"http://127.0.0.1:{port}"
        with environment(private_home(scratch / "home")), pytest.MonkeyPatch.context() as patch:
            if not jobs_api:  # Ray would start part of the dashboard all the same.
                patch.setattr(Node, "start_api_server", lambda *_, **__: None)
            self.ray.add_node(
                num_cpus=0,
                include_dashboard=jobs_api,
                dashboard_host="127.0.0.1",
                dashboard_port=port,
                dashboard_agent_listen_port=0,
                no_monitor=True,
                include_log_monitor=False,
                _system_config={
                    "health_check_period_ms": 150,
                    "health_check_initial_delay_ms": 0,
                    "idle_worker_killing_time_threshold_ms": 60_000,  # New ones are slow to start.
                },
            )
        self.address = self.ray.address

    def add(self, cpus=1, gpus=0, path=None, **options):
        """`path` comes first on the node's Python path."""
        own = tempfile.mkdtemp(dir=self.scratch)
        variables = {"HOME": str(self.scratch / "home"), "TMPDIR": own}
        if path:
            variables["PYTHONPATH"] = f"{path}{os.pathsep}{Path(distmark.__file__).parents[1]}"
        with environment(variables):
            return self.ray.add_node(num_cpus=cpus, num_gpus=gpus, temp_dir=own, **options)

    @contextmanager
    def node(self, **options):
        """A node for the length of a `with` block, unless the block kills it."""
        node = self.add(**options)
        try:
            yield node
        finally:
            if node in self.ray.worker_nodes:
                self.kill(node)
            table = self.ray.global_state.node_table
            wait_until(lambda: not any(n["Alive"] for n in table() if n["NodeID"] == node.node_id))

    @contextmanager
    def connected(self):
        """Runs in one connection share worker processes, which are slow to start."""
        with ray_session(Settings(address=self.address)) as connect:
            connect()
            yield

    def demand(self, kind):
        """How many CPUs or GPUs the autoscaler would see wanted."""
        from ray.autoscaler.v2.sdk import get_cluster_status

        demands = get_cluster_status(self.address).resource_demands.ray_task_actor_demand
        return sum(
            n.bundle.get(kind, 0) * n.count for each in demands for n in each.bundles_by_count
        )

    def kill(self, node):
        """Without warning, as a power cut would."""
        self.ray.remove_node(node, allow_graceful=False)

    def submit(self, job, out, *options):
        done = command("submit", job, "--out", out, "--address", self.url, *options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.splitlines()[0]


@contextmanager
def held(node, **resources):
    """Another user's actor takes a core or a GPU of the node. This process must be connected."""
    import ray

    place = {"ray.io/node-id": node.node_id}
    squatter = ray.remote(label_selector=place, **resources)(type("Squatter", (), {})).remote()
    ray.get(squatter.__ray_ready__.remote())
    try:
        yield
    finally:
        ray.kill(squatter)


def gpus_are_free():
    import ray

    return ray.available_resources().get("GPU") == ray.cluster_resources().get("GPU")


def tasks_on(node, out):
    by_node = manifest(out)["tasks_by_node"]
    return sum(count for name, count in by_node.items() if node.node_id[:8] in name)


@contextmanager
def local_cluster(jobs_api=True):
    with ExitStack() as stack:
        scratch = Path(tempfile.mkdtemp(dir="/tmp"))  # Short, since Ray puts sockets in it.
        stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        own = {
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_TMPDIR": str(scratch),
            "RAY_worker_niceness": "0",
        }
        stack.enter_context(environment(QUIET | LOOPBACK | own))
        from ray._raylet import AuthenticationTokenLoader  # Ray reads switches on import.

        stack.callback(AuthenticationTokenLoader.instance().reset_cache)
        AuthenticationTokenLoader.instance().reset_cache()
        cluster = LocalCluster(scratch, jobs_api)
        stack.callback(cluster.ray.shutdown)
        yield cluster


@contextmanager
def small_disk(folder, megabytes):
    """A real file system of that size, or None where this user cannot mount one.

    It is mounted in a namespace of its own, which ends with its holder, and reached through /proc.
    """
    folder.mkdir()
    script = f'mount -t tmpfs -o size={megabytes}m tmpfs "$0" && echo mounted && read _'
    if not shutil.which("unshare"):
        yield None
        return
    with subprocess.Popen(
        ["unshare", "-m" if os.geteuid() == 0 else "-rm", "sh", "-c", script, folder],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as holder:
        yield Path(f"/proc/{holder.pid}/root{folder}") if holder.stdout.readline() else None

"""A private Ray on this machine, which lives as long as a `with` block."""

import os
import secrets
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from distmark.cluster import keeper
from distmark.cluster.privacy import LOOPBACK, QUIET, private_home
from distmark.errors import DistmarkError
from distmark.storage import scratch_folder

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

_FOREIGN = (
    "RAY_ADDRESS",
    "RAY_AUTH_TOKEN_PATH",
    "RAY_JOB_CONFIG_JSON_ENV_VAR",
    "RAY_REDIS_ADDRESS",
)
"""Variables that speak of some other cluster."""
_SHORT_FOLDERS = ("/tmp", "/var/tmp", "/dev/shm")
_LOG = "keeper.log"


@dataclass(frozen=True)
class Head:
    """A Ray that may still be starting."""

    folder: Path
    report: TextIO
    driver_variables: dict[str, str]
    """What a driver needs in its environment to connect."""

    def address(self) -> str:
        """Wait until Ray is up."""
        if address := self.report.readline().strip():
            return address
        said = (self.folder / _LOG).read_text(errors="replace").strip().splitlines()
        raise DistmarkError(
            f"Ray did not start: {said[-1] if said else 'its process was killed'}. "
            "Run with --engine inline, which gives the same results on one core."
        )


@contextmanager
def embedded_head(cores: int) -> Iterator[Head]:
    """Start Ray in the background, and leave nothing of it behind."""
    if os.name != "posix":
        raise DistmarkError("The embedded Ray needs Linux or macOS. Run with --engine inline.")
    with ExitStack() as stack:
        folder = stack.enter_context(scratch_folder())
        way_in = stack.enter_context(_short_way_into(folder))
        shared = QUIET | LOOPBACK | {"RAY_AUTH_TOKEN": secrets.token_hex(32)}
        reading, writing = os.pipe()
        report = stack.enter_context(open(reading))
        with open(writing, "w"), open(folder / _LOG, "w") as log:
            process = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    "-m",
                    keeper.__name__,
                    str(folder),
                    str(way_in),
                    str(cores),
                    str(writing),
                ],
                env=_environment(folder) | shared,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                pass_fds=[writing],
                start_new_session=True,  # Ctrl-C reaches the driver alone, which then tidies up.
            )
            stack.callback(_stop, process)
        yield Head(folder, report, shared)


@contextmanager
def _short_way_into(folder: Path) -> Iterator[Path]:
    """A link to a new folder for Ray inside `folder`, with a short path whatever TMPDIR is.

    Ray puts sockets about 65 bytes deep in its folder, and a socket's path may have 103. It also
    opens its folder to all users, so both that and the link lie inside private ones.
    """
    (folder / "ray").mkdir(mode=0o700)
    roots = [root for root in _SHORT_FOLDERS if os.access(root, os.W_OK)]
    if len(os.fsencode(folder.parent)) <= 14 or not roots:
        roots = [str(folder.parent)]
    with tempfile.TemporaryDirectory(prefix="distmark-", dir=roots[0]) as porch:
        (link := Path(porch) / "ray").symlink_to(folder.absolute() / "ray")
        yield link


def _environment(folder: Path) -> dict[str, str]:
    return {
        **{name: value for name, value in os.environ.items() if name not in _FOREIGN},
        **private_home(folder / "home"),
        **ONE_THREAD,
        "RAY_TMPDIR": str(folder),
        "RAY_worker_niceness": "0",  # By default, any other load on the machine starves a run.
        "PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path),
    }


def _stop(process: subprocess.Popen[bytes]) -> None:
    try:
        with suppress(subprocess.TimeoutExpired):
            process.communicate(b"\n", timeout=10)
    finally:
        keeper.end_session(process.pid)  # In case the keeper itself was killed, or hangs.
        process.wait()

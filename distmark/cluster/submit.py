"""Jobs on a remote cluster, through Ray's Jobs API. No data and no working folder ever travels."""

import logging
import os
import re
import shlex
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from upath import UPath

from distmark.cluster.package import copy_package
from distmark.cluster.privacy import QUIET, TOKEN_ADVICE, environment
from distmark.errors import DistmarkError, JobError
from distmark.pipeline.settings import PATIENCE_VARIABLE, patience_seconds
from distmark.spec.job import Job
from distmark.storage import absolute, scratch_folder

JOB_VARIABLE = "DISTMARK_JOB"
"""Carries the job, as JSON, to the driver."""
POLL_SECONDS = 1.0
OUTAGE_SECONDS = 60.0
"""How long `follow` bears with a head that does not answer."""

_PREFIX = "distmark-"
_JSON_ESCAPES = str.maketrans({"$": r"\u0024", "%": r"\u0025"})
_PREAMBLE = re.compile(r"^(Running entrypoint for job .*|.*Runtime env is setting up\.)\n", re.M)
"""Ray's account of how it started a job."""


class Unreachable(DistmarkError):
    """The head does not answer."""


@dataclass(frozen=True)
class Submission:
    id: str
    state: str
    """pending, running, succeeded, failed or stopped."""
    out: str
    exit_status: int | None
    """None until it has ended."""
    reason: str
    """Ray's word on a job that failed without an error of distmark's own."""


class RemoteCluster:
    def __init__(self, address: str) -> None:
        parts = urlsplit(address)
        if parts.scheme not in ("http", "https") or not parts.netloc:
            raise JobError(
                f"Cannot use the address {address!r}. Give the head's Jobs API, "
                "such as http://HEAD:8265."
            )
        self.address = address
        # Ray lets these two variables overrule the address that it is given.
        named = dict.fromkeys(("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS"), address)
        with environment(QUIET | named), self._asking():
            from ray.job_submission import JobSubmissionClient

            logging.getLogger("ray").setLevel(logging.ERROR)
            logging.getLogger("ray.dashboard.modules.dashboard_sdk").setLevel(logging.ERROR)
            self._client = JobSubmissionClient(address)

    def submit(
        self, job: Job, out: UPath, device: str, *, ship_package: bool = False, force: bool = False
    ) -> str:
        """Start `job` on the cluster. Returns its id."""
        if not job.panel.path:
            raise JobError('The job names no data. Set path = "..." under [panel].')
        folder = str(absolute(out))
        arguments = ["run-submitted", "--out", folder, "--device", device, *["--force"] * force]
        # Ray expands $NAME, and on Windows %NAME%, in what it puts into a job's environment.
        text = job.model_dump_json(exclude_unset=True).translate(_JSON_ESCAPES)
        return self.start(arguments, ship_package=ship_package, job=text, out=folder)

    def start(
        self, arguments: Sequence[str], *, ship_package: bool, job: str = "", out: str = ""
    ) -> str:
        """Start `distmark ARGUMENTS` on the head."""
        runtime: dict[str, Any] = {"env_vars": {**QUIET, JOB_VARIABLE: job}}
        if PATIENCE_VARIABLE in os.environ:
            runtime["env_vars"][PATIENCE_VARIABLE] = f"{patience_seconds():.0f}"
        with scratch_folder() as parcel:
            if ship_package:
                copy_package(parcel)
                runtime["working_dir"] = str(parcel)
            with self._asking():
                return self._client.submit_job(
                    entrypoint=entrypoint(arguments),
                    submission_id=f"{_PREFIX}{uuid.uuid4().hex[:10]}",
                    runtime_env=runtime,
                    metadata={"out": out},
                )

    def submissions(self) -> list[Submission]:
        """distmark's jobs on this cluster, the oldest first."""
        with self._asking():
            jobs = sorted(self._client.list_jobs(), key=lambda job: job.start_time or 0)
        return [_submission(job) for job in jobs if (job.submission_id or "").startswith(_PREFIX)]

    def status(self, id: str) -> Submission:
        with self._asking(id):
            return _submission(self._client.get_job_info(id))

    def logs(self, id: str) -> str:
        with self._asking(id):
            text = self._client.get_job_logs(id)
        return _PREAMBLE.sub("", text)

    def cancel(self, id: str) -> Submission:
        """Stop a job, and wait until it has let go of its folder."""
        with self._asking(id):
            self._client.stop_job(id)
        return self.follow(id, lambda _: None)

    def follow(self, id: str, show: Callable[[str], object]) -> Submission:
        """Pass the job's output to `show` as it comes, until the job has ended."""
        shown, answered = 0, time.monotonic()
        while True:
            try:
                submission, text = self.status(id), self.logs(id)
            except Unreachable:
                if time.monotonic() - answered > OUTAGE_SECONDS:
                    raise
            else:
                show(text[shown:])
                shown, answered = max(shown, len(text)), time.monotonic()
                if submission.exit_status is not None:
                    return submission
            time.sleep(POLL_SECONDS)

    @contextmanager
    def _asking(self, id: str | None = None) -> Iterator[None]:
        from ray.exceptions import AuthenticationError

        try:
            yield
        except AuthenticationError:
            raise DistmarkError(f"{self.address} wants its token. {TOKEN_ADVICE}") from None
        except OSError:  # The errors of `requests` are among them.
            raise Unreachable(
                f"No Ray Jobs API answers at {self.address}. Check the address, and that the head "
                "is up. Ray listens on the head's localhost unless told otherwise, so from another "
                "machine use a tunnel. Jobs that were submitted go on regardless."
            ) from None
        except RuntimeError as error:
            if id and "status code 404" in str(error):
                raise JobError(
                    f"{self.address} has no job {id!r}. `distmark status` lists its jobs."
                ) from None
            raise DistmarkError(f"{self.address} refused the request. {error}") from None


def entrypoint(arguments: Sequence[str]) -> str:
    """A shell command that runs distmark with the first Python on the head that has it.

    Ray does not put its own Python on the path. Where the submitter's exists on the head too, as
    on a login node with a shared file system, that is the likeliest.
    """
    pythons = shlex.join([sys.executable, "python", "python3"])
    missing = "Error: The head has no distmark. Install it there, or submit with --ship-package."
    return (
        f"for python in {pythons}; do "
        """"$python" -c 'import distmark, pydantic, upath' 2>/dev/null && """
        f'exec "$python" -m distmark {shlex.join(arguments)}; done; '
        f"echo {shlex.quote(missing)}; exit 1"
    )


def _submission(job: Any) -> Submission:
    state, code = job.status.value.lower(), job.driver_exit_code
    unexplained = state == "failed" and code not in (1, 2)
    return Submission(
        id=job.submission_id or job.job_id,
        state=state,
        out=(job.metadata or {}).get("out", ""),
        exit_status={"succeeded": 0, "stopped": 1, "failed": 2 if code == 2 else 1}.get(state),
        reason=(job.message or "").partition("\n")[0] if unexplained else "",
    )

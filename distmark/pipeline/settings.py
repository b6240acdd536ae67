"""Where a job runs. Unlike the job itself, none of this changes a result."""

import os
from dataclasses import dataclass

from distmark.errors import JobError
from distmark.spec.base import suggestion

ENGINES = ("auto", "inline", "ray")
DEVICES = ("auto", "cpu", "gpu")
RAY_START_SECONDS = 10.0
"""Starting Ray, importing distmark in its workers and stopping it, with a margin."""
PATIENCE_VARIABLE = "DISTMARK_WAIT_SECONDS"


def patience_seconds() -> float:
    """How long a run waits for a node when the cluster has none that it can use."""
    text = os.environ.get(PATIENCE_VARIABLE, "600")
    if not text.isdecimal():
        raise JobError(f"{PATIENCE_VARIABLE} is {text!r}. Give a whole number of seconds.")
    return float(text)


@dataclass(frozen=True)
class Settings:
    engine: str = "auto"
    address: str | None = None
    device: str = "auto"
    workers: int | None = None

    def __post_init__(self) -> None:
        for given, kind, choices in (
            (self.engine, "engine", ENGINES),
            (self.device, "device", DEVICES),
        ):
            if given not in choices:
                raise JobError(f"Unknown {kind} {given!r}. {suggestion(given, choices)}")
        patience_seconds()  # A wrong value must not wait to be found until a node is missing.
        if self.address and self.engine == "inline":
            raise JobError("The inline engine uses no cluster. Drop --address or --engine inline.")
        if self.workers is not None and self.workers < 1:
            raise JobError(f"workers is {self.workers}. Give 1 or more.")
        if self.workers and self.address:
            raise JobError("A cluster brings its own workers. Drop --workers or --address.")

    @property
    def cores(self) -> int:
        """The cores that an embedded Ray would use."""
        if self.workers:
            return self.workers
        from dask.system import cpu_count  # Honours affinity masks and container quotas.

        return cpu_count()

    @property
    def insists_on_ray(self) -> bool:
        return self.engine == "ray" or bool(self.address)

    @property
    def allows_ray(self) -> bool:
        can_embed = os.name == "posix" and self.cores > 1
        return self.insists_on_ray or (self.engine == "auto" and can_embed)

    def repays_ray(self, core_seconds: float) -> bool:
        return self.allows_ray and core_seconds * (1 - 1 / self.cores) > RAY_START_SECONDS

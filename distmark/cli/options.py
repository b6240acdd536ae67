"""Arguments that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class Engine(StrEnum):
    auto = "auto"
    inline = "inline"
    ray = "ray"


class Device(StrEnum):
    auto = "auto"
    cpu = "cpu"
    gpu = "gpu"


JobFile = Annotated[Path, typer.Argument(metavar="JOB.toml", help="The job file.")]
EngineOption = Annotated[
    Engine, typer.Option(help="auto stays in this process unless the job repays starting Ray.")
]
ForceOption = Annotated[
    bool, typer.Option("--force", help="Replace files that were edited, or are not distmark's.")
]
DeviceOption = Annotated[Device, typer.Option(help="auto uses the GPUs that work.")]

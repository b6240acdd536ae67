"""Work as an engine sees it, and how it is cut into tasks."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

SHORTEST_SECONDS = 0.1
"""Scheduling and saving a batch takes about 4 ms, which should stay under 5%."""
LONGEST_SECONDS = 20.0
"""About the most work that a crash may cost on one core."""
PIECES_PER_WORKER = 4
GPU_CORES = 16
"""For sizing its tasks, a GPU counts as so many cores."""


@dataclass(frozen=True)
class Outline:
    """What is left of a work, and roughly what that takes on one CPU core."""

    name: str
    """For messages: "Model baseline, industry 31, window 1990-1994"."""
    settles: bool
    """Whether `Work.settle` has yet to run."""
    draws: tuple[range, ...]
    """Runs of consecutive draws, which count from 1."""
    setup_seconds: float
    draw_seconds: float
    peak_bytes: int
    draws_per_task: int | None = None
    cells: int = 1
    """How many cells each draw covers."""

    @property
    def draw_count(self) -> int:
        return sum(map(len, self.draws))

    @property
    def seconds(self) -> float:
        return self.setup_seconds + self.draw_count * self.draw_seconds

    @property
    def size(self) -> int:
        """In draws of one cell, the point estimate being one."""
        return self.cells * (self.settles + self.draw_count)


class Work(Protocol):
    """Draws that share a set-up. It can be pickled, and each step can safely be repeated."""

    @property
    def outline(self) -> Outline: ...

    @property
    def identity(self) -> Hashable:
        """Works with the same identity can use each other's state."""

    def prepare(self) -> Any:
        """On a CPU: the state that the other steps need. It can be pickled."""

    def settle(self, state: Any) -> None:
        """On a CPU, once: save what does not depend on the draws."""

    def compute(self, state: Any, draws: range, device: str) -> None:
        """On the device "cpu" or "gpu": compute these draws and save them."""


@dataclass(frozen=True)
class Piece:
    """What one task does of a work."""

    work: Work
    draws: range
    settles: bool = False

    @property
    def seconds(self) -> float:
        outline = self.work.outline
        return outline.setup_seconds + len(self.draws) * outline.draw_seconds

    @property
    def size(self) -> int:
        return self.work.outline.cells * (self.settles + len(self.draws))


def cut(works: Sequence[Work], workers: int, *, for_gpus: bool = False) -> list[Piece]:
    """The tasks that do the works, the costliest work first."""
    share = sum(work.outline.seconds for work in works) / workers
    return [
        Piece(work, draws, work.outline.settles and position == 0)
        for work in sorted(works, key=lambda work: -work.outline.seconds)
        for position, draws in enumerate(batches(work.outline, share, workers, for_gpus))
    ]


def batches(outline: Outline, share: float, workers: int, for_gpus: bool = False) -> list[range]:
    """A work's draws, task by task. `share` is the seconds that fall to one worker in all."""
    found: list[range] = []
    for run in outline.draws:
        if size := outline.draws_per_task:
            found += [run[start : start + size] for start in range(0, len(run), size)]
        else:
            count = _piece_count(outline, len(run), share, workers, for_gpus)
            edges = (len(run) * index // count for index in range(count + 1))
            found += [run[start:stop] for start, stop in pairwise(edges)]
    return found or [range(1, 1)] * outline.settles


def _piece_count(outline: Outline, draws: int, share: float, workers: int, for_gpus: bool) -> int:
    """Few pieces: each core that takes one repeats the set-up, and a GPU wants many draws."""
    setup, drawing = outline.setup_seconds, draws * outline.draw_seconds
    count = drawing / max(LONGEST_SECONDS * (GPU_CORES if for_gpus else 1), 4 * setup)
    if workers > 1:
        balanced = 0 if for_gpus else drawing / max(share / PIECES_PER_WORKER, setup)
        # A work longer than a worker's share would leave the others idle, whatever its set-up.
        count = max(count, balanced, round((setup + drawing) / share, 6))
    return max(1, min(math.ceil(count), int(drawing / SHORTEST_SECONDS), draws))

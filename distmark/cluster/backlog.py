"""The pieces that wait for a worker, and which of them suits which device."""

from collections import deque
from collections.abc import Iterable
from dataclasses import replace

from distmark.pipeline.pieces import Piece

GPU_PIECES = 16
"""How many pieces, each sized for one core, a GPU takes as one batch."""


class Backlog:
    """Pieces in order of their cells' cost, the costliest first.

    GPUs work from the costly end, so consecutive batches find their cell on the device. While
    they do, CPUs work from the cheap end, where a GPU would gain least. Alone, CPUs start with
    the costliest, so that the run ends on small tasks with every core busy.
    """

    def __init__(self, pieces: Iterable[Piece], *, merge: bool) -> None:
        self._pieces = deque(pieces)
        self._merge = merge

    def __len__(self) -> int:
        return len(self._pieces)

    def peek(self, *, cheap_end: bool) -> Piece:
        return self._pieces[-1 if cheap_end else 0]

    def take(self, *, cheap_end: bool) -> Piece:
        return self._pieces.pop() if cheap_end else self._pieces.popleft()

    def take_batch(self) -> list[Piece]:
        """Pieces with consecutive draws of the costliest cell."""
        batch = [self._pieces.popleft()]
        while self._merge and self._pieces and len(batch) < GPU_PIECES:
            last, following = batch[-1], self._pieces[0]
            if following.work is not last.work or following.draws.start != last.draws.stop:
                break
            batch.append(self._pieces.popleft())
        return batch

    def put_back(self, pieces: list[Piece]) -> None:
        self._pieces.extendleft(reversed(pieces))


def joined(pieces: list[Piece]) -> Piece:
    return replace(pieces[0], draws=range(pieces[0].draws.start, pieces[-1].draws.stop))

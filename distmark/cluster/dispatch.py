"""Keeping every lane fed until each piece is on disk, whatever dies meanwhile."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import ray

from distmark.cluster import nodes
from distmark.cluster.backlog import Backlog, joined
from distmark.cluster.lanes import Fleet, Lane
from distmark.errors import DistmarkError
from distmark.pipeline.engine import GpuFailure, Receipt
from distmark.pipeline.pieces import Piece

REFRESH_SECONDS = 1.0
PATIENCE_SECONDS = 600.0
"""How long a run waits for a node when it has none."""
OVERDUE_SECONDS = 10.0
SHORT_SECONDS = 0.5
"""A task this short is sent ahead, to wait at the worker; a longer one waits for a free slot."""
CRASHES = 4
"""How many processes one piece may take down before the run gives up."""


@dataclass(eq=False)
class _Batch:
    """Pieces that are being computed, by two lanes at once if the first is overdue."""

    pieces: list[Piece]
    started: float = field(default_factory=time.monotonic)
    copies: dict[ray.ObjectRef, Lane] = field(default_factory=dict)

    def is_overdue(self) -> bool:
        allowed = OVERDUE_SECONDS + 4 * joined(self.pieces).seconds
        return time.monotonic() - self.started > allowed


class Dispatcher:
    def __init__(self, fleet: Fleet, pieces: Sequence[Piece]) -> None:
        self._fleet = fleet
        self._backlog = Backlog(
            pieces, merge=not any(p.work.outline.draws_per_task for p in pieces)
        )
        self._running: dict[ray.ObjectRef, _Batch] = {}
        self._overtaken: list[ray.ObjectRef] = []
        self._load: defaultdict[Lane, list[_Batch]] = defaultdict(list)
        self._crashes: Counter[tuple[object, range]] = Counter()
        self._refreshed = self._staffed = time.monotonic()

    def run(self) -> Iterator[Receipt]:
        while self._backlog or self._running:
            if time.monotonic() - self._refreshed >= REFRESH_SECONDS:
                self._refresh()
            self._feed()
            for answer in self._wait():
                if answer in self._running and (receipt := self._collect(answer)):
                    yield receipt

    def leftovers(self) -> list[ray.ObjectRef]:
        """The tasks that may still be at work once `run` has ended, in whatever way."""
        return [*self._running, *self._overtaken]

    def _wait(self) -> list[ray.ObjectRef]:
        asked = list(self._running)
        if not asked:
            time.sleep(REFRESH_SECONDS)
            return []
        ray.wait(asked, timeout=REFRESH_SECONDS)
        return ray.wait(asked, num_returns=len(asked), timeout=0)[0]

    def _refresh(self) -> None:
        self._fleet.refresh()
        self._refreshed = time.monotonic()
        if self._fleet.lanes:
            self._staffed = self._refreshed
        elif self._refreshed - self._staffed > PATIENCE_SECONDS:
            raise DistmarkError(
                f"The cluster has had no node fit to work for {PATIENCE_SECONDS:.0f} seconds. "
                "Add nodes and run the job again: finished work is kept."
            )
        if not self._backlog:
            self._second_overdue()

    def _feed(self) -> None:
        """A round at a time, so that a short backlog is spread over all lanes."""
        lanes = sorted(self._fleet.lanes, key=lambda lane: lane.device != "gpu")
        with_gpus = any(lane.device == "gpu" for lane in lanes)
        while lanes:
            lanes = [lane for lane in lanes if self._backlog and self._feed_one(lane, with_gpus)]

    def _feed_one(self, lane: Lane, with_gpus: bool) -> bool:
        cheap_end = with_gpus and lane.device == "cpu"
        piece = self._backlog.peek(cheap_end=cheap_end)
        ahead = lane.slots if piece.seconds < SHORT_SECONDS else 0
        if len(self._load[lane]) >= lane.slots + ahead or not self._fits(lane, piece):
            return False
        if lane.device == "gpu":
            self._submit(lane, _Batch(self._backlog.take_batch()))
        else:
            self._submit(lane, _Batch([self._backlog.take(cheap_end=cheap_end)]))
        return True

    def _fits(self, lane: Lane, piece: Piece) -> bool:
        """Large cells leave cores idle sooner than exhaust a node's memory."""
        held = sum(batch.pieces[0].work.outline.peak_bytes for batch in self._load[lane])
        return not held or held + piece.work.outline.peak_bytes <= lane.node.memory

    def _second_overdue(self) -> None:
        """A node that hangs, or whose cores others hold, must not hold up the end of the run."""
        for batch in set(self._running.values()):
            if batch.is_overdue():
                tried = {lane.node for lane in batch.copies.values()}
                for lane in self._fleet.lanes:
                    idle = len(self._load[lane]) < lane.slots and lane.node not in tried
                    if idle and self._fits(lane, batch.pieces[0]):
                        batch.started = time.monotonic()
                        self._submit(lane, batch)
                        break

    def _submit(self, lane: Lane, batch: _Batch) -> None:
        answer = lane.submit(joined(batch.pieces))
        batch.copies[answer] = lane
        self._running[answer] = batch
        self._load[lane].append(batch)

    def _forget(self, answer: ray.ObjectRef) -> tuple[_Batch, Lane]:
        batch = self._running.pop(answer)
        lane = batch.copies.pop(answer)
        self._load[lane].remove(batch)
        return batch, lane

    def _collect(self, answer: ray.ObjectRef) -> Receipt | None:
        batch, lane = self._forget(answer)
        try:
            receipt = ray.get(answer)
        except (*nodes.LOST, *nodes.CRASHED) as error:
            self._note_death(batch.pieces[0], lane, error)
        except GpuFailure as error:
            self._fleet.fall_back(lane, str(getattr(error, "cause", error)))
            if self._fleet.device == "gpu":
                self._fleet.require_all_fit()
        else:
            for copy in list(batch.copies):
                self._forget(copy)
                self._overtaken.append(copy)
            return receipt
        if not batch.copies:
            self._backlog.put_back(batch.pieces)
        return None

    def _note_death(self, piece: Piece, lane: Lane, error: Exception) -> None:
        if isinstance(error, nodes.LOST):
            self._fleet.forget(lane.node)
        elif lane.actor:
            self._fleet.retire_gpu(lane)
        else:
            self._crashes[piece.work.identity, piece.draws] += 1
        if self._crashes[piece.work.identity, piece.draws] >= CRASHES:
            raise DistmarkError(
                f"{piece.work.outline.name} ended its "
                f"process {CRASHES} times, last on node {lane.node.name} ({type(error).__name__}). "
                f"It needs about {piece.work.outline.peak_bytes / 2**30:.1f} GB. Use nodes with "
                "more memory or fewer workers, and run the job again: finished work is kept."
            )

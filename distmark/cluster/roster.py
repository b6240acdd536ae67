"""Which nodes a run may use, as they come and go."""

import logging
import math
import time
from collections.abc import Collection

from ray.exceptions import NodeDiedError

from distmark.cluster import nodes
from distmark.cluster.nodes import Demands, Node, name
from distmark.cluster.worker import Unfit
from distmark.errors import DistmarkError
from distmark.pipeline.engine import GPU_REMEDY
from distmark.pipeline.settings import PATIENCE_VARIABLE, patience_seconds

log = logging.getLogger("distmark")


class Roster:
    """A `kind` is "CPU" or "GPU", as Ray names them."""

    def __init__(self) -> None:
        self.demands: Demands | None = None
        self.living: dict[str, Node] = {}
        self.fit: set[str] = set()
        self.faults: dict[str, dict[str, str]] = {"CPU": {}, "GPU": {}}
        """By node: why it gets no work at all, and why its GPUs get none."""
        self._seen: set[str] = set()
        self._asked: set[str] = set()
        self._missing_since: dict[str, float] = {}

    def start(self, demands: Demands) -> None:
        """Check the nodes that are there now. One that is unfit stops the run before any work."""
        self.demands, self.fit, self._asked = demands, set(), set(self.faults["CPU"])
        if faults := self.check_new():
            raise DistmarkError("\n".join(f"Node {name(n)} {faults[n]}" for n in faults))

    def refresh(self) -> None:
        self.living = {node.id: node for node in nodes.living_nodes() if node.cpus or node.gpus}
        self._seen.update(self.living)

    def check_new(self) -> dict[str, str]:
        self.refresh()
        new = [node for id, node in self.living.items() if id not in self._asked]
        self._asked.update(self.living)
        verdicts = nodes.inspect_all(new, self.demands)
        self.fit.update(id for id, fault in verdicts.items() if not fault)
        faults = {id: fault for id, fault in verdicts.items() if fault}
        self.faults["CPU"] |= faults
        return faults

    def avoided(self, kind: str) -> set[str]:
        return {*self.faults["CPU"], *self.faults[kind]}

    def usable(self, kind: str) -> list[Node]:
        avoided = self.avoided(kind)
        return [node for node in self.living.values() if node.has(kind) and node.id not in avoided]

    def count(self, kind: str) -> int:
        return sum(node.has(kind) for node in self.usable(kind))

    def memory(self, kind: str) -> float:
        """The most that a task can have."""
        return max((node.memory for node in self.usable(kind)), default=math.inf)

    def is_to_blame(self, error: Exception, avoided: set[str]) -> bool:
        """Whether a node, rather than the task that `avoided` these others, explains the error."""
        self.check_new()  # A node that cannot load distmark cannot say so itself.
        if isinstance(cause := getattr(error, "cause", error), Unfit):
            kind, node, fault = cause.args
            self.faults[kind].setdefault(node, fault)
        return isinstance(cause, Unfit | NodeDiedError) or not self.avoided("CPU") <= avoided

    def wait_for(self, kinds: Collection[str]) -> None:
        """Say which of `kinds` no node has, and give up when that has lasted too long."""
        now, before, patience = time.monotonic(), self._missing_since, patience_seconds()
        self._missing_since = {k: before.get(k, now) for k in kinds if not self.count(k)}
        for kind, since in self._missing_since.items():
            if kind == "GPU" and self.faults[kind]:
                id, fault = next(iter(self.faults[kind].items()))
                raise DistmarkError(f"Node {name(id)} cannot use its GPU: {fault}. {GPU_REMEDY}")
            if kind not in before:
                text = f"Waiting up to {patience:g} seconds for a node with a {kind}."
                log.warning("\n".join([text, *self._left_out()]))
            elif now - since > patience:
                text = (
                    f"The cluster has had no fit node with a {kind} for {patience:g} seconds. Add "
                    f"one, or raise {PATIENCE_VARIABLE}, and run again: finished work is kept."
                )
                raise DistmarkError("\n".join([text, *self._left_out()]))

    def warnings(self) -> list[str]:
        lost = sorted(nodes.lost(self._seen | self.fit))
        return self._left_out() + [f"Node {name(n)} was lost; no work is missing." for n in lost]

    def _left_out(self) -> list[str]:
        words = {"GPU": "computed on NumPy, not on its GPU: {}.", "CPU": "got no work: it {}"}
        return [
            f"Node {name(id)} {text.format(fault)}"
            for kind, text in words.items()
            for id, fault in self.faults[kind].items()
        ]

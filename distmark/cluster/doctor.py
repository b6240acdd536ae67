"""What each node of a cluster has, and whether its GPUs can be trusted."""

from collections.abc import Iterator
from dataclasses import dataclass

import ray

from distmark.cluster import nodes
from distmark.cluster.nodes import STARTUP_SECONDS, Node
from distmark.cluster.package import build
from distmark.cluster.worker import hold_one_core
from distmark.kernels.device import gpu_problem
from distmark.pipeline.selftest import self_test
from distmark.version import versions


@dataclass(frozen=True)
class Finding:
    text: str
    sound: bool = True


def examine() -> Iterator[Finding]:
    """Of this process, then of each node of the Ray that it is connected to."""
    own = _software()
    yield Finding(", ".join(f"{name} {number}" for name, number in own.items()))
    living = nodes.living_nodes()
    asked = {node: node.call(_software) for node in living}
    for node in living:
        yield Finding(
            f"Node {nodes.name(node.id)}: {node.cpus} CPUs, {node.gpus} GPUs, "
            f"{node.memory / 2**30:.1f} GB for tasks"
        )
        try:
            yield from _differences(own, ray.get(asked[node], timeout=STARTUP_SECONDS))
        except ray.exceptions.RayError as error:
            yield Finding(f"  cannot run distmark: {nodes.last_line(error)}", sound=False)
        else:
            yield from _gpus(node)
    if not any(node.gpus for node in living):
        yield Finding("No node has a GPU, so jobs run on NumPy.")


def _software() -> dict[str, str]:
    return versions() | {"distmark": build()}


def _differences(own: dict[str, str], found: dict[str, str]) -> Iterator[Finding]:
    for name, number in own.items():
        if found.get(name) != number:
            yield Finding(f"  has {name} {found.get(name, 'missing')}, not {number}", sound=False)


@ray.remote(num_gpus=1, num_cpus=0)
class _GpuTester:
    def test(self) -> Finding:
        if problem := gpu_problem():
            return Finding(problem, sound=False)
        import cupy

        hold_one_core()
        result = self_test("gpu")
        return Finding(
            f"CuPy {cupy.__version__} {'agrees' if result.agrees else 'DISAGREES'} with NumPy "
            f"(largest difference {result.difference:.0e}), "
            f"at {result.cell_ratio:.1f} times the speed of one core for a whole cell, "
            f"and {result.draws_ratio:.1f} for its draws",
            result.agrees,
        )


def _gpus(node: Node) -> Iterator[Finding]:
    """All testers live at once, so that each holds another GPU. They are timed in turn."""
    tester = _GpuTester.options(scheduling_strategy=node.pinned())  # type: ignore[attr-defined]
    testers = [tester.remote() for _ in range(node.gpus)]
    for number, actor in enumerate(testers, 1):
        try:
            found = ray.get(actor.test.remote(), timeout=STARTUP_SECONDS)
        except ray.exceptions.GetTimeoutError:
            found = Finding("no answer; another job may hold it", sound=False)
        except ray.exceptions.RayError as error:
            found = Finding(f"the test failed: {nodes.last_line(error)}", sound=False)
        yield Finding(f"  GPU {number} of {node.gpus}: {found.text}", found.sound)

"""For testing where work goes: a work that only notes its steps, and a CuPy without CUDA."""

import json
import os
import sys
import time
import uuid
from types import SimpleNamespace

from distmark.pipeline.pieces import Outline

NUMPY_AS_CUPY = """
import os, pathlib, sys, time, numpy
from types import SimpleNamespace
HERE, __version__, eye, drawn = pathlib.Path(__file__).parent, "0", numpy.eye, []
visible = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")
current = [visible[0]]
cuda = SimpleNamespace(Device=lambda at: SimpleNamespace(use=lambda: current.append(visible[at])))
linalg = SimpleNamespace(solve=lambda a, b: a, eigh=lambda a: [SimpleNamespace(get=list)])
class ndarray: ...
def on_draw(count): ...
def zeros(size):
    if sys._getframe(1).f_code.co_name == "device_array":
        drawn.append(size)
        on_draw(len(drawn))
    return numpy.zeros(size)
"""
"""Passes distmark's trial of CuPy, and hands out NumPy's arrays. It tests scheduling, not CUDA.

Like CUDA, it reads CUDA_VISIBLE_DEVICES once in a process.
"""


def with_cupy(folder, more=""):
    """A folder for the Python path. `more` is source that follows the stand-in's."""
    (folder / "cupy").mkdir()
    (folder / "cupy" / "__init__.py").write_text(NUMPY_AS_CUPY + more)
    return folder


def until(condition):
    """For waits inside a task. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + 240
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)


class Toy:
    """A work that notes each step in `folder`, and then calls `act` with it."""

    def __init__(self, folder, name, draws=2, *, each=None, seconds=0.1, peak=2**20, act=None):
        if "ray" in sys.modules:  # A node may not find `tests.support`.
            sys.modules["ray"].cloudpickle.register_pickle_by_value(sys.modules[__name__])
        self.folder, self.act, self.identity = folder, act, uuid.uuid4().hex
        self.outline = Outline(name, True, (range(1, draws + 1),), 0.01, seconds, peak, each)

    def prepare(self):
        self._note("prepare")
        return self.identity * 10_000  # Large enough for Ray to keep it on the node.

    def settle(self, state):
        self._note("settle")

    def compute(self, state, draws, device):
        assert state.startswith(self.identity)
        self._note(device, list(draws))

    def steps(self, *kinds):
        """In the order in which they began. A kind is prepare, settle, cpu or gpu."""
        files = sorted(self.folder.glob(f"{self.identity}-*.step"))
        steps = [SimpleNamespace(**json.loads(file.read_text())) for file in files]
        return [step for step in steps if step.kind in kinds or not kinds]

    def drawn(self, *kinds):
        return sorted(draw for step in self.steps(*kinds) for draw in step.draws)

    def _note(self, kind, draws=()):
        step = {"kind": kind, "draws": draws, "time": time.time_ns()}
        if (ray := sys.modules.get("ray")) and ray.is_initialized():
            context = ray.get_runtime_context()
            step |= {"node": context.get_node_id(), "asked": context.get_assigned_resources()}
            if kind == "gpu":
                step |= {
                    "given": str(ray.get_gpu_ids()[0]),
                    "used": sys.modules["cupy"].current[-1],
                }
        file = self.folder / f"{self.identity}-{step['time']}-{os.getpid()}"
        file.write_text(json.dumps(step))
        file.rename(file.with_suffix(".step"))
        if self.act:
            self.act(SimpleNamespace(**step, work=self))

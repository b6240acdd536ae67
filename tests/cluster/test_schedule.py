"""Where work goes on a real cluster, which has only a head without cores until a test adds nodes.

The GPUs are declared, not real.
"""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest
from upath import UPath

from distmark.api.engines import run_job
from distmark.cluster.connect import ray_engine
from distmark.errors import DistmarkError
from distmark.pipeline.settings import Settings
from tests.support.cluster import (
    CELLS,
    assert_same_results,
    command,
    gpus_are_free,
    held,
    job_in,
    local_cluster,
    manifest,
    table,
    tasks_on,
    wait_until,
    write_job,
)
from tests.support.works import Toy, until, with_cupy

pytestmark = pytest.mark.ray

ONLY_DRAWS = """
import ray, distmark.pipeline.task, distmark.pipeline.work
def forbid(module, name):
    real = getattr(module, name)
    setattr(module, name, lambda *a, **k: os._exit(1) if ray.get_gpu_ids() else real(*a, **k))
forbid(distmark.pipeline.work, "CellWork")
forbid(distmark.pipeline.work, "write_firm_rows")
"""


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(jobs_api=False) as cluster, cluster.connected():
        yield cluster


@pytest.fixture(autouse=True)
def nothing_is_overdue(monkeypatch):
    monkeypatch.setattr("distmark.cluster.schedule.OVERDUE_SECONDS", 600)
    monkeypatch.setattr("distmark.cluster.ray_engine.GRACE_SECONDS", 0.5)


@contextmanager
def meanwhile(function, *arguments, **options):
    """The test's own thread adds the nodes, since Ray ties them to the thread that does."""
    pool = ThreadPoolExecutor(1)
    yield pool.submit(function, *arguments, **options)
    pool.shutdown()


def compute(folder, works, device="auto"):
    """Returns the engine's warnings."""
    (lock := UPath(folder / "lock")).touch()
    with ray_engine(Settings("ray", device=device)) as engine:
        engine.prepare(lock, [])
        receipts = list(engine.compute(works))
        assert sum(each.size for each in receipts) == sum(work.outline.size for work in works)
        return engine.warnings


def test_a_cluster_grows_from_zero_and_two_jobs_share_its_one_gpu(cluster, tmp_path, inline_result):
    job = job_in(tmp_path, draws_per_task=1)
    outs = [UPath(tmp_path / name) for name in ("cpu", "gpu", "other")]
    other = ("run", write_job(tmp_path / "b"), "--out", outs[2], "--address", cluster.address)
    with ExitStack() as nodes:
        with meanwhile(run_job, job, outs[0], address=cluster.address) as run:
            wait_until(lambda: run.done() or cluster.demand("CPU") == 48)
            assert cluster.demand("GPU") == 0
            core = nodes.enter_context(cluster.node())
            run.result()
        assert tasks_on(core, outs[0]) == manifest(outs[0])["tasks"]

        with meanwhile(run_job, job_in(tmp_path), outs[1], engine="ray", device="gpu") as first:
            wait_until(lambda: first.done() or cluster.demand("GPU") == 8)  # Trials, and cells.
            with meanwhile(command, *other, "--device", "gpu") as second:
                wait_until(lambda: second.done() or cluster.demand("GPU") > 8)
                path = with_cupy(tmp_path, ONLY_DRAWS)
                gpu = nodes.enter_context(cluster.node(cpus=0, gpus=1, path=path))
                first.result()
                assert second.result().returncode == 0, second.result().stderr
    for out in outs[1:]:
        assert tasks_on(gpu, out) == CELLS
        assert all("gpu" in device for device in table(out, "cells")["device"])
    for out in outs:
        assert not any("GPU" in text for text in manifest(out)["warnings"])
        assert_same_results(out, inline_result())


@pytest.mark.parametrize(("device", "kind"), [("cpu", "CPU"), ("gpu", "GPU")])
def test_the_wait_for_a_node_is_announced_and_bounded(
    device, kind, cluster, tmp_path, monkeypatch, caplog
):
    monkeypatch.setenv("DISTMARK_WAIT_SECONDS", "0")
    with pytest.raises(DistmarkError, match=r"no fit node with a .PU for 0 seconds"):
        compute(tmp_path, [Toy(tmp_path, "a")], device)
    assert f"Waiting up to 0 seconds for a node with a {kind}" in caplog.text
    wait_until(lambda: cluster.demand(kind) == 0)


def test_draws_are_cancelled_before_the_task_that_they_wait_for(cluster, tmp_path, monkeypatch):
    """In the other order they would join Ray's queue as they are cancelled, and stay there."""
    import ray

    from distmark.cluster.tasks import Tasks

    calls, cancelled, submit, cancel = {}, [], Tasks.submit, ray.cancel

    def noted(tasks, task):
        submit(tasks, task)
        calls[[*tasks.sent][-1]] = task.call.__name__
        return task

    monkeypatch.setenv("DISTMARK_WAIT_SECONDS", "0")
    monkeypatch.setattr(Tasks, "submit", noted)
    monkeypatch.setattr(
        ray, "cancel", lambda ref, **how: (cancelled.append(calls[ref]), cancel(ref, **how))
    )
    with pytest.raises(DistmarkError, match="no fit node"):
        compute(tmp_path, [Toy(tmp_path, name, 1) for name in "abcd"], "gpu")
    assert [call for call in cancelled if call != "int"] == ["draw", "set_up"] * 4
    wait_until(lambda: cluster.demand("GPU") == 0)


def test_late_nodes_are_checked_and_take_cells_larger_than_they_are(cluster, tmp_path):
    """The odd node is alone at first, so Ray hands it tasks before the driver knows of it."""
    (tmp_path / "other").mkdir()
    (tmp_path / "other/sitecustomize.py").write_text(
        "import distmark.version as v; v.VERSION='0.0.1'"
    )
    works = [Toy(tmp_path, "long", 100, each=1, seconds=100), Toy(tmp_path, "huge", peak=2**50)]
    with meanwhile(compute, tmp_path, works) as run:
        wait_until(lambda: run.done() or cluster.demand("GPU") > 0)  # So much work is worth one.
        with cluster.node(path=tmp_path / "other") as odd:
            wait_until(lambda: run.done() or odd.node_id in str(selectors(cluster)))
            with cluster.node(memory=2**30) as fit:
                (warning,) = run.result()
    assert f"{odd.node_id[:8]}) got no work: it has distmark 0.0.1" in warning
    assert {step.node for work in works for step in work.steps()} == {fit.node_id}
    assert works[1].steps()[0].asked["memory"] == 2**30


def selectors(cluster):
    from ray._raylet import GcsClient
    from ray.autoscaler.v2.sdk import get_cluster_resource_state

    return get_cluster_resource_state(GcsClient(cluster.address)).pending_resource_requests


def test_a_gpu_without_cupy_is_named_and_its_cores_work(cluster, tmp_path):
    work = Toy(tmp_path, "a")
    with cluster.node(gpus=1, path=with_cupy(tmp_path, "raise ImportError('no CUDA')")) as node:
        with pytest.raises(
            DistmarkError, match=f"{node.node_id[:8]}.* cannot use its GPU.*no CUDA"
        ):
            compute(tmp_path, [work], "gpu")
        assert not work.steps()
        wait_until(gpus_are_free)
        (warning,) = compute(tmp_path, [work])
    assert "computed on NumPy, not on its GPU: CuPy cannot be imported (no CUDA)" in warning
    assert work.drawn("cpu") == [1, 2]


def test_a_cell_is_prepared_again_if_its_node_dies_before_a_gpu_comes(
    cluster, tmp_path, monkeypatch
):
    """The node is named, although it comes and goes while the driver does not look."""
    monkeypatch.setattr("distmark.cluster.tasks.WATCH_SECONDS", math.inf)
    work = Toy(tmp_path, "a", 1)
    with meanwhile(compute, tmp_path, [work], "gpu") as run:
        wait_until(lambda: run.done() or cluster.demand("CPU") == 1)
        with cluster.node() as doomed:
            wait_until(lambda: run.done() or cluster.demand("GPU") == 2)  # A trial, and the draws.
        with cluster.node(gpus=1, path=with_cupy(tmp_path)):
            (warning,) = run.result()
    assert f"{doomed.node_id[:8]}) was lost" in warning
    assert (len(work.steps("prepare")), work.drawn("gpu"), work.drawn("cpu")) == (2, [1], [])


class TestOneCoreAndFourGpus:
    @pytest.fixture(scope="class")
    @staticmethod
    def node(cluster, tmp_path_factory):
        path = with_cupy(tmp_path_factory.mktemp("cupy"))
        with cluster.node(gpus=4, memory=2**31, path=path) as node:
            yield node

    @pytest.fixture(autouse=True)
    def at_rest(self, node):
        wait_until(gpus_are_free)

    def test_one_cells_draws_spread_over_all_gpus_which_only_draw(self, tmp_path):
        def meet(step):
            until(lambda: step.kind != "gpu" or len(step.work.steps("gpu")) == 4)

        work = Toy(tmp_path, "large", 1000, seconds=0.03, act=meet)
        assert compute(tmp_path, [work], "gpu") == []
        assert work.drawn("gpu") == work.drawn() == list(range(1, 1001))
        assert sorted(step.used for step in work.steps("gpu")) == ["0", "1", "2", "3"]
        assert [step.asked for step in work.steps("gpu")] == [{"GPU": 1, "memory": 2**28}] * 4
        on_core = [(step.kind, step.asked) for step in work.steps("prepare", "settle")]
        assert on_core == [(kind, {"CPU": 1, "memory": 2**28}) for kind in ("prepare", "settle")]

    def test_a_reused_process_turns_to_the_gpu_that_it_is_given(self, tmp_path):
        works = [Toy(tmp_path, str(name), 4, each=1) for name in range(8)]
        compute(tmp_path, works, "gpu")
        steps = [step for work in works for step in work.steps("gpu")]
        assert [step.used for step in steps] == [step.given for step in steps]

    def test_a_crash_is_retried_and_only_a_failing_cell_moves(self, tmp_path):
        def crash_once(step):
            if step.kind == "gpu" and len(step.work.steps("gpu")) == 1:
                os._exit(1)

        def too_large(step):
            if step.kind == "gpu":
                raise MemoryError("out of GPU memory")

        failing = Toy(tmp_path, "large", 1, seconds=1, act=too_large)
        unlucky, others = (
            Toy(tmp_path, "unlucky", 1, act=crash_once),
            Toy(tmp_path, "b", 20, each=1),
        )
        (warning,) = compute(tmp_path, [failing, unlucky, others], "gpu")
        assert warning.endswith("failing there: large (MemoryError: out of GPU memory).")
        assert (failing.drawn("gpu"), failing.drawn("cpu")) == ([1] * 4, [1])
        assert (unlucky.drawn("gpu"), unlucky.drawn("cpu")) == ([1, 1], [])
        assert others.drawn("gpu") == others.drawn() == list(range(1, 21))

    def test_a_cell_that_exhausts_memory_gets_a_whole_node_and_is_named(self, tmp_path, caplog):
        def exhaust(step):
            import ray

            raise ray.exceptions.OutOfMemoryError("as if from Ray's memory monitor")

        work = Toy(tmp_path, "large", 1, act=exhaust)
        with pytest.raises(DistmarkError, match="large kept failing: its node ran out of memory"):
            compute(tmp_path, [work], "cpu")
        assert [step.asked["memory"] for step in work.steps()] == [2**28, 2**31]
        assert caplog.text.count("gets a node to itself") == 1

    def test_costly_cells_go_first_and_to_the_gpus(self, tmp_path):
        def works():
            return [Toy(tmp_path, str(cost), 1, seconds=cost / 100) for cost in range(1, 21)]

        compute(tmp_path, alone := works(), "cpu")
        assert sorted(alone, key=lambda work: work.steps()[0].time) == alone[::-1]
        wait_until(gpus_are_free)
        compute(tmp_path, mixed := works())
        assert all(work.drawn("gpu") for work in mixed[-8:])
        assert mixed[0].drawn("cpu")

    def test_gpus_that_others_hold_are_passed_over_or_queued_for(self, node, tmp_path, caplog):
        passing, queueing = Toy(tmp_path, "a"), Toy(tmp_path, "b")
        with ThreadPoolExecutor(1) as pool, held(node, num_gpus=4, num_cpus=0):
            wait_until(lambda: not gpus_are_free())
            assert compute(tmp_path, [passing]) == []
            run = pool.submit(compute, tmp_path, [queueing], "gpu")
            wait_until(lambda: run.done() or "Waiting for a GPU: other jobs hold" in caplog.text)
        assert run.result() == []
        assert passing.drawn("cpu") == queueing.drawn("gpu") == [1, 2]

    def test_a_run_says_so_when_gpus_hang_and_others_hold_the_cores(
        self, node, tmp_path, caplog, monkeypatch
    ):
        def hang(step):
            until(lambda: step.kind != "gpu" or (tmp_path / "go").exists())

        work = Toy(tmp_path, "a", 400, each=1, seconds=0.01, act=hang)
        with meanwhile(compute, tmp_path, [work]) as run:
            try:
                wait_until(lambda: run.done() or work.steps("gpu"))
                with held(node, num_cpus=1):
                    monkeypatch.setattr("distmark.cluster.schedule.OVERDUE_SECONDS", 0.5)
                    wait_until(lambda: run.done() or "Waiting for a CPU" in caplog.text)
            finally:
                (tmp_path / "go").touch()
            assert run.result() == []
        assert "Waiting for a CPU: this job or others hold them all" in caplog.text
        assert set(work.drawn()) == set(range(1, 401))

    @pytest.mark.parametrize(("device", "hanging"), [("auto", "gpu"), ("cpu", "cpu")])
    def test_a_task_that_hangs_is_repeated_elsewhere(
        self, device, hanging, cluster, tmp_path, monkeypatch
    ):
        def hang_once(step):
            if step.kind == hanging and len(step.work.steps(hanging)) == 1:
                until(lambda: False)

        work = Toy(tmp_path, "a", 1, act=hang_once)
        with meanwhile(compute, tmp_path, [work], device) as run, ExitStack() as stack:
            wait_until(lambda: run.done() or work.steps(hanging))
            if device == "cpu":
                stack.enter_context(cluster.node())
            monkeypatch.setattr("distmark.cluster.schedule.OVERDUE_SECONDS", 0.5)
            assert run.result(timeout=200) == []
        first, second = work.steps("cpu", "gpu")[:2]
        assert (first.kind, second.kind) == (hanging, "cpu")
        assert (first.node == second.node) == (device == "auto")

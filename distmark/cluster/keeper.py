"""The process that owns an embedded Ray: `python -m distmark.cluster.keeper FOLDER LINK CORES FD`.

It starts Ray at LINK, which leads into FOLDER, writes its address to the descriptor FD, and waits
for its standard input to close. That happens however the driver ends, SIGKILL included, so Ray's
processes and its temporary folder, which can hold spilled data, never outlive a run.
"""

import ctypes
import os
import shutil
import signal
import sys
import threading
import traceback
from contextlib import suppress

import psutil

_PR_SET_CHILD_SUBREAPER = 36


def end_session(leader: int) -> None:
    """Kill every process in the session that `leader` began, the calling one apart."""
    for _ in range(5):  # One may have started another in the meantime.
        members = []
        for pid in set(psutil.pids()) - {0, os.getpid()}:
            with suppress(OSError, psutil.Error):
                if os.getsid(pid) == leader:
                    members.append(process := psutil.Process(pid))
                    process.kill()
        if not members:
            return
        psutil.wait_procs(members, timeout=1)


def _trim_ray() -> None:
    """Leave out the dashboard, the autoscaler and log forwarding: a third of Ray's start.

    `ray.init` has no switches for them. Should Ray rename these, they merely start again.
    """
    from ray._private.node import Node

    for service in ("api_server", "monitor", "log_monitor"):
        setattr(Node, f"start_{service}", lambda *_, **__: None)


def _serve(folder: str, cores: int, descriptor: int) -> None:
    """Ray ties its processes to the thread that started them, so this one never returns."""
    with open(descriptor, "w") as report:
        try:
            import ray

            _trim_ray()
            ray.init(
                "local",
                num_cpus=cores,
                include_dashboard=False,
                log_to_driver=False,
                _temp_dir=folder,
            )
            report.write(f"{ray.get_runtime_context().gcs_address}\n")
        except BaseException:
            traceback.print_exc()
    threading.Event().wait()


def main() -> None:
    folder, link = sys.argv[1:3]
    cores, descriptor = map(int, sys.argv[3:])
    os.set_inheritable(descriptor, False)
    if sys.platform == "linux":  # Adopt Ray's orphans: a container's first process may not.
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        threading.Thread(target=_serve, args=(link, cores, descriptor), daemon=True).start()
        os.read(sys.stdin.fileno(), 1)
    finally:
        end_session(os.getpid())
        for each in (folder, os.path.dirname(link)):
            shutil.rmtree(each, ignore_errors=True)
        os._exit(0)  # Ray's exit handlers would wait for the processes just killed.


if __name__ == "__main__":
    main()

"""Temporary files and folders, which may hold firm rows and must not outlive their process.

SIGTERM and SIGHUP remove them. Nothing can answer SIGKILL, so each name says which process made it,
and a later run removes those whose process is gone.
"""

import hashlib
import os
import re
import shutil
import signal
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from types import FrameType

import psutil

SCRATCH_PREFIX = "distmark-"

_TAG = r"(?P<machine>[0-9a-f]{8})-(?P<pid>\d{1,9})-[0-9a-f]{8}"
_SCRATCH = re.compile(SCRATCH_PREFIX + _TAG)
_PARTIAL = re.compile(rf"\..*\.(?:{_TAG}|[0-9a-f]{{12}}|[0-9a-f]{{32}})\.partial")
_PARTIAL_SECONDS = 24 * 3600
"""No single write takes this long, whichever machine began it."""
_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]

_held: dict[str, int] = {}
"""Each temporary path, with the process that made it: a fork must leave its parent's alone."""


def tag() -> str:
    """A part of a name that is unique, and tells which process made it."""
    return f"{_machine()}-{os.getpid()}-{uuid.uuid4().hex[:8]}"


def partial_beside(path: str) -> str:
    """The leading dot hides it from Parquet readers while it is being written."""
    folder, name = os.path.split(path)
    return os.path.join(folder, f".{name[:50]}.{tag()}.partial")


def is_partial(name: str) -> bool:
    return bool(_PARTIAL.fullmatch(name))


@contextmanager
def temporary(path: str) -> Iterator[None]:
    """Whatever is at `path` goes when the block ends, or the process is told to stop."""
    _held[path] = os.getpid()
    _swap_handlers(signal.SIG_DFL, _on_signal)
    try:
        yield
    finally:
        if _held.get(path) == os.getpid():
            _delete(path)
        _held.pop(path, None)
        if not _held:
            _swap_handlers(_on_signal, signal.SIG_DFL)


def sweep(folder: str) -> None:
    """Remove what this user's killed processes left in `folder` itself."""
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            with suppress(OSError):
                if _is_abandoned(entry):
                    _delete(entry.path)


@cache
def machine() -> str:
    """Equal for two processes only if they see the same process ids."""
    try:
        with open("/proc/sys/kernel/random/boot_id") as boot:
            return f"{boot.read().strip()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()


@cache
def _machine() -> str:
    """Unlike `machine`, it outlasts a reboot, after which there is most to clear."""
    place = socket.gethostname() + machine().partition(" ")[2]
    return hashlib.sha256(place.encode()).hexdigest()[:8]


def _is_abandoned(entry: os.DirEntry[str]) -> bool:
    partial = _PARTIAL.fullmatch(entry.name)
    if not (found := partial or _SCRATCH.fullmatch(entry.name)):
        return False
    status = entry.stat(follow_symlinks=False)
    if hasattr(os, "getuid") and status.st_uid != os.getuid():
        return False
    if found["machine"] == _machine() and _is_gone(int(found["pid"])):
        return True
    return bool(partial) and time.time() - status.st_mtime > _PARTIAL_SECONDS


def _is_gone(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def _delete(path: str) -> None:
    if os.path.isdir(path) and not os.path.islink(path):
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            os.unlink(path)


def _swap_handlers(old: object, new: "signal._HANDLER") -> None:
    """A handler of the program's own stays, and so does nohup's."""
    if threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            if signal.getsignal(number) == old:
                signal.signal(number, new)


def _on_signal(number: int, _: FrameType | None) -> None:
    for path, pid in list(_held.items()):
        if pid == os.getpid():
            _delete(path)
    signal.signal(number, signal.SIG_DFL)
    os.kill(os.getpid(), number)

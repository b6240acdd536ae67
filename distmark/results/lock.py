"""One writer for a result folder, on any file system or object store.

Neither offers a lock that holds across machines, so each run writes a claim of its own and then
looks for others: of two runs that start together, at least one sees the other. A claim's owner
is dead if its process is gone from this machine or, elsewhere, if it stops renewing the claim.
No clocks are compared.
"""

import json
import os
import random
import socket
import threading
import time
import uuid
from contextlib import suppress
from typing import Any, Self

import psutil
from upath import UPath

from distmark.errors import DistmarkError
from distmark.storage import names_in, refuse_export, remove, write_atomic
from distmark.storage.leftovers import machine as _machine

PREFIX = ".lock-"
RENEW_SECONDS = 2.0
SILENCE_SECONDS = 30.0
_ATTEMPTS = 4


class FolderLock:
    """Held for the length of a `with` block."""

    def __init__(self, folder: UPath) -> None:
        self._folder = folder
        self.file = folder / f"{PREFIX}{uuid.uuid4().hex}"
        self._claim = {
            "machine": _machine(),
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
        }
        self._released = threading.Event()
        self._lost = False
        self._renewer = threading.Thread(target=self._renew, daemon=True)

    def __enter__(self) -> Self:
        refuse_export(self._folder)
        for _ in range(_ATTEMPTS):
            if rival := self._living_rival():
                raise DistmarkError(
                    f"Another run is writing {self._folder} (process {rival['pid']} on "
                    f"{rival['host']}). Wait for it, stop it, or choose another folder."
                )
            self._write()
            if not self._rivals():
                self._renewer.start()
                return self
            remove(self.file)
            time.sleep(random.uniform(0, 0.5))  # Both may have stepped back; one returns first.
        raise DistmarkError(f"Other runs are starting in {self._folder}. Choose another folder.")

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._renewer.join()
        with suppress(Exception):  # A claim left behind blocks nobody.
            remove(self.file)

    def check(self) -> None:
        """Raise if this run was silent so long that another has taken the folder."""
        if self._lost:
            raise DistmarkError(
                f"This run lost its lock on {self._folder}: the folder was removed, or another "
                "run took it over while this one was suspended. Run the job again."
            )

    def _write(self) -> None:
        write_atomic(self.file, json.dumps({**self._claim, "beat": time.time_ns()}).encode())

    def _renew(self) -> None:
        while not self._lost and not self._released.wait(RENEW_SECONDS):
            with suppress(Exception):  # The run's own writes report a full or absent disk.
                self._lost = self.file.name not in names_in(self._folder)
                if not self._lost:
                    self._write()

    def _rivals(self) -> list[UPath]:
        names = set(names_in(self._folder)) - {self.file.name}
        return [self._folder / name for name in names if name.startswith(PREFIX)]

    def _living_rival(self) -> dict[str, Any] | None:
        """The claim of a run that is alive, if there is one. Dead runs' claims are removed."""
        for file in self._rivals():
            claim = _read(file)
            if claim and _is_alive(file, claim):
                return claim
            remove(file)
        return None


def _read(file: UPath) -> dict[str, Any] | None:
    file.fs.invalidate_cache()
    try:
        return json.loads(file.read_bytes())
    except (FileNotFoundError, ValueError):
        return None


def _is_alive(file: UPath, claim: dict[str, Any]) -> bool:
    if claim["machine"] == _machine():
        try:
            process = psutil.Process(claim["pid"])
            if process.status() == psutil.STATUS_ZOMBIE:
                return False
            if process.create_time() == claim["started"]:
                return True
        except psutil.NoSuchProcess:
            return False
        except psutil.AccessDenied:
            pass
    deadline = time.monotonic() + SILENCE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(RENEW_SECONDS / 4)
        if (latest := _read(file)) != claim:
            return latest is not None
    return False

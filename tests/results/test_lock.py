import json
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from upath import UPath

from distmark.errors import DistmarkError
from distmark.results import lock
from distmark.results.lock import FolderLock
from distmark.storage import names_in
from tests.support.cluster import wait_until

HOLDER = """
import sys
from upath import UPath
from distmark.results.lock import FolderLock
with FolderLock(UPath(sys.argv[1])):
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "RENEW_SECONDS", 0.02)
    return UPath(tmp_path)


def test_a_living_process_blocks_and_a_killed_one_does_not(folder):
    command = [sys.executable, "-c", HOLDER, folder.path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(DistmarkError, match=f"process {holder.pid}"), FolderLock(folder):
            pass
        holder.kill()
    with FolderLock(folder) as held:
        assert [name for name in names_in(folder) if name.startswith(lock.PREFIX)] == [
            held.file.name
        ]
    assert not held.file.exists()


def test_a_run_on_another_machine_blocks_while_it_renews_its_claim(folder, monkeypatch):
    with FolderLock(folder):
        monkeypatch.setattr(lock, "_machine", lambda: "elsewhere")
        with pytest.raises(DistmarkError, match="Another run"), FolderLock(folder):
            pass


@pytest.mark.parametrize("claim", [json.dumps({"machine": "elsewhere", "pid": 1}), ""])
def test_a_silent_or_damaged_claim_is_taken_over(claim, folder, monkeypatch):
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 0.1)
    (folder / f"{lock.PREFIX}old").write_text(claim)
    with FolderLock(folder):
        assert not (folder / f"{lock.PREFIX}old").exists()


def test_a_run_notices_that_its_claim_was_taken(folder):
    with FolderLock(folder) as held:

        def noticed():
            held.file.unlink(missing_ok=True)
            try:
                held.check()
            except DistmarkError as error:
                return "lost its lock" in str(error)

        wait_until(noticed, seconds=30)


def test_of_runs_that_start_together_no_two_get_the_folder(folder):
    start, end = threading.Barrier(6), threading.Barrier(6)

    def contend(_):
        start.wait()
        try:
            with FolderLock(folder):
                end.wait()
                return True
        except DistmarkError:
            end.wait()
            return False

    with ThreadPoolExecutor(6) as pool:
        assert sum(pool.map(contend, range(6))) <= 1

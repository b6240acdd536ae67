"""The shards of a result folder: made once, and shared by all jobs that can use them."""

import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from upath import UPath

from distmark.errors import DistmarkError
from distmark.panel.read.files import File, list_files, resolve
from distmark.panel.shard.layout import is_shard_folder
from distmark.panel.shard.shards import Shards, open_shards, source_stamp, write_shards
from distmark.panel.shard.stamp import adopt, settings_of
from distmark.results.folder import SHARDS, is_whole_parquet
from distmark.spec.job import Job
from distmark.storage import names_in, remove

_OWN_NAME = re.compile(r"[0-9a-f]{32}")


class ShardStore:
    """Each sharding has a folder of its own, so one that fails leaves the last one whole."""

    def __init__(
        self,
        out: UPath,
        frame: Any,
        spread: Callable[[list[File]], Callable[..., Any]],
        progress: Callable[[str, int, int], None],
    ) -> None:
        """`spread` gives the `map` that is to shard these files."""
        self._folder, self._frame = out / SHARDS, frame
        self._spread, self._progress = spread, progress
        self._used: list[tuple[Job, Shards]] = []

    def shards_for(self, job: Job) -> Shards:
        shards = self._shared(job) or self._earlier(job) or self._new(job)
        self._used.append((job, shards))
        return shards

    def remove_unused(self) -> None:
        used = {shards.folder.name for _, shards in self._used}
        for name in set(self._names()) - used:
            remove(self._folder / name)

    def _names(self) -> list[str]:
        return list(filter(_OWN_NAME.fullmatch, names_in(self._folder)))

    def _shared(self, job: Job) -> Shards | None:
        """Those of a job in this run that reads and prepares alike, and has the same columns."""
        settings = settings_of(job)
        for other, shards in self._used:
            theirs = settings_of(other)
            if other.panel != job.panel or _side_files(other) != _side_files(job):
                continue
            if theirs == settings:
                return shards
            if all(theirs[part] == settings[part] for part in ("prepare", "columns")):
                with suppress(DistmarkError):
                    return adopt(shards, job)
        return None

    def _earlier(self, job: Job) -> Shards | None:
        """An earlier run's, if they are whole and were made from what `job` names."""
        stamp = None
        for name in self._names() if self._frame is None else ():
            with suppress(DistmarkError, FileNotFoundError):
                shards = open_shards(self._folder / name)
                stamp = stamp or source_stamp(job)
                files = (shards.folder / f.name for each in shards.industries for f in each.files)
                if shards.stamp == stamp and all(map(is_whole_parquet, files)):
                    return shards
        return None

    def _new(self, job: Job) -> Shards:
        reads_files = self._frame is None and not is_shard_folder(resolve(job.panel.path, "panel"))
        tables = (job.panel, *job.panel.join) if reads_files else ()
        spread = self._spread([file for each in tables for file in list_files(each.path, "panel")])
        folder = self._folder / uuid.uuid4().hex
        try:
            return write_shards(job, folder, frame=self._frame, map=spread, progress=self._progress)
        except BaseException:
            with suppress(OSError):
                remove(folder)
            raise


def _side_files(job: Job) -> list[Any]:
    return list(job.prepare.side_files)

"""From a job's files, or a DataFrame, to a folder of shards."""

import builtins
import os
import uuid
from dataclasses import replace
from typing import Any

from upath import UPath

from distmark.panel.prepare.history import check_duplicate_rule
from distmark.panel.prepare.needs import Needs
from distmark.panel.read.files import list_files, resolve
from distmark.panel.read.frames import frame_rows
from distmark.panel.read.reading import Reading
from distmark.panel.read.table import Piece
from distmark.panel.shard import layout, limits
from distmark.panel.shard.build import Build, Map, Progress
from distmark.panel.shard.layout import Industry, Shards, open_shards, read_industry
from distmark.panel.shard.scratch import Scratch
from distmark.panel.shard.stamp import adopt, digest, settings_of, source_stamp
from distmark.spec.job import Job
from distmark.storage import remove

__all__ = ["Industry", "Shards", "open_shards", "read_industry", "source_stamp", "write_shards"]

IN_MEMORY_BYTES = 16 << 20
IN_MEMORY_ROWS = 1_000_000
"""Files up to that size, and frames up to this length, need no scratch files and no workers."""


def write_shards(
    job: Job,
    folder: UPath | str | os.PathLike[str],
    *,
    frame: Any = None,
    map: Map = builtins.map,
    progress: Progress | None = None,
    force: bool = False,
) -> Shards:
    """Read, prepare and shard the job's panel, or in its place `frame`, of any library.

    `map(function, items)` may run the pieces in other processes that see `folder`, and must give
    the results in order. If the job's path is a folder of shards, these are returned and nothing
    is written. Earlier shards in `folder` stay until the new data has been accepted.
    """
    needs = Needs(job)
    limits.check_job(job, len(needs.request.names))
    check_duplicate_rule(job)
    listing = Reading()
    if frame is not None:
        rows = frame_rows(frame)
        pieces, stamp, small = [Piece(frame)], "", rows is not None and rows <= IN_MEMORY_ROWS
    elif layout.is_shard_folder(source := resolve(job.panel.path, "panel")):
        return adopt(open_shards(source), job)
    else:
        files = list_files(job.panel.path, "panel", listing)
        pieces, stamp = list(builtins.map(Piece, files)), source_stamp(job)
        small = sum(file.size for file in files) <= IN_MEMORY_BYTES
    joined = (file for spec in job.panel.join for file in list_files(spec.path, "panel.join"))
    small = small and sum(file.size for file in joined) <= IN_MEMORY_BYTES

    folder = UPath(folder).absolute()
    with layout.writing(folder, force):
        scratch = Scratch(None if small else folder / layout.SCRATCH / uuid.uuid4().hex)
        try:
            shards = Build(needs, folder, scratch, map, progress).run(
                pieces, listing, stamp, settings_of(job)
            )
        finally:
            remove(folder / layout.SCRATCH)
        if frame is not None:
            shards = replace(shards, stamp=digest([shards.fingerprint, shards.settings]))
        layout.save_index(shards)
    return shards

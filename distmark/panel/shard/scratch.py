"""Tables in transit between the passes over a panel: in memory if it is small, else in files."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import pyarrow as pa
from upath import UPath

from distmark.storage import is_local


class Stored(NamedTuple):
    """A range of a scratch file that holds one Arrow stream."""

    file: str
    start: int
    stop: int


Parcel: TypeAlias = pa.Table | Stored


class Scratch(NamedTuple):
    folder: UPath | None
    """None keeps everything in memory."""

    def put(self, name: str, tables: Sequence[pa.Table]) -> list[Parcel]:
        """Store tables in one file, so that each can be read back alone."""
        if self.folder is None:
            return list(tables)
        if is_local(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
        parcels: list[Parcel] = []
        # Not atomic, which would cost a copy: nobody reads the file before this task returns.
        with (self.folder / name).open("wb") as file:
            for table in tables:
                sink = pa.BufferOutputStream()
                with pa.ipc.new_stream(sink, table.schema) as writer:
                    writer.write_table(table)
                start = file.tell()
                file.write(memoryview(sink.getvalue()))
                parcels.append(Stored(name, start, file.tell()))
        return parcels

    def get(self, parcels: Iterable[Parcel]) -> Iterator[pa.Table]:
        for name, run in itertools.groupby(parcels, lambda p: isinstance(p, Stored) and p.file):
            if self.folder is None or not name:
                yield from run
            else:
                yield from _read(self.folder / name, list(run))


def _read(file: UPath, parcels: list[Stored]) -> Iterator[pa.Table]:
    """Parcels that are asked for together are neighbours, so one read fetches them all."""
    first = parcels[0].start
    content = pa.py_buffer(file.fs.cat_file(file.path, first, parcels[-1].stop))
    for parcel in parcels:
        yield pa.ipc.open_stream(content[parcel.start - first : parcel.stop - first]).read_all()

"""The rule for all that writes: replace or delete only what distmark wrote, and is as it was.

A hidden file in each folder records the content of what was written there. Times play no part, so
a folder can be copied or moved. A mark is recorded before its file appears, and a command that is
killed in between leaves nothing that looks foreign.
"""

import hashlib
import io
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import PurePosixPath
from typing import IO, Any

from upath import UPath

from distmark.errors import JobError
from distmark.storage import leftovers
from distmark.storage.files import (
    RECORD,
    access_of,
    files_below,
    grant,
    is_local,
    remove,
    replacing,
    write_atomic,
)
from distmark.storage.secure import refuse_export

_PARQUET_TAIL = 1 << 16
_FIRM_ROWS = re.compile(r"(\.parquet/|^industry-).*\.parquet$")
"""These are many and large. Each is known by its size and footer, which describes all the rest."""
_PAUSE_SECONDS = 2.0
_ANY = "*"
"""The mark of a file that is taken on trust."""

Marks = dict[str, list[str]]


class Record:
    """What one kind of writer has put in `folder`. Names are relative to it, with forward slashes.

    Call `check` before any work, then `write`, `replacing` or `rewriting`, which do not ask again.
    """

    def __init__(self, folder: UPath | str | os.PathLike[str], kind: str = "files") -> None:
        self.folder = UPath(folder)
        self.file = self.folder / RECORD.format(kind)
        self._marks: Marks = {}
        self._open: str | None = None
        self._load()

    @property
    def names(self) -> list[str]:
        return list(self._marks)

    @property
    def is_open(self) -> bool:
        """Whether `rewriting` has begun and not ended."""
        return self._open is not None

    def size(self, name: str) -> int:
        """In bytes, as it was written; 0 where that is unknown."""
        return max((int(m.split()[0]) for m in self._marks.get(name, ()) if m != _ANY), default=0)

    def trust(self, names: Iterable[str], written_with: UPath | None = None) -> None:
        """Count as distmark's the `names` that a release wrote before there were records.

        Their content cannot be checked, but they were written in one go with the file
        `written_with`. One that is younger than that burst of writes has been changed.
        """
        names = [name for name in names if name not in self._marks]
        times: dict[str, float] = {}
        end = float("inf")
        if written_with is not None and is_local(written_with) and written_with.exists():
            end = written_with.stat().st_mtime
            for name in names:
                with suppress(OSError):
                    times[name] = (self.folder / name).stat().st_mtime
            for time in sorted(times.values()):
                if end < time <= end + _PAUSE_SECONDS:
                    end = time
        for name in names:
            self._marks[name] = [_ANY] if times.get(name, 0.0) <= end else []

    def check(self, names: Iterable[str], force: bool = False, remedy: str = "") -> None:
        """Raise unless each of `names` is absent, or is distmark's and unchanged.

        `force` gives up the user's files, but opens no export. `remedy` is another way out.
        """
        names = list(names)
        folders = {str(above) for name in names for above in PurePosixPath(name).parents}
        for parent in (self.folder, *(self.folder / name for name in sorted(folders - {"."}))):
            refuse_export(parent)
            if parent.is_file():
                raise JobError(f"{parent} is a file, and a folder of that name is needed.")
            if is_local(parent):
                leftovers.sweep(parent.path)
        if not force:
            self.refuse(self.others(names), remedy)

    def others(self, names: Iterable[str] | Mapping[str, Mapping[str, Any]]) -> list[str]:
        """Those that exist and are foreign or changed. `files_below` saves a request for each."""
        found = names if isinstance(names, Mapping) else self._look_up(names)
        return sorted(name for name, facts in found.items() if not self._is_own(name, facts))

    def refuse(self, names: list[str], remedy: str = "") -> None:
        """Raise if there are any `names`, which are what `others` found."""
        if not names:
            return
        cause = "distmark did not write it"
        if names[0] in self._marks:
            cause = "it was changed after distmark wrote it"
        more = ", ".join(names[1:4]) + (f" and {len(names) - 4:,} more" if len(names) > 4 else "")
        raise JobError(
            f"{self.folder / names[0]} is left alone, since {cause}. "
            + (f"The same goes for {more}. " if more else "")
            + f"{remedy or 'Name another place'}, move the file away, or give it up with --force "
            "(force=True in Python)."
        )

    def write(self, files: Mapping[str, bytes], stale: Iterable[str] = ()) -> None:
        """Write `files`, and remove those of `stale` that are not among them."""
        marks = {name: _mark_of_bytes(name, content) for name, content in files.items()}
        with self._announcing(marks):
            for name, content in files.items():
                write_atomic(self.folder / name, content)
            for name in set(stale) - set(files):
                remove(self.folder / name)
                self._marks.pop(name, None)

    @contextmanager
    def replacing(self, name: str) -> Iterator[IO[bytes]]:
        """A stream for a large local file, which takes its place if the block succeeds."""
        with replacing(self.folder / name) as stream:
            yield stream
            mark = _mark_of_stream(name, stream)
            self._load(keep=name)
            self._marks.setdefault(name, []).append(mark)
            self._save()
        self._marks[name] = [mark]
        self._save()

    @contextmanager
    def rewriting(
        self, pattern: str, listing: Callable[[], Mapping[str, Mapping[str, Any]]]
    ) -> Iterator[None]:
        """Let many processes write and remove the files that match the regular expression.

        They are recorded afterwards, from `listing`. Until then, and so after a kill, every file of
        such a name counts as distmark's. All in the listing get their modes back.
        """
        before = listing()
        kept = {*before, *(name.rpartition("/")[0] for name in before)} - {""}
        access = {name: access_of(self.folder / name) for name in kept}
        self._open = pattern
        self._save()
        yield
        self._load()
        self._marks = {n: m for n, m in self._marks.items() if not re.fullmatch(pattern, n)}
        self._open = None
        for name, earlier in access.items():
            with suppress(FileNotFoundError):
                grant((self.folder / name).path, earlier)
        self.adopt({n: facts for n, facts in listing().items() if re.fullmatch(pattern, n)})

    def adopt(self, files: Mapping[str, Mapping[str, Any]] | None = None) -> None:
        """Record files as they are now: by default all in the folder, or else a listing's."""
        self.note(files_below(self.folder) if files is None else files)
        self._save()

    def note(self, files: Mapping[str, Mapping[str, Any]]) -> None:
        """The same, to be saved with the next write."""
        for name in sorted(files.keys() - {self.file.name}):
            self._marks[name] = [_etag(files[name]) or self._mark_of_file(name)]

    @contextmanager
    def _announcing(self, marks: Mapping[str, str]) -> Iterator[None]:
        for name, mark in marks.items():
            self._marks.setdefault(name, []).append(mark)
        self._save()
        yield
        self._marks |= {name: [mark] for name, mark in marks.items()}
        self._save()

    def _look_up(self, names: Iterable[str]) -> dict[str, Mapping[str, Any]]:
        self.folder.fs.invalidate_cache()
        found = {}
        for name in names:
            with suppress(FileNotFoundError, NotADirectoryError):
                found[name] = self.folder.fs.info((self.folder / name).path)
        return found

    def _is_own(self, name: str, facts: Mapping[str, Any]) -> bool:
        marks = self._marks.get(name, [])
        if facts["type"] == "directory":
            return False
        if _ANY in marks or (self._open and re.fullmatch(self._open, name)):
            return True
        marks = [mark for mark in marks if mark.startswith(f"{facts['size']} ")]
        if any(" etag " in mark for mark in marks):  # Off its object store, only the size is left.
            return _etag(facts) in (None, *marks)
        return bool(marks) and self._mark_of_file(name) in marks

    def _mark_of_file(self, name: str) -> str:
        with (self.folder / name).open("rb") as stream:
            return _mark_of_stream(name, stream)

    def _load(self, keep: str | None = None) -> None:
        """`keep` names a file whose marks may be known only to this object."""
        marks: Marks = {keep: self._marks[keep]} if keep and keep in self._marks else {}
        self.folder.fs.invalidate_cache()
        self.exists, self._open = False, None
        with suppress(FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            stored = json.loads(self.file.read_bytes())
            # A record that came with somebody else's folder may point nowhere outside it.
            inside = [name for name in stored["files"] if _is_below(name)]
            marks = {name: list(stored["files"][name]) for name in inside} | marks
            self.exists, self._open = True, stored["open"]
        self._marks = marks

    def _save(self) -> None:
        write_atomic(self.file, json.dumps({"open": self._open, "files": self._marks}).encode())
        self.exists = True


def _is_below(name: str) -> bool:
    return not {"", ".."}.intersection(re.split(r"[/\\]", name))


def _etag(facts: Mapping[str, Any]) -> str | None:
    """An object store's listing tells of the content, so that no object need be read."""
    tag = facts.get("ETag") or facts.get("etag")
    return f"{facts['size']} etag {tag}" if tag else None


def _mark_of_bytes(name: str, content: bytes) -> str:
    return _mark_of_stream(name, io.BytesIO(content))


def _mark_of_stream(name: str, stream: IO[bytes]) -> str:
    size, digest = stream.seek(0, os.SEEK_END), hashlib.sha256()
    stream.seek(max(size - _PARQUET_TAIL, 0) if _FIRM_ROWS.search(name) else 0)
    while block := stream.read(1 << 20):
        digest.update(block)
    return f"{size} {digest.hexdigest()[:32]}"

"""From a path, folder or pattern to files, each with its format."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import PurePosixPath
from typing import IO, Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa
from upath import UPath

from distmark.errors import DataError, JobError
from distmark.panel.read.request import Kind, Request, fold
from distmark.panel.shard.layout import INDEX
from distmark.spec.base import suggestion
from distmark.spec.panel import Format
from distmark.storage import is_local, names_in

_SUFFIXES: dict[Format, tuple[str, ...]] = {
    "csv": (".csv", ".tsv", ".tab", ".txt", ".psv", ".dat"),
    "parquet": (".parquet", ".parq", ".pq"),
    "feather": (".feather", ".arrow", ".ipc"),
    "stata": (".dta",),
    "sas": (".sas7bdat",),
    "xport": (".xpt",),
    "spss": (".sav", ".zsav"),
    "excel": (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
}
_FORMATS = {suffix: name for name, suffixes in _SUFFIXES.items() for suffix in suffixes}
_SIGNATURES: dict[bytes, Format] = {
    b"PAR1": "parquet",
    b"ARROW1": "feather",
    b"<stata_dta>": "stata",
    b"$FL2": "spss",
    b"$FL3": "spss",
    b"\xd0\xcf\x11\xe0": "excel",
}
_COMPRESSED = (".gz", ".bz2", ".xz", ".zst", ".zip")
_HIDDEN = (".", "_", "~$")
_WRITTEN_MARKS = (f"/{INDEX}", "/manifest.json")
_WILDCARD = re.compile(r"[*?\[]")
_YEAR = re.compile(r"(?<!\d)(?:18|19|20)\d\d(?!\d)")


class File(NamedTuple):
    path: UPath
    size: int
    below: str
    """Its path from the folder or pattern that led to it; empty if it was named itself."""

    @property
    def compressed(self) -> bool:
        return self.path.suffix.lower() in _COMPRESSED

    def partitions(self) -> dict[str, str | None]:
        """The values that folders such as `year=2001` give, by folded column name."""
        pairs = (part.split("=", 1) for part in self.below.split("/")[:-1] if "=" in part)
        return {
            fold(unquote(key)): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            for key, value in pairs
        }

    def implied(self, request: Request) -> dict[str, str | None]:
        """The requested columns that the path can stand in for: partitions, or a year in it."""
        partitions, years = self.partitions(), set(_YEAR.findall(self.below))
        values = {}
        for name, kind in request.columns:
            if fold(name) in partitions:
                values[name] = partitions[fold(name)]
            elif kind is Kind.YEAR and len(years) == 1:
                values[name] = min(years)
        return values


def resolve(path: str | None, section: str) -> UPath:
    """An absolute path, since workers have their own working folder."""
    if not path:
        raise JobError(f'The job names no data. Set path = "..." under [{section}].')
    try:
        return UPath(path if "://" in path else os.path.abspath(os.path.expanduser(path)))
    except (ValueError, ImportError) as error:
        raise JobError(f"Cannot open {path}: {error}. Check path under [{section}].") from None


def list_files(path: str | None, section: str) -> list[File]:
    """The data files that a path, folder or pattern names, in a fixed order."""
    root = resolve(path, section)
    try:
        files = _files_at(root) if root.exists() else _files_matching(root)
    except (OSError, ImportError) as error:
        raise DataError(f"Cannot open {path}: {error}. Check path under [{section}].") from None
    if files:
        return files
    if root.is_dir():
        raise DataError(f"The folder {path} holds no data file. Check path under [{section}].")
    hint = suggestion(root.name, names_in(root.parent)) if root.parent.is_dir() else ""
    hint = hint if hint.endswith("?") else f"Check path under [{section}]."
    raise DataError(f"There is no file {path}. {hint}")


def format_of(file: File, request: Request) -> Format:
    """The declared format, else the one that the first bytes show, else that of the suffix."""
    if request.spec.format:
        return request.spec.format
    with open_stream(file) as stream:
        start = stream.read(16)
    for signature, name in _SIGNATURES.items():
        if start.startswith(signature):
            return name
    by_suffix = _FORMATS.get(_suffix(file.path.name), "csv")
    if by_suffix == "excel" and not start.startswith(b"PK"):
        return "csv"  # Many databases export text under the name .xls.
    return by_suffix


@contextmanager
def open_stream(file: File) -> Iterator[IO[bytes]]:
    """The file's bytes from the start, decompressed."""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(file.path.open("rb"))
        start = stream.read(6)
        stream.seek(0)
        if start.startswith(b"\x1f\x8b"):
            stream = gzip.open(stream)  # noqa: SIM115
        elif re.match(rb"BZh[1-9]1A", start):
            stream = bz2.open(stream)  # noqa: SIM115
        elif start == b"\xfd7zXZ\x00":
            stream = lzma.open(stream)  # noqa: SIM115
        elif start.startswith(b"\x28\xb5\x2f\xfd"):
            stream = pa.CompressedInputStream(stream, "zstd")
        elif file.path.suffix.lower() == ".zip":
            stream = _only_member(stack.enter_context(zipfile.ZipFile(stream)), file)
        yield stack.enter_context(stream)


@contextmanager
def open_seekable(file: File) -> Iterator[Any]:
    """For the formats that jump about in a file. A compressed one is unpacked into memory."""
    with open_stream(file) if file.compressed else file.path.open("rb") as stream:
        yield io.BytesIO(stream.read()) if file.compressed else stream


def open_arrow(file: File) -> Any:
    """As `open_seekable`, sparing Arrow the detour through Python where it can."""
    direct = is_local(file.path) and not file.compressed
    return pa.OSFile(file.path.path) if direct else open_seekable(file)


def _only_member(archive: zipfile.ZipFile, file: File) -> IO[bytes]:
    names = [n for n in archive.namelist() if not n.endswith("/") and _is_visible(n)]
    if len(names) != 1:
        raise DataError(f"{file.path} holds {len(names)} files. Unpack it, and name the data file.")
    return archive.open(names[0])


def _files_at(root: UPath) -> list[File]:
    if not root.is_dir():
        return [File(root, root.fs.size(root.path) or 0, "")]
    files = _visible(root, root.fs.find(root.path, detail=True))
    files = (
        [f for f in files if _suffix(f.below) in _FORMATS and _suffix(f.below) != ".txt"]
        or [f for f in files if _suffix(f.below) == ".txt"]
        or [f for f in files if not _suffix(f.below)]
    )
    examples = {_FORMATS.get(_suffix(file.below)): file.below for file in files}
    if len(examples) > 1:
        raise DataError(
            f"The folder {root} mixes formats ({', '.join(examples.values())}). "
            f'Choose the files with a pattern, such as "{root.name}/*{_suffix(files[0].below)}".'
        )
    return files


def _files_matching(pattern: UPath) -> list[File]:
    root = pattern
    while not root.exists() and _WILDCARD.search(root.path):
        root = root.parent
    if root == pattern:
        return []
    # Brackets in the folders that do exist are part of their names.
    literal = _WILDCARD.sub(r"[\g<0>]", root.path) + pattern.path[len(root.path) :]
    found = root.fs.glob(literal, detail=True)
    for folder in [name for name, facts in found.items() if facts["type"] == "directory"]:
        inside = _files_at(root / folder[len(root.path) :].lstrip("/"))
        found |= {file.path.path: {"type": "file", "size": file.size} for file in inside}
    return _visible(root, found)


def _visible(root: UPath, found: dict[str, dict[str, Any]]) -> list[File]:
    """Without hidden files, and without what distmark itself wrote below `root`."""
    written = tuple(
        name.rpartition("/")[0] + "/" for name in found if name.endswith(_WRITTEN_MARKS)
    )
    written = tuple(folder for folder in written if len(folder) > len(root.path) + 1)
    files = []
    for name, facts in sorted(found.items()):
        below = name[len(root.path) :].lstrip("/")
        if facts["type"] != "directory" and _is_visible(below) and not name.startswith(written):
            files.append(File(root / below, facts["size"] or 0, below))
    return files


def _is_visible(below: str) -> bool:
    return not any(part.startswith(_HIDDEN) and "=" not in part for part in below.split("/"))


def _suffix(name: str) -> str:
    path = PurePosixPath(name.lower())
    return PurePosixPath(path.stem).suffix if path.suffix in _COMPRESSED else path.suffix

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
from distmark.panel.read.reading import Reading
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
    "r": (".rds", ".rdata", ".rda"),
}
_FORMATS = {suffix: name for name, suffixes in _SUFFIXES.items() for suffix in suffixes}
_SIGNATURES: dict[bytes, Format] = {
    b"PAR1": "parquet",
    b"ARROW1": "feather",
    b"\xff\xff\xff\xff": "feather",  # Arrow's stream.
    b"<stata_dta>": "stata",
    b"RDX2\n": "r",
    b"RDX3\n": "r",
    b"X\n\0\0\0": "r",
    b"HEADER RECORD***": "xport",
    b"PK\x03\x04": "excel",
    b"$FL2": "spss",
    b"$FL3": "spss",
    b"\xd0\xcf\x11\xe0": "excel",
}
_COMPRESSED = (".gz", ".bz2", ".xz", ".zst", ".zip")
_WRITTEN_MARKS = (f"/{INDEX}", "/manifest.json")
_WILDCARD = re.compile(r"[*?\[]")
_YEAR = re.compile(r"(?<!\d)(?:18|19|20)\d\d(?!\d)")


class File(NamedTuple):
    path: UPath
    size: int
    below: str
    """Its path from the folder or pattern that led to it; empty if it was named itself."""
    member: str | None = None
    """Its name in the zip archive that `path` is."""

    @property
    def name(self) -> str:
        return f"{self.path}/{self.member}" if self.member else str(self.path)

    @property
    def suffix(self) -> str:
        """That of the format, not of the compression."""
        return _suffix(self.member or self.path.name)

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


def list_files(path: str | None, section: str, reading: Reading | None = None) -> list[File]:
    """The data files that a path, folder, pattern or archive names, in a fixed order.

    `reading` gets a warning that names the other files there.
    """
    root = resolve(path, section)
    others: list[str] = []
    try:
        files = _files_at(root, others) if root.exists() else _files_matching(root, others)
        files = [member for file in files for member in _unpacked(file, others)]
    except (OSError, ImportError, ValueError) as error:
        raise DataError(f"Cannot open {path}: {error}. Check path under [{section}].") from None
    if others and reading:
        more = f" and {len(others) - 10:,} more" if len(others) > 10 else ""
        reading.warn(
            f"Left out of {path}, since their names are not those of data files: "
            f"{', '.join(others[:10])}{more}. To read one, rename it."
        )
    if files:
        return files
    if root.exists():
        raise DataError(f"{path} holds no data file. Check path under [{section}].")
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
    by_suffix = _FORMATS.get(file.suffix, "csv")
    # Many databases export text under the name .xls.
    return "csv" if by_suffix == "excel" else by_suffix


@contextmanager
def open_stream(file: File) -> Iterator[IO[bytes]]:
    """The file's bytes from the start, decompressed."""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(file.path.open("rb"))
        if file.member:
            stream = stack.enter_context(_open_member(stack, stream, file))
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


def _open_member(stack: ExitStack, stream: IO[bytes], file: File) -> IO[bytes]:
    try:
        return stack.enter_context(zipfile.ZipFile(stream)).open(str(file.member))
    except (RuntimeError, NotImplementedError):
        raise DataError(
            f"{file.name} has a password, or is packed in a way that Python cannot undo. Unpack it."
        ) from None


def _unpacked(file: File, others: list[str]) -> list[File]:
    """The data files in a zip archive, or else the file itself."""
    if file.path.suffix.lower() != ".zip":
        return [file]
    try:
        with file.path.open("rb") as stream, zipfile.ZipFile(stream) as archive:
            sizes = {one.filename: one.file_size for one in archive.infolist() if not one.is_dir()}
    except zipfile.BadZipFile as error:
        raise DataError(f"Cannot read {file.path}: {error}. Check that it is whole.") from None
    if "[Content_Types].xml" in sizes:  # A workbook is itself an archive.
        return [file]
    names = [name for name in sorted(sizes) if not _is_litter(name)]
    if len(names) == 1:
        return [File(file.path, sizes[names[0]], file.below, names[0])]
    members = [File(file.path, sizes[n], f"{file.below}/{n}".lstrip("/"), n) for n in names]
    return _data_among(members, others)


def _files_at(root: UPath, others: list[str]) -> list[File]:
    if not root.is_dir():
        return [File(root, root.fs.size(root.path) or 0, "")]
    return _data_among(_found(root, root.fs.find(root.path, detail=True)), others)


def _data_among(files: list[File], others: list[str]) -> list[File]:
    """Adds the names of the rest to `others`. A file without a suffix may be data."""
    data = [
        file
        for file in files
        if _is_visible(file.below)
        and (file.suffix in {"", *_FORMATS} or file.below.endswith(".zip"))
    ]
    chosen = {file.below for file in data}
    others += [f.below for f in files if f.below not in chosen and f.suffix != ".toml"]
    return data


def _files_matching(pattern: UPath, others: list[str]) -> list[File]:
    root = pattern
    while not root.exists() and _WILDCARD.search(root.path):
        root = root.parent
    if root == pattern:
        return []
    # Brackets in the folders that do exist are part of their names.
    literal = _WILDCARD.sub(r"[\g<0>]", root.path) + pattern.path[len(root.path) :]
    found = root.fs.glob(literal, detail=True)
    for folder in [name for name, facts in found.items() if facts["type"] == "directory"]:
        inside = _files_at(root / folder[len(root.path) :].lstrip("/"), others)
        found |= {file.path.path: {"type": "file", "size": file.size} for file in inside}
    files = _found(root, found)
    others += [file.below for file in files if not _is_visible(file.below)]
    return [file for file in files if _is_visible(file.below)]


def _found(root: UPath, found: dict[str, dict[str, Any]]) -> list[File]:
    """Without litter, and without what distmark itself wrote below `root`."""
    written = tuple(
        name.rpartition("/")[0] + "/" for name in found if name.endswith(_WRITTEN_MARKS)
    )
    written = tuple(folder for folder in written if len(folder) > len(root.path) + 1)
    files = []
    for name, facts in sorted(found.items()):
        below = name[len(root.path) :].lstrip("/")
        if facts["type"] != "directory" and not _is_litter(below) and not name.startswith(written):
            files.append(File(root / below, facts["size"] or 0, below))
    return files


def _is_visible(below: str) -> bool:
    return not any(part.startswith("_") and "=" not in part for part in below.split("/"))


def _is_litter(below: str) -> bool:
    """What operating systems and programs leave beside data, and nobody takes for it."""
    parts = below.split("/")
    hidden = any(part.startswith((".", "~$", "__MACOSX", "_delta_log")) for part in parts)
    return hidden or (parts[-1].startswith("_") and _suffix(below) not in _FORMATS)


def _suffix(name: str) -> str:
    path = PurePosixPath(name.lower())
    return PurePosixPath(path.stem).suffix if path.suffix in _COMPRESSED else path.suffix

"""The shard folder: an index, and Parquet files by industry with a row group for each year."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from upath import UPath

from distmark.errors import DataError
from distmark.storage import Record, is_local, names_in, refuse_export, remove, write_atomic
from distmark.storage.files import files_below

FORMAT_VERSION = 1
INDEX = "_shards.json"
SCRATCH = "_scratch"
FILE_NAME = r"industry-\d{5}-\d+\.parquet"


class ShardFile(NamedTuple):
    name: str
    years: tuple[int, ...]
    """The year of each row group."""


@dataclass(frozen=True)
class Industry:
    name: str
    files: tuple[ShardFile, ...]
    rows: int
    firms: int
    usable: dict[str, dict[int, int]]
    """For each model, the rows it can use in each year that has any."""
    revenue: dict[int, float]
    """For each year, the weighted revenue of all rows."""

    def __hash__(self) -> int:
        return hash((self.name, self.files, self.rows))


@dataclass(frozen=True)
class Shards:
    folder: UPath
    stamp: str
    """Identifies the input files and the settings; see `source_stamp`."""
    fingerprint: str
    """A hash of the prepared rows, whatever their order and format in the input."""
    industries: tuple[Industry, ...]
    ledger: list[dict[str, Any]]
    warnings: list[str]
    settings: dict[str, Any]
    """The parts of the job that shaped the shards."""
    reading: dict[str, Any] = field(default_factory=dict)
    """How the files were read; see `account`. Earlier releases kept none."""
    groups: dict[str, dict[str, str]] = field(default_factory=dict)
    """For each column among the pooling levels, the label of each industry that has one."""


def is_shard_folder(folder: UPath) -> bool:
    return (folder / INDEX).is_file()


def open_shards(folder: UPath | str | os.PathLike[str]) -> Shards:
    """Read the index of a shard folder."""
    folder = UPath(folder)
    index = _read_index(folder)
    if not index.get("complete"):
        raise DataError(f"The shards in {folder} were left unfinished. Write them again.")
    try:
        return Shards(
            folder=folder,
            industries=tuple(_industry(entry) for entry in index["industries"]),
            **{k: index[k] for k in ("stamp", "fingerprint", "ledger", "warnings", "settings")},
            **{k: index.get(k, {}) for k in ("reading", "groups")},
        )
    except (KeyError, TypeError, ValueError):
        raise DataError(f"{folder / INDEX} is damaged. Write the shards again.") from None


def read_industry(
    folder: UPath,
    industry: Industry,
    first: int | None = None,
    last: int | None = None,
    columns: Sequence[str] | None = None,
) -> pd.DataFrame:
    """An industry's rows from year `first` to `last`, both included, sorted by year and key."""
    names = None if columns is None else list(dict.fromkeys(columns))
    tables = []
    for file in industry.files:
        groups = [
            group
            for group, year in enumerate(file.years)
            if (first is None or year >= first) and (last is None or year <= last)
        ]
        if groups:
            tables.append(_read_groups(folder / file.name, groups, names))
    if not tables:
        tables.append(_read_groups(folder / industry.files[0].name, [], names))
    return pa.concat_tables(tables).to_pandas(use_threads=False, split_blocks=True)


def write_file(path: UPath, years: Sequence[pa.Table]) -> None:
    """Write one shard file, a row group from each table."""
    schema, sink = years[0].schema, pa.BufferOutputStream()
    repetitive = ["_year", "_first_year", "_last_year", "_weight"]
    repetitive += [column.name for column in schema if pa.types.is_large_string(column.type)]
    # Measured quantities hardly compress, and trying would double the time to write and read.
    with pq.ParquetWriter(
        sink, schema, compression="none", use_dictionary=repetitive, write_statistics=["_year"]
    ) as writer:
        for table in years:
            writer.write_table(table, row_group_size=len(table))
    write_atomic(path, memoryview(sink.getvalue()))


@contextmanager
def writing(folder: UPath, force: bool = False) -> Iterator[None]:
    """Take a folder that is absent, empty or holds shards. A failure leaves nothing new behind."""
    refuse_export(folder)
    if is_shard_folder(folder):
        index, record = _read_index(folder), Record(folder, "shards")
        names = list(_shard_files(folder))
        if not record.exists and index.get("complete"):
            listed = [name for entry in index["industries"] for name, _ in entry["files"]]
            record.trust(listed, folder / INDEX)
        elif not index.get("complete"):
            record.trust(names)
        record.check(names, force, "Name another folder")
        yield
        return
    existed = folder.exists()
    if existed and (not folder.is_dir() or names_in(folder)):
        raise DataError(
            f"{folder} exists and is not a folder of shards, so it is left alone. "
            "Name a new or empty folder."
        )
    _write_index(folder, {"complete": False})  # So that a killed run's folder is known as ours.
    try:
        yield
    except BaseException:
        with suppress(OSError):
            for name in (*_shard_files(folder), Record(folder, "shards").file.name, INDEX):
                remove(folder / name)
            if not existed and is_local(folder):
                os.rmdir(folder.path)
        raise


@contextmanager
def replacing_shards(folder: UPath) -> Iterator[None]:
    """Remove a folder's shards, and nothing else. Those that the block writes are recorded."""
    _write_index(folder, {"complete": False})
    with Record(folder, "shards").rewriting(FILE_NAME, lambda: _shard_files(folder)):
        for name in _shard_files(folder):
            remove(folder / name)
        yield


def _shard_files(folder: UPath) -> dict[str, dict[str, Any]]:
    return {n: facts for n, facts in files_below(folder).items() if re.fullmatch(FILE_NAME, n)}


def save_index(shards: Shards) -> None:
    content = {name: value for name, value in vars(shards).items() if name != "folder"}
    content["industries"] = [asdict(industry) for industry in shards.industries]
    _write_index(shards.folder, {"complete": True, **content})


def _write_index(folder: UPath, content: dict[str, Any]) -> None:
    write_atomic(folder / INDEX, json.dumps({"format_version": FORMAT_VERSION, **content}).encode())


def _read_index(folder: UPath) -> dict[str, Any]:
    try:
        index = json.loads((folder / INDEX).read_bytes())
        newer = index["format_version"] > FORMAT_VERSION
    except (FileNotFoundError, NotADirectoryError):
        raise DataError(f"{folder} holds no shards. Write them with `distmark shard`.") from None
    except (KeyError, TypeError, ValueError):
        raise DataError(
            f"{folder / INDEX} is damaged. Delete the folder and write the shards again."
        ) from None
    if newer:
        raise DataError(
            f"The shards in {folder} have format version {index['format_version']}, and this "
            f"release reads up to {FORMAT_VERSION}. Upgrade distmark, or shard into a new folder."
        )
    return index


def _industry(entry: dict[str, Any]) -> Industry:
    def by_year(values: dict[str, Any]) -> dict[int, Any]:
        return {int(year): value for year, value in values.items()}

    return Industry(
        name=entry["name"],
        files=tuple(ShardFile(name, tuple(years)) for name, years in entry["files"]),
        rows=entry["rows"],
        firms=entry["firms"],
        usable={model: by_year(rows) for model, rows in entry["usable"].items()},
        revenue=by_year(entry["revenue"]),
    )


def _read_groups(path: UPath, groups: list[int], columns: list[str] | None) -> pa.Table:
    try:
        with pa.OSFile(path.path) if is_local(path) else path.open("rb") as file:
            return pq.ParquetFile(file).read_row_groups(groups, columns, use_threads=False)
    except (FileNotFoundError, pa.ArrowInvalid) as error:
        raise DataError(
            f"The shard {path} is missing or damaged ({error}). "
            "Delete its folder and write the shards again."
        ) from None

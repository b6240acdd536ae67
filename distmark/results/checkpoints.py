"""Finished batches on disk, each as <cell>/<first draw>-<last draw>.npz under a model's key.

A key is a hash of everything that the numbers depend on. Since it is part of the path, a batch of
other data or of another model cannot be read by mistake, whoever wrote it and when.

- checkpoints/<key>/ holds the estimates and sums that the tables are made of.
- checkpoints/fits/<key>/ holds each cell's own estimates with their parameters. Its key leaves out
  pooling and all else that acts after estimation, so jobs that differ only there share it.
"""

import io
import json
import re
import zipfile
from collections.abc import Collection, Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from upath import UPath

from distmark.errors import DistmarkError
from distmark.results.batch import ARRAYS, Batch, CellKey, CellRecord, Packed, joined
from distmark.results.folder import CHECKPOINTS, FORMAT_VERSION, cell_name
from distmark.storage import names_in, remove, write_atomic

FITS = "fits"
_KEYS = "keys.json"
_FILE_NAME = re.compile(r"(\d+)-(\d+)\.npz")
_KEY_NAME = re.compile(r"[0-9a-f]{20}")


def adopt_keys(out: UPath, keys: Mapping[str, str]) -> None:
    """Make `keys` (model name to key) the folder's own, and remove the batches of all others."""
    write_atomic(out / CHECKPOINTS / _KEYS, json.dumps(dict(keys)).encode())
    _keep_only(out / CHECKPOINTS, keys.values())


def keep_fits(out: UPath, keys: Collection[str]) -> None:
    """Remove the fits of all keys but these, which start with `FITS`."""
    _keep_only(out / CHECKPOINTS / FITS, [key.rpartition("/")[2] for key in keys])


def _keep_only(folder: UPath, keys: Collection[str]) -> None:
    for name in set(filter(_KEY_NAME.fullmatch, names_in(folder))).difference(keys):
        remove(folder / name)


def cell_folder(out: UPath, key: str, cell: CellKey) -> UPath:
    return out / CHECKPOINTS / key / cell_name(cell)


def save_batch(folder: UPath, batch: Batch) -> None:
    header = {
        "format_version": FORMAT_VERSION,
        "terms": batch.terms,
        "sum_names": batch.sum_names,
        "device": batch.device,
        "seconds": batch.seconds,
        "record": batch.record and _record_fields(batch.record),
    }
    arrays = {name: array for name in ARRAYS if (array := getattr(batch, name)) is not None}
    if batch.parameters:
        header["parameters"] = [batch.parameters.layout, len(batch.parameters.arrays)]
        arrays |= {f"parameter{n}": array for n, array in enumerate(batch.parameters.arrays)}
    content = io.BytesIO()
    np.savez(content, header=np.array(json.dumps(header).encode()), **arrays)
    write_atomic(folder / f"{batch.draws[0]:06}-{batch.draws[-1]:06}.npz", content.getbuffer())


def _record_fields(record: CellRecord) -> dict[str, Any]:
    return {name: value for name, value in asdict(record).items() if value is not None}


def saved_draws(folder: UPath, cell: CellKey) -> set[int]:
    """The draws of a cell that need not be computed again. Damaged files are removed."""
    draws: set[int] = set()
    for name in names_in(folder):
        if _FILE_NAME.fullmatch(name) and (batch := _read_batch(folder / name, cell)):
            draws.update(batch.draws.tolist())
        elif _FILE_NAME.search(name):  # Also what a killed process had begun to write.
            remove(folder / name)
    return draws


def load_cell(out: UPath, cell: CellKey, draws: int) -> Batch:
    """A cell's draws 0 to `draws`, joined into one batch with the cell's record."""
    key = json.loads((out / CHECKPOINTS / _KEYS).read_bytes())[cell.model]
    return load_draws(cell_folder(out, key, cell), cell, draws)


def load_draws(folder: UPath, cell: CellKey, draws: int) -> Batch:
    batches = list(_batches(folder, cell, range(draws + 1), parameters=False))
    whole = joined(batches) if batches else None
    if whole is None or not np.array_equal(whole.draws[: draws + 1], np.arange(draws + 1)):
        raise DistmarkError(f"Draws are missing from {folder}. Run the job again to compute them.")
    arrays = ((name, getattr(whole, name)) for name in ARRAYS)
    return replace(whole, **{name: a[: draws + 1] for name, a in arrays if a is not None})


def load_fits(folder: UPath, cell: CellKey, draws: range) -> list[Batch]:
    """The saved batches that hold any of these draws, with their parameters."""
    return list(_batches(folder, cell, range(max(draws.start, 1), draws.stop), parameters=True))


def _batches(folder: UPath, cell: CellKey, draws: range, *, parameters: bool) -> Iterator[Batch]:
    for name in names_in(folder) if draws else ():
        span = _FILE_NAME.fullmatch(name)
        wanted = span and int(span[1]) < draws.stop and int(span[2]) >= draws.start
        if wanted and (batch := _read_batch(folder / name, cell, parameters=parameters)):
            yield batch


def _read_batch(file: UPath, cell: CellKey, *, parameters: bool = False) -> Batch | None:
    """None where the file is damaged, as a power cut can leave it, or of another format."""
    try:
        with np.load(io.BytesIO(file.read_bytes())) as stored:
            header = json.loads(stored["header"].item())
            fields = {name: stored[name] for name in ARRAYS if name in stored}
            if parameters and "parameters" in header:
                layout, count = header["parameters"]
                fields["parameters"] = Packed(
                    layout, [stored[f"parameter{n}"] for n in range(count)]
                )
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError):
        return None
    if header["format_version"] != FORMAT_VERSION:
        return None
    return Batch(
        cell=cell,
        terms=tuple(header["terms"]),
        sum_names=tuple(header["sum_names"]),
        device=header["device"],
        seconds=header["seconds"],
        record=header["record"] and CellRecord(**header["record"]),
        **fields,
    )

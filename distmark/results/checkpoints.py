"""Finished batches on disk: checkpoints/<model's key>/<cell>/<first draw>-<last draw>.npz.

A model's key is a hash of everything that its numbers depend on. Since it is part of the path,
a batch of other data or of another model cannot be read by mistake, whoever wrote it and when.
"""

import io
import json
import re
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from upath import UPath

from distmark.errors import DistmarkError
from distmark.results.batch import Batch, CellKey, CellRecord
from distmark.results.folder import CHECKPOINTS, FORMAT_VERSION, cell_name
from distmark.storage import names_in, remove, write_atomic

_KEYS = "keys.json"
_FILE_NAME = re.compile(r"(\d+)-(\d+)\.npz")
_ARRAYS = ("draws", "ok", "estimates", "sums")


def adopt_keys(out: UPath, keys: Mapping[str, str]) -> None:
    """Make `keys` (model name to key) the folder's own, and remove the batches of all others."""
    write_atomic(out / CHECKPOINTS / _KEYS, json.dumps(dict(keys)).encode())
    for name in set(names_in(out / CHECKPOINTS)) - {_KEYS, *keys.values()}:
        remove(out / CHECKPOINTS / name)


def cell_folder(out: UPath, key: str, cell: CellKey) -> UPath:
    return out / CHECKPOINTS / key / cell_name(cell)


def save_batch(folder: UPath, batch: Batch) -> None:
    header = {
        "format_version": FORMAT_VERSION,
        "terms": batch.terms,
        "sum_names": batch.sum_names,
        "device": batch.device,
        "seconds": batch.seconds,
        "record": batch.record and asdict(batch.record),
    }
    content = io.BytesIO()
    arrays = {name: getattr(batch, name) for name in _ARRAYS}
    np.savez(content, header=np.array(json.dumps(header).encode()), **arrays)
    write_atomic(folder / f"{batch.draws[0]:06}-{batch.draws[-1]:06}.npz", content.getbuffer())


def saved_draws(folder: UPath, cell: CellKey) -> set[int]:
    """The draws of a cell that need not be computed again. Damaged files are removed."""
    draws: set[int] = set()
    for name in names_in(folder):
        batch = _read_batch(folder / name, cell) if _FILE_NAME.fullmatch(name) else None
        if batch is None:
            remove(folder / name)
        else:
            draws.update(batch.draws.tolist())
    return draws


def load_cell(out: UPath, cell: CellKey, draws: int) -> Batch:
    """A cell's draws 0 to `draws`, joined into one batch with the cell's record."""
    key = json.loads((out / CHECKPOINTS / _KEYS).read_bytes())[cell.model]
    folder = cell_folder(out, key, cell)
    batches = [
        batch
        for name in names_in(folder)
        if (span := _FILE_NAME.fullmatch(name)) and int(span[1]) <= draws
        if (batch := _read_batch(folder / name, cell))
    ]
    # Batches overlap where two runs cut the draws differently. Either copy of a draw will do.
    numbers = np.concatenate([np.empty(0, int), *(batch.draws for batch in batches)])
    found, position = np.unique(numbers, return_index=True)
    position = position[found <= draws]
    if len(position) != draws + 1:
        raise DistmarkError(f"Draws are missing from {folder}. Run the job again to compute them.")
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(batch, name) for batch in batches])[position]
        for name in _ARRAYS
    }
    return replace(
        batches[0],
        device="+".join(sorted({batch.device for batch in batches})),
        seconds=sum(batch.seconds for batch in batches),
        **arrays,
    )


def _read_batch(file: UPath, cell: CellKey) -> Batch | None:
    """None where the file is damaged, as a power cut can leave it, or of another format."""
    try:
        with np.load(io.BytesIO(file.read_bytes())) as stored:
            header = json.loads(stored["header"].item())
            arrays = {name: stored[name] for name in _ARRAYS}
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
        **arrays,
    )

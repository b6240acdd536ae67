"""`distmark init`: a commented job for a data file, guessed from its names and its values."""

import os
from pathlib import Path
from typing import Any

from distmark.api.starter.amounts import Amounts
from distmark.api.starter.draft import Draft
from distmark.api.starter.keys import find_keys
from distmark.api.starter.model import choose_model
from distmark.api.starter.rows import choose_rows
from distmark.api.starter.sample import Sample
from distmark.errors import JobError
from distmark.storage import refuse_export

DRAWS = 250


def draft_job(data: str, folder: Path, reading: dict[str, Any]) -> Draft:
    """`folder` is where the job will lie, and `reading` holds `[panel]`'s keys on how to read."""
    draft = Draft()
    draft.put("panel", "path", _seen_from(folder, data), "")
    for key, value in reading.items():
        draft.put("panel", key, value, "")
    sample = Sample(data, reading, draft)
    keys = find_keys(sample, draft)
    choose_rows(sample, keys, draft)
    choose_model(Amounts(sample, keys, draft), draft)
    if "revenue" not in draft.sections["panel"]:
        draft.sections.pop("pooling", None)
    draft.put("bootstrap", "draws", DRAWS, "Resampling firms gives every figure an interval.")
    if not sample.complete:
        draft.notes.append(f"These guesses rest on the file's first {len(sample.frame):,} rows.")
    return draft


def write_job(data: str, out: Path, reading: dict[str, Any]) -> Draft:
    """Write the job to `out`, which must not exist."""
    taken = JobError(f"{out} exists already, and init replaces no file. Name another with --out.")
    if os.path.lexists(out):
        raise taken
    refuse_export(out)
    draft = draft_job(data, out.parent, reading)
    out.parent.mkdir(parents=True, exist_ok=True)
    try:
        with out.open("x", encoding="utf-8") as file:
            file.write(draft.toml())
    except FileExistsError:
        raise taken from None
    return draft


def _seen_from(folder: Path, data: str) -> str:
    """A job's paths are relative to its folder. One that lies elsewhere is written in full."""
    if "://" in data:
        return data
    path, folder = Path(data).expanduser().resolve(), folder.resolve()
    return (path.relative_to(folder) if path.is_relative_to(folder) else path).as_posix()

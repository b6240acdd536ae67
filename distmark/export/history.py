"""The confidential record of an export: which firms stand behind each cell that it published.

It is a zip file with a member for each year, and `about.json`. Its name starts with the `id` in the
public folder's index, which is a hash of the public tables and so tells nothing more.
"""

import hashlib
import io
import json
import shutil
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from upath import UPath

from distmark.errors import JobError
from distmark.export.folder import way
from distmark.export.protect import Released
from distmark.panel.periods import period_name
from distmark.storage import leftovers, replacing, scratch_folder

SUFFIX = ".zip"
FORMAT_VERSION = 1

_ABOUT = "about.json"

Families = Mapping[str, Released]


class ExportRecord:
    """An earlier export's, read one year at a time."""

    def __init__(self, file: Path) -> None:
        self.file = file
        try:
            self.about: dict[str, Any] = json.loads(self._read(_ABOUT) or b"")
            version = self.about["format_version"]
        except (ValueError, KeyError, TypeError):
            raise self._damaged() from None
        if version != FORMAT_VERSION:
            raise JobError(f"{file} is the record of a newer distmark's export. Upgrade distmark.")

    @property
    def earlier(self) -> list[Path]:
        """The records that its export named."""
        return [(self.file.parent / way).resolve() for way in self.about["earlier"]]

    @property
    def years(self) -> set[str]:
        """By name."""
        return set(self.about["years"])

    def firms(self, year: str) -> pd.Series:
        """Each firm's weighted revenue, by key."""
        arrays = self._arrays(year)
        return pd.Series(arrays["amounts"][0], arrays["keys"])

    def families(self, year: int) -> Families:
        arrays, found = self._arrays(period_name(year)), {}
        for number, name in enumerate(arrays["families"].tolist() if arrays else ()):
            atom, members, ends, models, published = (
                arrays[f"{kind}{number}"] for kind in ("atom", "members", "ends", "models", "shown")
            )
            keys, owners, amounts = (
                arrays[k][..., atom >= 0] for k in ("keys", "owners", "amounts")
            )
            cells = np.split(members, ends[:-1])
            found[name] = Released(keys, owners, amounts, atom[atom >= 0], cells, models, published)
        return found

    def _arrays(self, year: str) -> dict[str, np.ndarray]:
        if (content := self._read(f"{year}.npz")) is None:
            return {}
        with np.load(io.BytesIO(content)) as stored:
            return dict(stored)

    def _read(self, name: str) -> bytes | None:
        try:
            with zipfile.ZipFile(self.file) as archive:
                return archive.read(name) if name in archive.namelist() else None
        except (OSError, zipfile.BadZipFile):
            raise self._damaged() from None

    def _damaged(self) -> JobError:
        return JobError(
            f"{self.file} is missing, damaged or no record of an export. Restore it, or repeat "
            "that export from its run and policy, which writes the record again."
        )


class History:
    """Hands out what the `earlier` exports did in each year, and writes this one's into `file`."""

    def __init__(self, earlier: Sequence[ExportRecord] = (), file: Path | None = None) -> None:
        self.earlier, self.file = earlier, file
        self.overlapping: set[Path] = set()
        """The earlier records that have a firm and year in common with this export."""
        self._digest, self._years = hashlib.sha256(), list[str]()

    @classmethod
    @contextmanager
    def drafted(cls, earlier: Sequence[ExportRecord] = ()) -> Iterator[Self]:
        """One whose record is lost with the block, unless `keep` is called."""
        with scratch_folder() as scratch:
            yield cls(earlier, scratch / f"record{SUFFIX}")

    def keep(self, place: Path) -> None:
        """`place` is from `close`. A record that is there already stays, if it says as much."""
        assert self.file is not None
        with suppress(JobError):
            if set(ExportRecord(place).earlier) >= {old.file for old in self.earlier} - {place}:
                return
        leftovers.sweep(str(place.parent))
        with replacing(UPath(place)) as stream, open(self.file, "rb") as draft:
            shutil.copyfileobj(draft, stream)

    def before(self, year: int) -> list[Families]:
        return [record.families(year) for record in self.earlier]

    def add(self, year: int, families: Families, before: Sequence[Families]) -> None:
        if not families:
            return
        keys = np.unique(np.concatenate([family.keys for family in families.values()]))
        for record, theirs in zip(self.earlier, before, strict=True):
            if any(np.isin(family.keys, keys).any() for family in theirs.values()):
                self.overlapping.add(record.file)
        arrays: dict[str, Any] = {"keys": keys, "families": np.array(list(families))}
        arrays |= {"owners": np.zeros_like(keys), "amounts": np.zeros((2, len(keys)), np.float32)}
        for number, family in enumerate(families.values()):
            rows, atom = np.searchsorted(keys, family.keys), np.full(len(keys), -1, np.int32)
            atom[rows], arrays["owners"][rows] = family.atom, family.owners
            known = arrays["amounts"][:, rows]
            arrays["amounts"][:, rows] = np.where(known > 0, known, family.amounts)
            arrays |= {
                f"atom{number}": atom,
                f"members{number}": np.concatenate(family.cells).astype(np.int32),
                f"ends{number}": np.cumsum([len(cell) for cell in family.cells]),
                f"models{number}": family.models,
                f"shown{number}": family.published,
            }
            self._sign(year, family)
        self._years.append(period_name(year))
        if self.file:
            content = io.BytesIO()
            np.savez(content, **arrays)
            self._write(f"{period_name(year)}.npz", content.getvalue())

    def close(self, identity: str, folder: Path, about: Mapping[str, Any]) -> Path:
        """Finish the file, and return its place in `folder`, which the same export always gets."""
        ways = sorted(way(folder, record.file) for record in self.earlier)
        facts = {"format_version": FORMAT_VERSION, "earlier": ways, "years": self._years, **about}
        self._write(_ABOUT, json.dumps(facts).encode())
        return folder / f"{identity}-{self._digest.hexdigest()[:8]}{SUFFIX}"

    def _sign(self, year: int, family: Released) -> None:
        """Keys are hashes, so their sum identifies a set of firms."""
        sums = np.zeros(family.atom.max() + 1, np.uint64)
        np.add.at(sums, family.atom, family.keys)
        shown = (cell for cell, yes in zip(family.cells, family.published, strict=True) if yes)
        self._digest.update(repr((year, sorted(int(sums[cell].sum()) for cell in shown))).encode())

    def _write(self, name: str, content: bytes) -> None:
        assert self.file is not None
        with zipfile.ZipFile(self.file, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr(name, content)


def identity(tables: Mapping[str, pd.DataFrame]) -> str:
    digest = hashlib.sha256()
    for name, table in tables.items():
        digest.update(name.encode())
        digest.update(pd.util.hash_pandas_object(table, index=False).to_numpy().tobytes())
    return digest.hexdigest()[:16]

"""From what the user names as released to the records of those exports."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from upath import UPath

from distmark.errors import DistmarkError, JobError
from distmark.export import history
from distmark.export.decisions import cleared, make_decisions
from distmark.export.folder import RECORDS, PathLike, local_path, read_index
from distmark.export.history import ExportRecord, History
from distmark.export.policy import choose_policy
from distmark.export.population import open_source
from distmark.export.review import head_of, is_unsigned
from distmark.pipeline.sweep import SPECIFICATIONS
from distmark.results.folder import find_manifest
from distmark.results.load import ResultFolder
from distmark.storage import is_local

_REBUILT = "rebuilt"


class Shelf:
    """The folders in which the records of a run's exports lie, and those of its neighbours."""

    def __init__(self, run: UPath, review: Path) -> None:
        self._homes = [local_path(run), review.parent] if is_local(run) else [review.parent]
        writable = (home for home in self._homes if os.access(home, os.W_OK))
        self.folder = next(writable, review.parent) / RECORDS
        """Where this export's record goes."""

    def find(self, named: Sequence[PathLike]) -> list[ExportRecord]:
        """The records of these exports, and of all that they named in their turn."""
        waiting = [file for path in named for file in self._files(local_path(path))]
        found: dict[Path, ExportRecord] = {}
        while waiting:
            if (file := waiting.pop(0)) not in found:
                found[file] = ExportRecord(file)
                waiting += found[file].earlier
        return list(found.values())

    def others(self, own: Path, record: ExportRecord, decisions: pd.DataFrame) -> list[str]:
        """The different exports of these firms, from this run or one beside it."""
        found, same = [], (own.name, f"{_REBUILT}-{own.name.rpartition('-')[2]}")
        for file in self._records("*", self._homes):
            if file.name not in same and (other := _readable(file)):
                at_home = file.parent.parent == self._homes[0]
                if at_home or _same_firms(record, other):
                    found.append(other.about["public"])
        for review in sorted(filter(is_unsigned, self._homes[0].glob("review-*.csv"))):
            if not _describes(review, decisions):
                found.append(f"the one of {review.name}")
        return list(dict.fromkeys(found))

    def _files(self, path: Path) -> list[Path]:
        if index := read_index(path):
            homes = [*self._homes, path.parent]
            if "id" in index:
                files = self._records(f"{index['id']}-*", homes)
            else:
                files = self._rebuilt(self._homes[0] / f"review-{path.name}.csv")
        elif path.is_dir() and find_manifest(UPath(path)):
            files = sorted((path / RECORDS).glob(f"*{history.SUFFIX}"))
            files += [
                file for review in path.glob("review-*.csv") for file in self._rebuilt(review)
            ]
        elif path.suffix == history.SUFFIX:
            files = [path]
        elif record := head_of(path).get(("export", "record")):
            files = [(path.parent / record).resolve()]
        else:
            files = self._rebuilt(path)
        if not files:
            raise JobError(
                f"No record of an export was found for {path}. With --earlier, name the export's "
                "public folder, its reviewer's file, or the result folder that it was made from."
            )
        return files

    def _records(self, name: str, homes: Sequence[Path]) -> list[Path]:
        pattern = f"{RECORDS}/{name}{history.SUFFIX}"

        def search() -> Iterator[Path]:
            for home in homes:
                yield from home.glob(pattern)
                yield from home.glob(f"*/{pattern}")
            yield from homes[0].parent.glob(f"*/{pattern}")
            yield from homes[0].glob(f"{SPECIFICATIONS}/*/{pattern}")
            if homes[0].parent.name == SPECIFICATIONS:
                yield from homes[0].parents[1].glob(pattern)

        return sorted({file.resolve() for file in search()})

    def _rebuilt(self, review: Path) -> list[Path]:
        """The first release kept no record, but its run and policy give the same cells again."""
        if not is_unsigned(review):
            return []
        run = review.parent if find_manifest(UPath(review.parent)) else self._homes[0]
        results = ResultFolder(run)
        keys = {key: value for (part, key), value in head_of(review).items() if part == "policy"}
        with History.drafted() as past:
            decisions = make_decisions(
                results,
                open_source(results),
                choose_policy(results.job, keys),
                lambda *_: None,
                past,
            )
            if not _describes(review, decisions):
                raise JobError(
                    f"{review} does not describe the results now in {run}, so what its export "
                    "published is unknown. Run the earlier job into a new folder and export it "
                    "under the earlier policy; then name that export."
                )
            file = past.close(_REBUILT, self.folder, {"public": f"the one of {review.name}"})
            past.keep(file)
        return [file]


def _describes(review: Path, decisions: pd.DataFrame) -> bool:
    """Whether it lists as published cells of the same sizes as `decisions` do."""
    try:
        listed = pd.read_csv(review, usecols=["year", "part", "decision", "firms"])
        return _tally(listed) == _tally(decisions)
    except ValueError:
        return False


def _tally(decisions: pd.DataFrame) -> list[tuple[str, int, int]]:
    parts = ("all", "group", "decile", "survival", "link")
    rows = pd.concat([cleared(decisions, part) for part in parts])
    return sorted(
        (part, int(year), int(n)) for part, year, n in rows[["part", "year", "firms"]].values
    )


def _readable(file: Path) -> ExportRecord | None:
    try:
        return ExportRecord(file)
    except DistmarkError:
        return None


def _same_firms(one: ExportRecord, other: ExportRecord) -> bool:
    """Ids alone could be row numbers, so the firms' revenues must agree too."""
    for year in sorted(one.years & other.years)[-1:]:
        ours, theirs = one.firms(year).align(other.firms(year), join="inner")
        return bool(len(ours)) and np.isclose(ours, theirs, rtol=1e-5).mean() > 0.5
    return False

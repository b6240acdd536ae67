"""An export from start to end: decide, select, round, write."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from upath import UPath

from distmark.errors import JobError
from distmark.export import folder
from distmark.export.decisions import make_decisions
from distmark.export.earlier import Shelf
from distmark.export.folder import PathLike
from distmark.export.formats import WRITERS
from distmark.export.history import ExportRecord, History, identity
from distmark.export.policy import PolicyLike, choose_policy
from distmark.export.population import open_source
from distmark.export.protect import KNOWN
from distmark.export.review import MARK, review_place, review_text
from distmark.export.sweeps import UNCHECKED
from distmark.export.tables import public_tables
from distmark.panel.periods import shown
from distmark.report.findings import Findings
from distmark.report.verdict.doubts import publishable
from distmark.results.load import ResultFolder
from distmark.spec.base import suggestion
from distmark.spec.disclosure import DisclosureSpec
from distmark.spec.job import Job
from distmark.version import VERSION

_MODEL_KEYS = {
    *("method", "output", "flexible", "fixed", "spending", "proxy", "controls", "instruments"),
    *("overidentify", "form", "degree", "markov_degree", "year_effects", "firm_effects"),
    *("returns_to_scale", "correct_shock", "year_slopes", "time_shifts", "output_is"),
}
"""What is published of a model: names of columns, and switches."""


class ExportWarning(UserWarning):
    """The export was written, but something about it needs a look before its release."""


@dataclass(frozen=True)
class Exported:
    folder: Path
    review: Path
    rows: dict[str, tuple[int, int]]
    """For each public table, the rows published and the rows in the run."""
    cells: dict[str, int]
    """The industry-years and economy-wide years that met each decision."""
    record: Path | None = None
    """Confidential: the firms behind each cell, for later exports to take into account."""
    warnings: tuple[str, ...] = ()

    def __str__(self) -> str:
        count = {name: self.cells.get(name, 0) for name in ("published", "primary", "secondary")}
        lines = [
            f"Of {sum(count.values()):,} cells (a model and year, in an industry or the economy), "
            f"{count['published']:,} are published, {count['primary']:,} break a rule, and "
            f"{count['secondary']:,} more are withheld to protect others.",
            *(
                f"  {name:<18}{published:>10,} of {whole:,} rows"
                for name, (published, whole) in self.rows.items()
                if whole
            ),
            f"Public folder: {self.folder}",
            f"For the reviewer, confidential: {self.review}",
            "These checks do not replace your office's review.",
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
        return "\n".join(lines)


@dataclass(frozen=True)
class _Published:
    """All that the public report gets to see."""

    manifest: Mapping[str, Any]
    tables: Mapping[str, pd.DataFrame]

    def table(self, name: str) -> pd.DataFrame:
        return self.tables[name]


def export(
    results: ResultFolder,
    out: PathLike,
    *,
    policy: PolicyLike = None,
    formats: str | Sequence[str] = tuple(WRITERS),
    review: PathLike | None = None,
    earlier: PathLike | Sequence[PathLike] = (),
    force: bool = False,
    progress: Callable[[str, int, int], None] = lambda *_: None,
) -> Exported:
    """Write the publishable tables and their report to `out`, and the reasons to `review`.

    `policy` is a TOML file with a `[disclosure]` section, or a dict of its keys. They replace the
    run's own. `review` is by default a file in the result folder. `earlier` names the exports
    that were released, whose cells count as known. `force` gives up files that were edited since an
    export to the same place.
    """
    from distmark.report.document import write_report

    chosen, writers = choose_policy(results.job, policy), _writers(formats)
    public = folder.local_path(out)
    review_file = review_place(results.path, public, review)
    folder.check_public(public, results.path, force)
    private = folder.check_private(review_file, MARK, public, force, public / folder.INDEX)
    shelf = Shelf(results.path, review_file)
    if shelf.folder.is_relative_to(public):
        raise JobError(f"{public} is needed for the confidential records. Name another folder.")
    named = shelf.find([earlier] if isinstance(earlier, str | os.PathLike | UPath) else earlier)

    with History.drafted(named) as past:
        decisions = make_decisions(results, open_source(results), chosen, progress, past)
        tables, before = public_tables(results, decisions, chosen)
        facts = {"id": identity(tables), **_facts(results.job, chosen)}
        facts["doubts"] = publishable(Findings(results))
        record = past.close(facts["id"], shelf.folder, {"public": str(public)})
        cautions = _cautions(decisions, past, shelf, record)
        with private.replacing(review_file.name) as stream, folder.replacing_folder(public) as new:
            stream.write(review_text(decisions, chosen, review_file, public, record).encode())
            stream.flush()  # A full disk must show before the folder is published.
            for done, write in enumerate(writers):
                progress("write", done, len(writers) + 1)
                write(new, {name: shown(table) for name, table in tables.items()})
            write_report(_Published(facts, tables), UPath(new), facts["notice"])
            folder.write_index(new, facts)
            folder.check_public(public, results.path, force)  # It may have changed meanwhile.
            past.keep(record)
    for caution in cautions:
        warnings.warn(caution, ExportWarning, stacklevel=2)
    rows = {name: (len(table), before[name]) for name, table in tables.items()}
    cells = decisions.loc[decisions["part"] == "all", "decision"].value_counts().to_dict()
    return Exported(public, review_file, rows, cells, record, cautions)


def _cautions(
    decisions: pd.DataFrame, past: History, shelf: Shelf, record: Path
) -> tuple[str, ...]:
    found = []
    assert past.file is not None
    if not past.earlier and (others := shelf.others(record, ExportRecord(past.file), decisions)):
        listed = ", ".join(others[:3]) + (f" and {len(others) - 3} more" if others[3:] else "")
        found.append(
            f"A different export of these firms was made earlier ({listed}), and this one was "
            "checked by itself. Subtracting one from the other can give a firm away. If the "
            "earlier one was released, repeat this export and name it with --earlier."
        )
    for old in past.earlier:
        if old.file not in past.overlapping:
            found.append(
                f"The earlier export {old.about['public']} has no firm and year in common with "
                "this run, so it changed nothing. Firms are matched by their ids."
            )
    if known := int(decisions["reason"].str.endswith(KNOWN).sum()):
        found.append(
            f"The earlier exports alone give away {known:,} of the cells that break this policy. "
            "They are withheld here, and the reviewer's file marks them."
        )
    if unchecked := int((decisions["reason"] == UNCHECKED).sum()):
        found.append(
            f"{unchecked:,} of the sweep's specifications are withheld whole: their folders are "
            "incomplete, or they have other firm ids or periods than the job as written."
        )
    return tuple(found)


def _writers(formats: str | Sequence[str]) -> list[Callable[..., None]]:
    names = dict.fromkeys([formats] if isinstance(formats, str) else formats)
    for name in names or [""]:
        if name not in WRITERS:
            raise JobError(f"There is no export format {name!r}. {suggestion(name, WRITERS)}")
    return [WRITERS[name] for name in names]


def _facts(job: Job, policy: DisclosureSpec) -> dict[str, Any]:
    """No path, filter or warning, and not the thresholds: offices keep those confidential."""
    notice = (
        "Automatic disclosure checks have withheld some figures; they are no office's approval. "
        f"Estimates are rounded to {policy.digits} significant digits, percentiles to as many or "
        f"fewer, and counts to multiples of {policy.count_base}. The share of sales covered is "
        "rounded down to a band, and the shares in flagged, weak and borrowed cells up."
    )
    described = job.model_dump(
        mode="json",
        include={
            "models": {"__all__": _MODEL_KEYS},
            "panel": {"step"},
            "windows": {"width"},
            "pooling": {"levels"},
            "bootstrap": {"draws", "level"},
        },
    )
    return {"notice": notice, "versions": {"distmark": VERSION}, "job": described}

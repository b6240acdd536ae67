"""An export from start to end: decide, select, round, write."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from upath import UPath

from distmark.errors import JobError
from distmark.export import folder
from distmark.export.decisions import make_decisions
from distmark.export.folder import PathLike
from distmark.export.formats import WRITERS
from distmark.export.policy import PolicyLike, choose_policy
from distmark.export.population import open_source
from distmark.export.review import MARK, review_place, review_text
from distmark.export.tables import public_tables
from distmark.panel.periods import shown
from distmark.results.load import ResultFolder
from distmark.spec.base import suggestion
from distmark.spec.disclosure import DisclosureSpec
from distmark.spec.job import Job
from distmark.version import VERSION

_MODEL_KEYS = {
    *("method", "output", "flexible", "fixed", "spending", "proxy", "controls", "instruments"),
    *("overidentify", "form", "degree", "markov_degree", "year_effects", "firm_effects"),
    *("returns_to_scale", "correct_shock"),
}
"""What is published of a model: names of columns, and switches."""


@dataclass(frozen=True)
class Exported:
    folder: Path
    review: Path
    rows: dict[str, tuple[int, int]]
    """For each public table, the rows published and the rows in the run."""
    cells: dict[str, int]
    """The industry-years and economy-wide years that met each decision."""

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
    force: bool = False,
    progress: Callable[[str, int, int], None] = lambda *_: None,
) -> Exported:
    """Write the publishable tables and their report to `out`, and the reasons to `review`.

    `policy` is a TOML file with a `[disclosure]` section, or a dict of its keys. They replace the
    run's own. `review` is by default a file in the result folder. `force` gives up files
    that were edited since an earlier export to the same place.
    """
    from distmark.report.document import write_report

    chosen, writers = choose_policy(results.job, policy), _writers(formats)
    public = folder.local_path(out)
    review_file = review_place(results.path, public, review)
    folder.check_public(public, results.path, force)
    private = folder.check_private(review_file, MARK, public, force, public / folder.INDEX)

    decisions = make_decisions(results, open_source(results), chosen, progress)
    tables, before = public_tables(results, decisions, chosen)
    facts = _facts(results.job, chosen)
    with private.replacing(review_file.name) as stream, folder.replacing_folder(public) as new:
        stream.write(review_text(decisions, chosen, review_file, public).encode())
        stream.flush()  # A full disk must show before the folder is published.
        for done, write in enumerate(writers):
            progress("write", done, len(writers) + 1)
            write(new, {name: shown(table) for name, table in tables.items()})
        write_report(_Published(facts, tables), UPath(new), facts["notice"])
        folder.write_index(new, facts)
        folder.check_public(public, results.path, force)  # It may have changed meanwhile.
    rows = {name: (len(table), before[name]) for name, table in tables.items()}
    cells = decisions.loc[decisions["part"] == "all", "decision"].value_counts().to_dict()
    return Exported(public, review_file, rows, cells)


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
        "rounded down to a band, and the share in flagged cells up."
    )
    described = job.model_dump(
        mode="json",
        include={
            "models": {"__all__": _MODEL_KEYS},
            "windows": {"width"},
            "bootstrap": {"draws", "level"},
        },
    )
    return {"notice": notice, "versions": {"distmark": VERSION}, "job": described}

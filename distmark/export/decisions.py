"""The table of decisions: a row for each set of firms that a published figure could rest on."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from distmark.aggregate.run_reader import Source
from distmark.errors import DataError
from distmark.export import percentiles
from distmark.export.population import read_table, read_years
from distmark.export.regressions import RegressionCheck
from distmark.export.suppress import decide
from distmark.results.load import ResultFolder
from distmark.spec.disclosure import DisclosureSpec

COLUMNS = {
    **dict.fromkeys(("model", "industry"), "str"),
    "year": "Int64",
    **dict.fromkeys(("part", "by", "label", "decision", "reason"), "str"),
    **dict.fromkeys(("firms", "units"), "Int64"),
    **dict.fromkeys(("top_percent", "rest_percent", "shown"), "float64"),
    "digits": "Int64",
}
PLACE = ["model", "industry", "year"]


def make_decisions(
    results: ResultFolder,
    source: Source,
    policy: DisclosureSpec,
    progress: Callable[[str, int, int], None],
) -> pd.DataFrame:
    wanted = percentiles.percentile_rows(read_table(results, "distribution"))
    frames, regressions = [_typed([])], RegressionCheck(source)
    for done, year in enumerate(read_years(source, policy), start=1):
        cells = _typed([cell.record(year.year) for cell in decide(source, year)])
        wholes, own = cleared(cells, "all"), wanted[wanted["year"] == year.year]
        blurred = percentiles.blur(year, own[among(own, wholes, PLACE)])
        regressions.see(year, set(wholes.loc[wholes["industry"].isna(), "model"]))
        frames += [cells, _typed([*blurred])]
        progress("check", done, len(source.years))
    decisions = pd.concat(frames, ignore_index=True)
    _check_counts(results, decisions)
    over_years = [*_of_windows(source, decisions), *regressions.decisions(policy.min_firms)]
    return pd.concat([decisions, _typed(over_years)], ignore_index=True)


def cleared(decisions: pd.DataFrame, part: str) -> pd.DataFrame:
    return decisions[(decisions["part"] == part) & (decisions["decision"] == "published")]


def refused(decisions: pd.DataFrame, part: str) -> pd.DataFrame:
    return decisions[(decisions["part"] == part) & (decisions["decision"] != "published")]


def among(frame: pd.DataFrame, known: pd.DataFrame, on: list[str], **own: str) -> np.ndarray:
    """Whether each row matches one of `known`; nulls match. `own` names columns that differ."""
    keys = pd.DataFrame({name: frame[own.get(name, name)] for name in on})
    listed = known[on].drop_duplicates().assign(found=True)
    return keys.merge(listed, how="left", on=on)["found"].notna().to_numpy()


def _typed(records: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(records, columns=list(COLUMNS)).astype(COLUMNS)


def _of_windows(source: Source, decisions: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """An estimate is published with a year that it serves.

    Neighbouring rolling windows differ by single years, so none of those may break a rule.
    """
    wholes = decisions[decisions["part"] == "all"]
    decided = {tuple(row[:3]): row[3] for row in wholes[[*PLACE, "decision"]].values}
    for cell in source.cells:
        served = {decided.get((cell.model, cell.industry, year)) for year in cell.served}
        years = range(cell.first, cell.last + 1) if source.job.windows else ()
        decision, reason = "published", None
        if served <= {None}:
            decision, reason = "primary", "no firm has a result from it"
        elif "published" not in served:
            decision, reason = "secondary", "every year that it serves is withheld"
        elif any(decided.get((cell.model, cell.industry, year)) == "primary" for year in years):
            decision, reason = "secondary", "a year of the window breaks a rule"
        place = {"model": cell.model, "industry": cell.industry, "label": cell.window}
        for year in cell.served or [None]:
            yield place | {"year": year, "part": "window", "decision": decision, "reason": reason}


def _check_counts(results: ResultFolder, decisions: pd.DataFrame) -> None:
    """The decisions hold only if they are about the very firms that the tables were made from."""
    deciles = read_table(results, "size_deciles", [*PLACE, "decile", "firms"])
    deciles = deciles[deciles["industry"].isna()]
    for part, table in (
        ("all", read_table(results, "aggregates", [*PLACE, "firms"])),
        ("decile", deciles.assign(label=deciles["decile"].astype("str"))),
    ):
        on = [name for name in (*PLACE, "label", "firms") if name in table]
        if not among(table, decisions[decisions["part"] == part], on).all():
            raise DataError(
                f"The tables in {results.path} do not match its firm-level results, so nothing "
                "was exported. Run the job into a new folder."
            )

"""Steps that make each firm's history whole: one row a year, and no single year missing."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from distmark.errors import DataError, JobError
from distmark.panel.periods import period_name
from distmark.panel.prepare.calendar import Calendar
from distmark.panel.prepare.ledger import EXAMPLES, Entry, Tally
from distmark.panel.prepare.needs import Needs
from distmark.panel.prepare.sheet import Sheet
from distmark.panel.read.request import Kind, Wanted
from distmark.spec.expression import Call, Column, Node, columns_in, parse
from distmark.spec.job import Job

_PAIR = ["_key", "_year"]


def reported_sales(rows: pd.DataFrame, job: Job) -> np.ndarray:
    """Weighted revenue before any column is made; zero if revenue is itself a new column."""
    panel, made = job.panel, job.prepare.recipes
    if panel.revenue is None or panel.revenue in made or _number(panel.revenue) not in rows:
        return np.zeros(len(rows))
    sales = rows[_number(panel.revenue)].to_numpy()
    with np.errstate(over="ignore"):
        sales = np.exp(sales) if panel.revenue in panel.logs else sales
    weighted = panel.weight and panel.weight not in made and _number(panel.weight) in rows
    return weighted_sales(sales, rows[_number(str(panel.weight))].to_numpy() if weighted else 1.0)


def weighted_sales(revenue: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
    """For the ledger, in which a row without a valid weight stands for itself."""
    valid = (revenue > 0) & (revenue < np.inf)
    return np.where(valid, revenue, 0.0) * np.where(weights > 0, weights, 1.0)


def resolve_duplicates(rows: pd.DataFrame, needs: Needs, entries: list[Entry]) -> pd.DataFrame:
    """One row for each firm and year, by a rule that does not look at the order of the file."""
    job, rule = needs.job, needs.job.prepare.duplicates
    keys, years = rows["_key"].to_numpy(), rows["_year"].to_numpy()
    again = np.flatnonzero((keys[1:] == keys[:-1]) & (years[1:] == years[:-1]))
    twins = _ranked(rows.iloc[np.union1d(again, again + 1)], job) if len(again) else rows.iloc[:0]
    tally = Tally(keys, reported_sales(rows, job), entries)

    def drop(reason: str, lost: pd.Series | np.ndarray) -> pd.DataFrame:
        mask = np.zeros(len(rows), dtype=bool)
        mask[twins.index[lost]] = True
        tally.drop("duplicates", reason, mask)
        return twins[~lost]

    # A file may hold a firm-year once for each reporting format, of which a filter picks one.
    for expression in row_filters(rows, needs):
        twins = drop(f"a duplicate that fails {expression}", fails(expression, twins, needs))
    if rule == "identical":
        twins = drop("a copy of another row", twins.duplicated())
    elif rule == "drop":
        twins = drop("shares its firm and year", twins.duplicated(_PAIR, keep=False))
    elif rule == "largest":
        twins = drop("another row has more revenue", twins.duplicated(_PAIR))
    elif rule == "sum":
        rows = _with_sums(rows, twins, needs)
        twins = drop("added to another row", twins.duplicated(_PAIR))
        entries[-1] = entries[-1]._replace(sales=0.0)
    if len(twins):
        _refuse_duplicates(twins[twins.duplicated(_PAIR)], job)
    return rows if tally.kept.all() else rows[tally.kept].reset_index(drop=True)


def row_filters(rows: pd.DataFrame, needs: Needs) -> Iterator[str]:
    """The filters that need nothing but one of these rows."""
    names = {needs.job.panel.year, *(label.partition(":")[2] for label in rows)}
    for expression in needs.job.prepare.filter:
        if _is_local(node := parse(expression), needs) and names.issuperset(columns_in(node)):
            yield expression


def fails(expression: str, rows: pd.DataFrame, needs: Needs) -> np.ndarray:
    sheet = Sheet(rows.reset_index(drop=True), needs, {})
    return sheet.evaluate(parse(expression)).to_numpy() == 0


def records(rows: pd.DataFrame, needs: Needs) -> np.ndarray:
    """A mask of the rows that show the firm to be there: those with any of the models' amounts."""
    labels = [_number(name) for name in needs.amounts - needs.shared]
    if needs.job.prepare.empty_rows == "keep" or not labels:
        return np.ones(len(rows), dtype=bool)
    return rows[labels].notna().any(axis=1).to_numpy()


def check_duplicate_rule(job: Job) -> None:
    revenue = job.panel.revenue
    if job.prepare.duplicates == "largest" and (not revenue or revenue in job.prepare.recipes):
        raise JobError(
            'duplicates = "largest" compares revenue as the file has it. '
            "Name such a column as revenue under [panel], or choose another rule."
        )


def interpolate(rows: pd.DataFrame, job: Job, entries: list[Entry]) -> pd.DataFrame:
    """Give a value that is missing between two observed years their mean."""
    if not job.prepare.interpolate:
        return rows
    rows = _with_absent_years(rows, job, entries)
    calendar = Calendar(rows)
    for name in job.prepare.interpolate:
        values = rows[_number(name)]
        between = (calendar.shift(values, 1) + calendar.shift(values, -1)) / 2
        fill = values.isna() & between.notna()
        for label in _numeric_labels(rows, name):
            rows[label] = values.mask(fill, between)
        entries.append(Entry("interpolate", None, f"{name} filled in", changed=int(fill.sum())))
    return rows


def _with_absent_years(rows: pd.DataFrame, job: Job, entries: list[Entry]) -> pd.DataFrame:
    """Add a row for a single absent year, with the codes and weight of the year before."""
    calendar = Calendar(rows)
    known = rows[list(map(_number, job.prepare.interpolate))].notna().all(axis=1).to_numpy()
    later = calendar.earlier(-2)
    added = rows[(calendar.earlier(-1) < 0) & (later >= 0) & known & known[later]].copy()
    added["_year"] += 1
    for label in rows.select_dtypes(float).columns:
        if label != _number(str(job.panel.weight)):
            added[label] = np.nan
    entries.append(Entry("interpolate", None, "rows added for an absent year", rows=-len(added)))
    return pd.concat([rows, added]).sort_index(kind="stable").reset_index(drop=True)


def _ranked(twins: pd.DataFrame, job: Job) -> pd.DataFrame:
    """Each firm-year's rows by falling revenue, and then by their other values."""
    revenue = [label for label in twins if label == _number(str(job.panel.revenue))]
    order = list(dict.fromkeys((*_PAIR, *revenue, *sorted(twins.columns))))
    return twins.sort_values(order, ascending=[label in _PAIR for label in order])


def _with_sums(rows: pd.DataFrame, twins: pd.DataFrame, needs: Needs) -> pd.DataFrame:
    """Put each firm-year's sums in its first row. A sum with a missing part is missing."""
    job = needs.job
    # A figure that was joined by firm and year stands whole in each of the firm-year's rows.
    whole = {
        job.panel.weight,
        *needs.shared,
        *(n for n, codes in needs.joined.items() if not codes),
    }
    rows, first = rows.copy(), twins.index[~twins.duplicated(_PAIR)]
    for label in twins:
        kind, _, name = label.partition(":")
        if kind == Kind.NUMBER and name not in whole:
            logged = name in job.panel.logs
            levels = np.exp(twins[label]) if logged else twins[label]
            sums = levels.groupby([twins[key] for key in _PAIR]).sum(skipna=False).to_numpy()
            for target in _numeric_labels(rows, name):
                rows.loc[first, target] = np.log(sums) if logged else sums
    return rows


def _refuse_duplicates(repeats: pd.DataFrame, job: Job) -> None:
    if repeats.empty:
        return
    pairs = repeats[["_firm", "_year"]].drop_duplicates().sort_values(["_firm", "_year"])
    examples = "; ".join(
        f"firm {firm} in {period_name(year)}"
        for firm, year in pairs[:EXAMPLES].itertuples(index=False)
    )
    differing = " with different values" if job.prepare.duplicates == "identical" else ""
    raise DataError(
        f"The panel has duplicate firm-years{differing}, at least {len(pairs):,}: {examples}. "
        f"Check that {job.panel.firm!r} and {job.panel.year!r} identify a row, or set duplicates "
        'under [prepare] to "identical", "largest", "sum" or "drop".'
    )


def _is_local(node: Node, needs: Needs) -> bool:
    """Whether an expression needs nothing but one row of the file."""
    if isinstance(node, Call):
        across_years = node.function in ("lag", "lead", "backfill")
        return not across_years and all(_is_local(part, needs) for part in node.arguments)
    return not (isinstance(node, Column) and node.name in needs.recipes)


def _number(name: str) -> str:
    return Wanted(name, Kind.NUMBER).label


def _numeric_labels(rows: pd.DataFrame, name: str) -> Iterator[str]:
    for label in (_number(name), Wanted(name, Kind.EITHER).label):
        if label in rows and rows[label].dtype == float:
            yield label

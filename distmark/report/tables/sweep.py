"""The specifications of a sweep, side by side."""

import pandas as pd

from distmark.report.table import Table
from distmark.report.tables.estimates import bracket_note
from distmark.report.text import intervals, number, percent, periods, whole
from distmark.report.verdict.robustness import Curve

_FIGURE = ["value", "se", "lower", "upper"]


def specifications(curve: Curve) -> Table:
    """One without a figure keeps its row."""
    choices = curve.choices
    levels, changes = (
        rows.set_index("specification").reindex(choices.index)
        for rows in (curve.levels, curve.changes)
    )
    rows = zip(
        *(choices[key] for key in choices),
        intervals(levels),
        intervals(changes),
        map(percent, levels["coverage"]),
        strict=True,
    )
    header = [*map(curve.name, choices)]
    header += [f"level in {whole(levels['year'].max())}", "change", "coverage"]
    data = choices.join(levels).join(changes[["base_year", *_FIGURE]].add_prefix("change_"))
    note = f"The change runs from {periods(curve.changes)}." * bool(len(curve.changes))
    note += f" {bracket_note(curve.findings, curve.levels)}"
    title = f"The harmonic markup of model {curve.model} in each specification"
    return Table(
        "specifications", title, header, list(rows), data.reset_index(), choices.shape[1], note
    )


def effects(curve: Curve) -> Table:
    rows = [
        [curve.name(key), ", ".join(curve.choices[key].unique()), *map(number, ranges)]
        for key, *ranges in curve.effects.itertuples()
    ]
    note = (
        "The distance between the highest and the lowest figure among a choice's values, "
        "averaged over the other choices."
    )
    header = ["choice", "values", "moves the level by", "moves the change by"]
    data = curve.effects.rename_axis("choice").reset_index()
    return Table("choices", "Which choice moves the answer most", header, rows, data, 2, note)


def gaps(curve: Curve) -> Table:
    """The three widest in the level, and the three widest in the change."""
    table = curve.findings.values("sweep_gaps", model=curve.model, statistic="harmonic")
    parts = []
    for span, rows in (("level", curve.levels), ("change", curve.changes)):
        period = ["year"] if span == "level" else ["base_year", "year"]
        own = table[table["span"] == span].merge(rows[period].drop_duplicates(), on=period)
        parts.append(own.loc[own["value"].abs().nlargest(3).index])
    data = pd.concat(parts)
    rows_shown = zip(
        data["span"], data["specification"], data["other"], intervals(data), strict=True
    )
    note = (
        "The first less the second. Specifications share their draws, so a gap can be clear where "
        f"their own intervals overlap. {bracket_note(curve.findings, data)}"
    )
    header = ["gap in", "specification", "against", "gap"]
    title = "The widest gaps between two specifications"
    return Table("specification-gaps", title, header, list(rows_shown), data, 3, note)

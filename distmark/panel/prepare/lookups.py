"""The tables beside the panel: deflators, concordances and product prices."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from distmark.errors import DataError
from distmark.panel.periods import calendar_years, shown
from distmark.panel.prepare.codes import length_warnings, restored
from distmark.panel.prepare.needs import Needs
from distmark.panel.prepare.timeline import Timeline
from distmark.panel.read.reading import Profile, Reading
from distmark.panel.read.request import Kind, Request, Wanted
from distmark.panel.read.table import read_whole
from distmark.panel.shard.keys import firm_keys
from distmark.spec.expression import Column
from distmark.spec.prepare import (
    CodeSpec,
    ConcordanceSpec,
    DeflatorSpec,
    PriceIndexSpec,
    SideFileSpec,
)

Lookups = dict[str, pd.Series]
"""For each new column that needs more than its firm's rows, the table in which to look."""


RESTORED = "restored:"
"""Before a new column's name, the key of the table that gives its codes their zeros back."""


def load_lookups(
    needs: Needs, timeline: Timeline, profiles: Mapping[Wanted, Profile], reading: Reading
) -> Lookups:
    """`profiles` are those of the panel's columns. `reading` gets the warnings."""
    lookups, files = {}, _Files(needs, timeline, reading)
    for name in needs.made:
        match recipe := needs.recipes[name]:
            case DeflatorSpec():
                lookups[name] = _deflators(recipe, files)
            case CodeSpec(concordance=ConcordanceSpec() as concordance):
                lookups[name] = _concordance(concordance, name, files)
            case PriceIndexSpec():
                lookups[name] = _price_index(recipe, name, files)
        if isinstance(recipe, CodeSpec) and (recipe.width or recipe.digits):
            sources = needs.sources(Column(recipe.column), name)
            found = [profiles.get(Wanted(source, Kind.KEY)) for source in sources]
            if found and all(profile and profile.counts is not None for profile in found):
                codes = {code for profile in found if profile for code in profile.counts or ()}
                lookups[RESTORED + name] = restored(codes, recipe)
                for warning in length_warnings(name, recipe, codes):
                    reading.warn(warning)
    return lookups


class _Files(NamedTuple):
    """Reads the tables beside a panel, in its periods."""

    needs: Needs
    timeline: Timeline
    reading: Reading

    def read(self, spec: SideFileSpec, section: str, columns: dict[str, Wanted]) -> pd.DataFrame:
        """The rows that are complete, and whose numbers are positive."""
        wanted = tuple(dict.fromkeys(columns.values()))
        own = Reading()
        table = read_whole(Request(wanted, spec, section, self.needs.job.panel.firm_width), own)
        rows = pa.table({key: table[one.label] for key, one in columns.items()}).drop_null()
        frame = rows.to_pandas()
        numbers = [key for key, one in columns.items() if one.kind is Kind.NUMBER]
        frame = frame[(frame[numbers] > 0).all(axis=1)]
        if frame.empty:
            raise DataError(
                f"{spec.path} has no complete row. Check the columns under [{section}]."
            )
        if len(frame) < len(table):
            own.warn(
                f"{spec.path}: left out {len(table) - len(frame):,} of {len(table):,} rows, in "
                "which a value is missing or not positive."
            )
        for warning in own.warnings:
            self.reading.warn(warning)
        if "year" in columns:
            stamps = frame["year"].to_numpy()
            frame = frame.assign(year=self.timeline.keys(stamps, np.unique(stamps).tolist()))
        return frame


def _under_both(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    """A labelled code's rows under its label, and again under the code in the column `key`."""
    coded = rows[~rows["key"].isin(rows[column])].assign(**{column: rows["key"]}).dropna()
    return pd.concat([rows, coded], ignore_index=True).drop(columns="key").drop_duplicates()


def look_up(table: pd.Series, keys: Sequence[pd.Series]) -> pd.Series:
    """The table's value for each row's keys; missing where it has none."""
    wanted = pd.MultiIndex.from_arrays(keys) if len(keys) > 1 else pd.Index(keys[0])
    return pd.Series(table.array.take(table.index.get_indexer(wanted), allow_fill=True))


def _deflators(spec: DeflatorSpec, files: _Files) -> pd.Series:
    """By year, or by year and industry."""
    columns = {"year": Wanted(spec.year, Kind.YEAR), "index": Wanted(spec.index, Kind.NUMBER)}
    if spec.industry:
        columns["industry"] = Wanted(spec.industry, Kind.CODE)
    keys = [key for key in columns if key != "index"]
    columns |= {"key": Wanted(spec.industry, Kind.KEY)} if spec.industry else {}
    rows = files.read(spec, "prepare.deflators", columns)
    rows = _under_both(rows, "industry") if spec.industry else rows
    _refuse_conflicts(rows := rows.drop_duplicates(), keys, spec)
    if spec.base_year is not None:
        base = rows["index"].where(calendar_years(rows["year"].to_numpy()) == spec.base_year)
        base = base.groupby(rows["industry"] if spec.industry else base.index * 0).transform("mean")
        if base.isna().any():
            which = f" for industry {rows['industry'][base.isna()].min()}" if spec.industry else ""
            raise DataError(
                f"{spec.path} has no value in {spec.base_year}{which}. Choose another base_year."
            )
        rows["index"] /= base
    return rows.set_index(keys)["index"]


def _concordance(spec: ConcordanceSpec, name: str, files: _Files) -> pd.Series:
    """By code, or by interval of numbers."""
    section = f"prepare.codes.{name}.concordance"
    columns = {"code": Wanted(spec.code, Kind.CODE), "to": Wanted(spec.to, Kind.CODE)}
    if spec.last_code is None:
        columns["key"] = Wanted(spec.code, Kind.KEY)
        rows = _under_both(files.read(spec, section, columns), "code")
        _refuse_conflicts(rows, ["code"], spec)
        return rows.set_index("code")["to"]
    # Read as codes: the rule that amounts are positive does not hold for them.
    columns |= {"code": Wanted(spec.code, Kind.KEY), "last": Wanted(spec.last_code, Kind.KEY)}
    rows = files.read(spec, section, columns).drop_duplicates()
    try:
        ends = (rows["code"].astype(float), rows["last"].astype(float))
        ranges = pd.IntervalIndex.from_arrays(*ends, closed="both")
    except ValueError as error:
        raise DataError(
            f"{spec.path}: each range must run from a number to one at least as large ({error})."
        ) from None
    table = pd.Series(rows["to"].array, ranges).sort_index()
    overlaps = np.flatnonzero(table.index.left[1:] <= table.index.right[:-1])
    if len(overlaps):
        start = table.index.left[overlaps[0] + 1]
        raise DataError(f"{spec.path} has two ranges that both cover {start:g}. Keep them apart.")
    return table


def _price_index(spec: PriceIndexSpec, name: str, files: _Files) -> pd.Series:
    """By firm key and year: the sales-weighted mean of prices relative to the product's mean."""
    product = [f"product{i}" for i in range(len(spec.product))]
    columns = {
        "firm": Wanted(spec.firm, Kind.FIRM),
        "year": Wanted(spec.year, Kind.YEAR),
        **{key: Wanted(title, Kind.CODE) for key, title in zip(product, spec.product, strict=True)},
        "value": Wanted(spec.value, Kind.NUMBER),
        "quantity": Wanted(spec.quantity, Kind.NUMBER),
    }
    rows = files.read(spec, f"prepare.price_index.{name}", columns)
    rows["firm"] = firm_keys(pa.chunked_array(pa.array(rows["firm"])).combine_chunks())
    # Sorted first, so that sums do not depend on the order of the file.
    rows = rows.sort_values(["value", "quantity"])
    rows = rows.groupby(["firm", "year", *product], as_index=False).sum()
    rows["weighted"] = rows["value"] * (rows["value"] / rows["quantity"])
    markets = rows.groupby([*product, "year"] if spec.by_year else product)
    rows["weighted"] /= markets["weighted"].transform("sum") / markets["value"].transform("sum")
    firms = rows.groupby(["firm", "year"])[["weighted", "value"]].sum()
    return firms["weighted"] / firms["value"]


def _refuse_conflicts(rows: pd.DataFrame, keys: list[str], spec: SideFileSpec) -> None:
    repeated = shown(rows[rows.duplicated(keys)].sort_values(keys))
    if len(repeated):
        place = ", ".join(f"{key} {repeated[key].iloc[0]}" for key in keys)
        raise DataError(
            f"{spec.path} has several different rows for {place}. Keep one, or name the column "
            "that tells them apart."
        )

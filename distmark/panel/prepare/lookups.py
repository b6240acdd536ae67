"""The tables beside the panel: deflators, concordances and product prices."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from distmark.errors import DataError
from distmark.panel.prepare.needs import Needs
from distmark.panel.read.request import Kind, Request, Wanted
from distmark.panel.read.table import read_whole
from distmark.panel.shard.keys import firm_keys
from distmark.spec.prepare import (
    CodeSpec,
    ConcordanceSpec,
    DeflatorSpec,
    PriceIndexSpec,
    SideFileSpec,
)

Lookups = dict[str, pd.Series]
"""For each new column that needs more than its firm's rows, the table in which to look."""


def load_lookups(needs: Needs, warnings: list[str]) -> Lookups:
    lookups = {}
    for name in needs.made:
        match recipe := needs.recipes[name]:
            case DeflatorSpec():
                lookups[name] = _deflators(recipe, warnings)
            case CodeSpec(concordance=ConcordanceSpec() as concordance):
                lookups[name] = _concordance(concordance, name, warnings)
            case PriceIndexSpec():
                lookups[name] = _price_index(recipe, name, warnings)
    return lookups


def look_up(table: pd.Series, keys: Sequence[pd.Series]) -> pd.Series:
    """The table's value for each row's keys; missing where it has none."""
    wanted = pd.MultiIndex.from_arrays(keys) if len(keys) > 1 else pd.Index(keys[0])
    return pd.Series(table.array.take(table.index.get_indexer(wanted), allow_fill=True))


def _deflators(spec: DeflatorSpec, warnings: list[str]) -> pd.Series:
    """By year, or by year and industry."""
    columns = {"year": Wanted(spec.year, Kind.YEAR), "index": Wanted(spec.index, Kind.NUMBER)}
    if spec.industry:
        columns["industry"] = Wanted(spec.industry, Kind.CODE)
    rows = _read(spec, "prepare.deflators", columns, warnings)
    keys = [key for key in columns if key != "index"]
    _refuse_conflicts(rows := rows.drop_duplicates(), keys, spec)
    if spec.base_year is not None:
        base = rows["index"].where(rows["year"] == spec.base_year)
        base = base.groupby(rows["industry"] if spec.industry else base.index * 0).transform("max")
        if base.isna().any():
            which = f" for industry {rows['industry'][base.isna()].min()}" if spec.industry else ""
            raise DataError(
                f"{spec.path} has no value in {spec.base_year}{which}. Choose another base_year."
            )
        rows["index"] /= base
    return rows.set_index(keys)["index"]


def _concordance(spec: ConcordanceSpec, name: str, warnings: list[str]) -> pd.Series:
    """By code, or by interval of numbers."""
    section = f"prepare.codes.{name}.concordance"
    columns = {"code": Wanted(spec.code, Kind.CODE), "to": Wanted(spec.to, Kind.CODE)}
    if spec.last_code is None:
        rows = _read(spec, section, columns, warnings).drop_duplicates()
        _refuse_conflicts(rows, ["code"], spec)
        return rows.set_index("code")["to"]
    # Read as codes: the rule that amounts are positive does not hold for them.
    columns["last"] = Wanted(spec.last_code, Kind.CODE)
    rows = _read(spec, section, columns, warnings).drop_duplicates()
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


def _price_index(spec: PriceIndexSpec, name: str, warnings: list[str]) -> pd.Series:
    """By firm key and year: the sales-weighted mean of prices relative to the product's mean."""
    product = [f"product{i}" for i in range(len(spec.product))]
    columns = {
        "firm": Wanted(spec.firm, Kind.FIRM),
        "year": Wanted(spec.year, Kind.YEAR),
        **{key: Wanted(title, Kind.CODE) for key, title in zip(product, spec.product, strict=True)},
        "value": Wanted(spec.value, Kind.NUMBER),
        "quantity": Wanted(spec.quantity, Kind.NUMBER),
    }
    rows = _read(spec, f"prepare.price_index.{name}", columns, warnings)
    rows["firm"] = firm_keys(pa.chunked_array(pa.array(rows["firm"])).combine_chunks())
    # Sorted first, so that sums do not depend on the order of the file.
    rows = rows.sort_values(["value", "quantity"])
    rows = rows.groupby(["firm", "year", *product], as_index=False).sum()
    rows["weighted"] = rows["value"] * (rows["value"] / rows["quantity"])
    markets = rows.groupby([*product, "year"] if spec.by_year else product)
    rows["weighted"] /= markets["weighted"].transform("sum") / markets["value"].transform("sum")
    firms = rows.groupby(["firm", "year"])[["weighted", "value"]].sum()
    return firms["weighted"] / firms["value"]


def _read(
    spec: SideFileSpec, section: str, columns: dict[str, Wanted], warnings: list[str]
) -> pd.DataFrame:
    """The rows that are complete, and whose numbers are positive."""
    request = Request(tuple(dict.fromkeys(columns.values())), spec, section)
    table = read_whole(request, warnings)
    rows = pa.table({key: table[wanted.label] for key, wanted in columns.items()}).drop_null()
    frame = rows.to_pandas()
    numbers = [key for key, wanted in columns.items() if wanted.kind is Kind.NUMBER]
    frame = frame[(frame[numbers] > 0).all(axis=1)]
    if frame.empty:
        raise DataError(f"{spec.path} has no complete row. Check the columns under [{section}].")
    if len(frame) < len(table):
        warnings.append(
            f"{spec.path}: left out {len(table) - len(frame):,} of {len(table):,} rows, in which "
            "a value is missing or not positive."
        )
    return frame


def _refuse_conflicts(rows: pd.DataFrame, keys: list[str], spec: SideFileSpec) -> None:
    repeated = rows[rows.duplicated(keys)].sort_values(keys)
    if len(repeated):
        place = ", ".join(f"{key} {repeated[key].iloc[0]}" for key in keys)
        raise DataError(
            f"{spec.path} has several different rows for {place}. Keep one, or name the column "
            "that tells them apart."
        )

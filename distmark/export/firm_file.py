"""Firm-level results as a Stata file that merges 1:1 on the panel. It stays in the enclave."""

from collections.abc import Iterator
from functools import reduce
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from distmark.aggregate.run_reader import Source
from distmark.export import dta
from distmark.export.folder import PathLike, check_private, local_path
from distmark.export.population import open_source
from distmark.panel.periods import period_value
from distmark.results.batch import STATUSES, CellKey
from distmark.results.folder import markups_file
from distmark.results.load import ResultFolder
from distmark.spec.methods.model import ModelSpec
from distmark.storage import Record

TITLE = "distmark firm-level results: confidential"


def check_firm_file(path: PathLike, public: PathLike | None = None, force: bool = False) -> Record:
    file = local_path(path)
    # Stata and its libraries date each file that they save, and distmark does not.
    undated = TITLE.encode() + b"</label><timestamp>\0</timestamp>"
    return check_private(file, undated, None if public is None else local_path(public), force)


def write_firm_file(results: ResultFolder, path: PathLike, *, force: bool = False) -> Path:
    """Write a row for each firm and year, with the models side by side."""
    file, record = local_path(path), check_firm_file(path, force=force)
    source = open_source(results)
    variables = [_id_variable(source), _year_variable(source)]
    for model in source.job.models:
        for column, name in _names(source, model).items():
            status = dta.text_variable(name, max(map(len, STATUSES)))
            variables.append(status if column == "status" else dta.Variable(name, dta.DOUBLE))
    with record.replacing(file.name) as stream:
        dta.write_dta(stream, variables, _years(source), TITLE)
    return file


def _columns(spec: ModelSpec) -> list[str]:
    several = spec.flexible if len(spec.flexible) > 1 else ()
    return [
        *("markup", "elasticity", "productivity", "shock"),
        *(f"elasticity[{name}]" for name in spec.inputs),
        *(f"markup[{name}]" for name in several),
        "status",
    ]


def _names(source: Source, model: str) -> dict[str, str]:
    """The prefix keeps `merge` from preferring a panel's own `markup` or `status` in silence."""
    suffix = f"_{model}" if len(source.job.models) > 1 else ""
    return {column: f"dm_{column}{suffix}" for column in _columns(source.job.models[model])}


def _id_variable(source: Source) -> dta.Variable:
    """The type that the id has in Stata: a number if one holds it exactly, and otherwise text."""
    name, whole, largest, width = source.job.panel.firm, True, 0, 1
    for cell in source.cells:
        ids = _read(source, cell, ["firm"])["firm"]
        if len(ids):
            whole = pa.types.is_integer(ids.type)
            if whole:
                ends = pc.min_max(ids).as_py().values()
                largest = max(largest, *map(abs, ends))
                ids = pa.array([str(end) for end in ends])
            width = max(width, pc.max(pc.binary_length(ids)).as_py())
    if not whole or largest > 2**53:
        return dta.text_variable(name, width)
    return dta.Variable(name, dta.LONG if largest <= dta.LARGEST_LONG else dta.DOUBLE, "%17.0f")


def _year_variable(source: Source) -> dta.Variable:
    name, last = source.job.panel.year, period_value(int(source.years[-1]))
    if isinstance(last, str):
        return dta.text_variable(name, len("2001m12"))
    return dta.Variable(name, dta.LONG)


def _years(source: Source) -> Iterator[pd.DataFrame]:
    panel = source.job.panel
    keys = {"firm": panel.firm, "year": panel.year}
    names = {model: keys | _names(source, model) for model in source.job.models}
    everything = list(dict.fromkeys(name for own in names.values() for name in own.values()))
    for year in source.years.tolist():
        frames = []
        for model, own in names.items():
            cells = [cell for cell in source.cells if cell.model == model and year in cell.served]
            if tables := [_read(source, cell, list(own), year) for cell in cells]:
                table = pa.concat_tables(tables).rename_columns(own)
                frames.append(table.to_pandas())
        if frames:
            joined = reduce(lambda a, b: a.merge(b, how="outer", on=list(keys.values())), frames)
            yield joined.reindex(columns=everything)


def _read(source: Source, cell: CellKey, columns: list[str], year: int | None = None) -> pa.Table:
    with markups_file(source.out, cell).open("rb") as stream:
        filters = None if year is None else [("year", "==", period_value(year))]
        return pq.read_table(stream, columns=columns, filters=filters, use_threads=False)

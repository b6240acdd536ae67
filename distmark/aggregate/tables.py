"""Collecting the rows of result tables in tasks, and putting the pieces in their fixed order."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from upath import UPath

from distmark.panel.periods import shown
from distmark.results.schemas import NULLABLE_INTEGERS, TABLES
from distmark.storage import write_atomic

Pieces = dict[str, pa.Table]
"""What one task adds to each table."""

_PAYLOAD = ("value", "estimate")


class Down(list[str]):
    """Labels for the first of a block's two axes. Those in a plain list go along its last."""


class Sheets:
    """Gathers many small blocks of rows. A data frame for each would cost more than the maths."""

    def __init__(self) -> None:
        self._blocks: dict[str, list[np.ndarray]] = defaultdict(list)
        self._codes: dict[str | None, int] = {None: 0}

    def add(self, table: str, **columns: Any) -> None:
        """Add rows whose columns broadcast against each other. A column left out is null.

        A `value` or `estimate` that is not finite makes no row.
        """
        given = {name: np.asarray(self._encode(value), float) for name, value in columns.items()}
        shape = np.broadcast(*given.values()).shape
        names = TABLES[table].names
        block = np.empty((len(names), *shape))
        for position, name in enumerate(names):
            block[position] = given.pop(name, np.nan)
        if given:
            raise KeyError(f"{table} has no column {next(iter(given))!r}")
        self._blocks[table].append(block.reshape(len(names), -1))

    def _encode(self, value: Any) -> Any:
        """Text as numbers, so that a block is one array."""
        codes = self._codes
        if isinstance(value, str):
            return codes.setdefault(value, len(codes))
        if isinstance(value, list | tuple) and value and isinstance(value[0], str):
            found = np.array([codes.setdefault(label, len(codes)) for label in value])
            return found[:, None] if isinstance(value, Down) else found
        return value

    def pieces(self) -> Pieces:
        labels = pa.array(list(self._codes), pa.large_string())
        pieces = {}
        for table, blocks in self._blocks.items():
            schema, block = TABLES[table], np.concatenate(blocks, axis=1)
            for name in set(_PAYLOAD) & set(schema.names):
                block = block[:, np.isfinite(block[schema.names.index(name)])]
            arrays = [
                labels.take(np.nan_to_num(values).astype(np.int32))
                if field.type == labels.type
                else pa.array(values, from_pandas=True).cast(field.type)
                for field, values in zip(schema, block, strict=True)
            ]
            pieces[table] = pa.table(arrays, schema=schema)
        return pieces


def write_part(folder: UPath, name: str, table: pa.Table) -> None:
    """Write one file of a table that is too large to pass through the driver."""
    table = shown(table)
    sink = pa.BufferOutputStream()
    repetitive = [field.name for field in table.schema if field.type != pa.float64()]
    pq.write_table(table, sink, use_dictionary=repetitive)
    write_atomic(folder / f"{name}.parquet", memoryview(sink.getvalue()))


def assemble(
    name: str, pieces: Iterable[Pieces], models: Sequence[str], industries: Sequence[str]
) -> pd.DataFrame:
    """One table, by model and then industry, economy-wide rows first.

    Rows of one model and industry keep the order of `pieces`.
    """
    schema = TABLES[name]
    parts = [schema.empty_table(), *(piece[name] for piece in pieces if name in piece)]
    table = pa.concat_tables(parts, promote_options="default")
    rank = np.zeros(len(table), dtype=np.int64)
    for column, labels in (("model", models), ("other", models), ("industry", industries)):
        if column in schema.names:
            position = pc.index_in(table[column], pa.array(labels, pa.large_string()))
            rank = rank * (len(labels) + 1) + position.fill_null(-1).to_numpy()
    frame = table.take(np.argsort(rank, kind="stable")).to_pandas()
    if nullable := NULLABLE_INTEGERS.get(name):
        frame[nullable] = frame[nullable].astype("Int64")
    return frame

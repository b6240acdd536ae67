"""Stata files (format 118, Stata 14 and later), written piece by piece.

pandas and pyreadstat write only a frame that is in memory whole, which a census is not.
"""

import re
import struct
from collections.abc import Iterable, Sequence
from typing import IO, NamedTuple

import numpy as np
import pandas as pd

from distmark.errors import DataError

LONG, DOUBLE = 65528, 65526
LARGEST_LONG = 2_147_483_620
_WIDEST_TEXT = 2045
_NUMBERS = {LONG: ("<i4", LARGEST_LONG + 1), DOUBLE: ("<f8", 2.0**1023)}
"""Each type's layout, and its missing value."""
_RESERVED = re.compile(
    r"_all|_b|byte|_coef|_cons|double|float|if|in|int|long|_n|_N|_pi|_pred|_rc|_se|_skip"
    r"|str[0-9]+|strL|using|with"
)


class Variable(NamedTuple):
    column: str
    kind: int
    """`LONG`, `DOUBLE`, or the bytes of a text."""
    display: str = "%10.0g"


def text_variable(column: str, width: int) -> Variable:
    if width > _WIDEST_TEXT:
        raise DataError(
            f"{column!r} has a value of {width:,} bytes, and a Stata key or label holds "
            f"{_WIDEST_TEXT:,}. Shorten it in the panel, or choose another format."
        )
    return Variable(column, max(width, 1), f"%{min(max(width, 1), 40)}s")


def variables_of(frame: pd.DataFrame) -> list[Variable]:
    variables = []
    for name, values in frame.items():
        if not pd.api.types.is_numeric_dtype(values):
            widths = (len(text.encode()) for text in values.dropna().unique())
            variables.append(text_variable(str(name), max(widths, default=1)))
        else:
            whole = pd.api.types.is_integer_dtype(values)
            variables.append(Variable(str(name), LONG if whole else DOUBLE))
    return variables


def stata_names(columns: Iterable[str]) -> list[str]:
    """Each name as it is where Stata takes it, and otherwise the nearest one that is free."""
    names: list[str] = []
    for column in columns:
        stem = column if column.isidentifier() else re.sub(r"\W+", "_", column).strip("_")
        if not stem.isidentifier() or _RESERVED.fullmatch(stem):
            stem = f"_{stem}"
        name, copy = stem[:32], 1
        while name in names:
            copy += 1
            name = f"{stem[: 31 - len(str(copy))]}_{copy}"
        names.append(name)
    return names


def write_dta(
    file: IO[bytes], variables: Sequence[Variable], pieces: Iterable[pd.DataFrame], title: str
) -> int:
    """Write the rows of `pieces`, and return their number. A variable's label is its column."""
    file.write(_head(variables, title, 0, 0))
    rows = size = 0
    for piece in pieces:
        rows, size = rows + len(piece), size + file.write(_records(variables, piece).data)
    file.write(b"".join(_TAIL))
    file.seek(0)
    file.write(_head(variables, title, rows, size))
    return rows


_TAIL = (b"</data>", b"<strls></strls>", b"<value_labels></value_labels>", b"</stata_dta>")


def _records(variables: Sequence[Variable], piece: pd.DataFrame) -> np.ndarray:
    layout = [_NUMBERS[v.kind][0] if v.kind in _NUMBERS else f"S{v.kind}" for v in variables]
    records = np.zeros(len(piece), dtype=[("", kind) for kind in layout])
    for field, variable in zip(records.dtype.names or (), variables, strict=True):
        values = piece[variable.column]
        if variable.kind in _NUMBERS:
            numbers = values.to_numpy(dtype=float, na_value=np.nan)
            records[field] = np.where(
                np.abs(numbers) < 2.0**1023, numbers, _NUMBERS[variable.kind][1]
            )
        else:
            codes, texts = pd.factorize(values)
            records[field] = np.array([*(str(text).encode() for text in texts), b""])[codes]
    return records


def _head(variables: Sequence[Variable], title: str, rows: int, size: int) -> bytes:
    """All that comes before the `size` bytes of data. Its length depends on neither number."""
    count, label = len(variables), title.encode()
    header = [
        _tag("release", b"118"),
        _tag("byteorder", b"LSF"),
        _tag("K", struct.pack("<H", count)),
        _tag("N", struct.pack("<Q", rows)),
        _tag("label", struct.pack("<H", len(label)) + label),
        _tag("timestamp", b"\0"),
    ]
    opening = b"<stata_dta>" + _tag("header", b"".join(header))
    sections = [
        _tag("variable_types", struct.pack(f"<{count}H", *(v.kind for v in variables))),
        _tag("varnames", _padded(stata_names(v.column for v in variables), 129)),
        _tag("sortlist", bytes(2 * count + 2)),
        _tag("formats", _padded((v.display for v in variables), 57)),
        _tag("value_label_names", bytes(129 * count)),
        _tag("variable_labels", _padded((v.column[:80] for v in variables), 321)),
        _tag("characteristics", b""),
    ]
    lengths = [0, len(opening), len(_tag("map", bytes(14 * 8))), *map(len, sections)]
    lengths += [len(b"<data>") + size + len(_TAIL[0]), *map(len, _TAIL[1:])]
    offsets = _tag("map", np.cumsum(lengths, dtype="<u8").tobytes())
    return b"".join([opening, offsets, *sections, b"<data>"])


def _tag(name: str, content: bytes) -> bytes:
    return f"<{name}>".encode() + content + f"</{name}>".encode()


def _padded(texts: Iterable[str], width: int) -> bytes:
    return b"".join(text.encode().ljust(width, b"\0") for text in texts)

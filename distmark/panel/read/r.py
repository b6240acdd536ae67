"""R's `.rds` and `.RData` files."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from distmark.panel.read.arrow import from_series
from distmark.panel.read.dates import from_epoch, period_names
from distmark.panel.read.excel import best_sheet, named
from distmark.panel.read.files import File, open_stream
from distmark.panel.read.header import Finder, NotTheTable
from distmark.panel.read.request import Chunk, Facts, Values, chunk_rows


class _Frame(NamedTuple):
    columns: Mapping[str, Any]


class _Classed(NamedTuple):
    """A column whose class changes what its numbers mean."""

    values: Values
    facts: Facts
    impossible: int = 0


def read_r(file: File, finder: Finder) -> Iterator[Chunk]:
    frames = _frames(file, finder)
    if not frames:
        raise NotTheTable(f"{finder.source} holds no data frame. Save the panel as one.")
    heads = {name: [list(frames[name].columns)] for name in named(list(frames), finder)}
    frame = frames[best_sheet(heads, finder)[0]]
    finder.locate(list(frame.columns))
    columns, facts = {}, {}
    for name, title in finder.titles.items():
        column = frame.columns[title]
        columns[name] = column.values if isinstance(column, _Classed) else _plain(column)
        if isinstance(column, _Classed):
            facts[name] = column.facts
            finder.reading.impossible_dates(title, column.impossible)
    rows, size = len(next(iter(columns.values()))), chunk_rows(len(columns))
    for start in range(0, rows, size):
        part = {name: values[start : start + size] for name, values in columns.items()}
        yield Chunk(part, range(start + 1, min(start + size, rows) + 1), facts=facts)


def _frames(file: File, finder: Finder) -> dict[str, _Frame]:
    """The file's data frames by name; that of an `.rds` file has none."""
    import rdata

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": lambda columns, _: _Frame({str(k): v for k, v in dict(columns).items()}),
        "Date": lambda days, _: _times(*from_epoch(_floats(days), "r"), "Date"),
        "POSIXct": _moments,
        "yearqtr": lambda years, _: _times(
            *period_names(np.round(4 * _floats(years)), 4, 0), "yearqtr"
        ),
        "yearmon": lambda years, _: _times(
            *period_names(np.round(12 * _floats(years)), 12, 0), "yearmon"
        ),
        "integer64": _long_integers,
        "haven_labelled": _labelled,
    }
    encoding = finder.request.spec.encoding
    with open_stream(file) as stream, warnings.catch_warnings(action="ignore"):
        try:
            parsed = rdata.parser.parse_data(stream.read(), extension=file.suffix)
            encoding = encoding or parsed.extra.encoding or "utf-8"
            converter = rdata.conversion.SimpleConverter(classes, default_encoding=encoding)
            objects = _objects(parsed.object, converter.convert)
            found = {name: converter.convert(one) for name, one in objects}
        except (NotImplementedError, AssertionError, TypeError, RecursionError) as error:
            raise ValueError(error) from None
    if isinstance(found.get(""), Mapping):  # A list of frames.
        found = found[""]
    return {str(name): value for name, value in found.items() if isinstance(value, _Frame)}


def _objects(stored: Any, convert: Callable[[Any], Any]) -> Iterator[tuple[str, Any]]:
    """A workspace also holds functions and fitted models, which rdata cannot always convert."""
    if stored.info.type.name != "LIST":
        yield "", stored
    while stored.info.type.name == "LIST":
        name, (one, stored) = convert(stored.tag), stored.value
        attributes = one.attributes
        while attributes is not None and attributes.info.type.name == "LIST":
            if convert(attributes.tag) == "class" and "data.frame" in convert(attributes.value[0]):
                yield name, one
            attributes = attributes.value[1]


def _plain(column: Any) -> Values:
    column = getattr(column, "values", column)  # A vector with names.
    if isinstance(column, np.ma.MaskedArray):
        return pa.array(column.data, mask=np.ma.getmaskarray(column))
    if getattr(column, "ndim", 0) != 1:
        raise ValueError("one of the job's columns is a list or a matrix")
    return from_series(pd.Series(column))


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(getattr(values, "values", values)).astype(float), np.nan)


def _times(values: pa.Array, impossible: int, name: str) -> _Classed:
    return _Classed(values, Facts(f"date {name}"), impossible)


def _moments(seconds: Any, attributes: Mapping[str, Any]) -> _Classed:
    """Midnight in the column's zone is the day before in Greenwich."""
    counts, zone = _floats(seconds), str(next(iter(attributes.get("tzone", ())), ""))
    if zone:
        moments = pd.to_datetime(counts, unit="s", utc=True, errors="coerce").tz_convert(zone)
        counts = (moments.tz_localize(None) - pd.Timestamp(0)).total_seconds().to_numpy()
    else:  # The writer's zone is lost, but a date's midnight lies within 12 hours of Greenwich's.
        counts = np.where(counts % 1800 == 0, counts + 43_199, counts)
    return _times(*from_epoch(counts, "r", 86_400), "POSIXct")


def _long_integers(bits: np.ndarray, _: Mapping[str, Any]) -> _Classed:
    integers = np.asarray(bits, np.float64).view(np.int64)
    return _Classed(pa.array(integers, mask=integers == np.iinfo(np.int64).min), Facts("int64"))


def _labelled(codes: Any, attributes: Mapping[str, Any]) -> _Classed:
    """What haven makes of Stata's and SPSS's value labels."""
    given, labels = attributes.get("labels"), {}
    if given is not None and hasattr(given, "coords"):
        names = given.coords[given.dims[0]].values.tolist()
        labels = dict(zip(given.values.tolist(), names, strict=True))
    return _Classed(_plain(codes), Facts("labelled", labels=labels))

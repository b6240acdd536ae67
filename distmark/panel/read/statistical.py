"""Stata, SAS and SPSS files, with the labels and date formats that they carry."""

import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from distmark.errors import DataError
from distmark.panel.read.arrow import from_series
from distmark.panel.read.dates import from_epoch, period_names
from distmark.panel.read.encoding import guess_code_page, is_utf8
from distmark.panel.read.files import File, open_seekable
from distmark.panel.read.header import Finder
from distmark.panel.read.request import Chunk, Facts, Values, chunk_rows, type_name

_READSTAT = {"sas": "read_sas7bdat", "xport": "read_xport", "spss": "read_sav"}
_SECONDS = 86_400
_STATA_TIME = re.compile(r"%-?(?:t([cCdwmqhy])|(d))")
_SAS_TIMES = re.compile(r"DATETIME|DATEAMPM|MDYAMPM|DT|NLDATM|EURDFDT|[BE]8601D[TNZX]|IS8601D[TNZ]")
_SAS_DATES = re.compile(
    r"DATE|DAY|DDMMYY|DOWNAME|EURDF|JUL|MINGUO|MMDDYY|MMYY|MON(TH|NAME|YY)|NENGO|NLDATE|QTR"
    r"|WEEK|WORDDAT|YEAR|YY|([BE]|IS)8601DA"
)
_SPSS_DATES = re.compile(r"[AEJS]?DATE|QYR|MOYR|WKYR|YMDHMS")
_LEAP_SECONDS = np.array(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
    "datetime64[s]",
)
"""Each was inserted just before one of these moments."""


def read_stata(file: File, finder: Finder) -> Iterator[Chunk]:
    # pandas skips the long strings once a reader has given its labels, so those have their own.
    with open_seekable(file) as stream, warnings.catch_warnings(action="ignore"):
        reader = pd.read_stata(stream, iterator=True)
        descriptions, sets = reader.variable_labels(), reader.value_labels()
    header = list(descriptions)
    recode = _Recoder(finder, reader._format_version)
    recode.settle([*header, *(label for own in sets.values() for label in own.values())])
    titles = {name: header[at] for name, at in finder.locate(list(map(recode, header))).items()}
    # pandas has no public way to say which format and which set of labels a variable has.
    displays = dict(zip(header, reader._fmtlist, strict=True))
    labels = {
        title: {code: recode(label) for code, label in sets.get(name, {}).items()}
        for title, name in zip(header, reader._lbllist, strict=True)
        if title in titles.values()
    }
    described = {title: recode(descriptions[title]) for title in labels}
    with open_seekable(file) as stream:
        reader = pd.read_stata(
            stream, iterator=True, convert_categoricals=False, convert_dates=False
        )
        start, size = 0, chunk_rows(len(header))
        while True:
            try:
                with warnings.catch_warnings(action="ignore", category=UnicodeWarning):
                    frame = reader.read(size, columns=list(labels))
            except StopIteration:
                return
            frame = frame.apply(recode.column)
            yield _chunk(frame, titles, start, finder, "stata", displays, labels, described)
            start += len(frame)
            if len(frame) < size:
                return


def read_with_readstat(file: File, finder: Finder, kind: str) -> Iterator[Chunk]:
    """SAS and SPSS files."""
    import pyreadstat

    def read(**options: Any) -> tuple[pd.DataFrame, Any]:
        stream.seek(0)
        try:
            reader = getattr(pyreadstat, _READSTAT[kind])
            encoding = finder.request.spec.encoding
            return reader(stream, encoding=encoding, disable_datetime_conversion=True, **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            raise ValueError(error) from None

    with open_seekable(file) as stream:
        _, metadata = read(metadataonly=True)
        finder.locate(metadata.column_names)
        titles, program = finder.titles, "spss" if kind == "spss" else "sas"
        said = (
            metadata.original_variable_types,
            metadata.variable_value_labels,
            metadata.column_names_to_labels,
        )
        start, size = 0, chunk_rows(len(titles))
        while True:
            frame, _ = read(usecols=list(set(titles.values())), row_offset=start, row_limit=size)
            yield _chunk(frame, titles, start, finder, program, *said)
            start += len(frame)
            if len(frame) < size or start == metadata.number_rows:
                return


class _Recoder:
    """Stata files before format 118 name no encoding, and pandas takes it for Latin-1."""

    def __init__(self, finder: Finder, version: int) -> None:
        self._finder, self._encoding = finder, finder.request.spec.encoding
        self._is_unicode = version >= 118

    def __call__(self, text: str) -> str:
        if text.isascii() or self._encoding is None:
            return text
        try:
            return text.encode("latin-1").decode(self._encoding)
        except UnicodeError:
            if self._is_unicode:  # pandas falls back on Latin-1 only for text that is no UTF-8.
                return text
            if self._finder.request.spec.encoding is None:
                return text.encode("latin-1").decode(self._encoding, "backslashreplace")
            raise DataError(
                f"{self._finder.source} is not in the encoding {self._encoding}. "
                f"To read it, {self._finder.request.setting('the right encoding')}."
            ) from None

    def settle(self, texts: list[str]) -> None:
        """The first text that is not ASCII decides for the file."""
        if self._encoding or self._is_unicode:
            return
        if content := "\n".join(text for text in texts if not text.isascii()).encode("latin-1"):
            self._encoding = "utf-8"
            if not is_utf8(content + b"\n"):
                self._encoding = guess_code_page(content, self._finder.request.names)
                self._finder.guessed_encoding = self._encoding

    def column(self, values: pd.Series) -> pd.Series:
        if pd.api.types.is_numeric_dtype(values) or (self._is_unicode and not self._encoding):
            return values
        distinct = [text for text in values.unique() if not text.isascii()]
        self.settle(distinct)
        recoded = {text: self(text) for text in distinct}
        return values.map(recoded).fillna(values) if recoded else values


def _chunk(
    frame: pd.DataFrame,
    titles: Mapping[str, str],
    start: int,
    finder: Finder,
    program: str,
    displays: Mapping[str, str | None],
    labels: Mapping[str, Mapping[Any, str]],
    descriptions: Mapping[str, str | None],
) -> Chunk:
    columns: dict[str, Values] = {}
    facts = {}
    for name, title in titles.items():
        column, display, own = frame[title], displays.get(title) or "", labels.get(title, {})
        times = None
        if pd.api.types.is_numeric_dtype(column):
            times = _times(column.to_numpy(float, na_value=np.nan), display, program)
        values = columns[name] = times[0] if times else from_series(column)
        stored = "text" if isinstance(values, list) else type_name(values.type)
        if times:
            finder.reading.impossible_dates(title, times[1])
            stored, own = f"date {display}", {}
        facts[name] = Facts(
            stored + ", labelled" * bool(own), True, own, descriptions.get(title) or None
        )
    return Chunk(columns, range(start + 1, start + len(frame) + 1), facts=facts)


def _times(counts: np.ndarray, display: str, program: str) -> tuple[pa.Array, int] | None:
    """What a display format makes of numbers, and how many are impossible; None if no time."""
    if program == "stata":
        match = _STATA_TIME.match(display)
        return _stata_times(counts, match[1] or match[2]) if match else None
    display = display.upper()
    if program == "spss":
        return from_epoch(counts, program, _SECONDS) if _SPSS_DATES.match(display) else None
    if _SAS_TIMES.match(display):
        return from_epoch(counts, program, _SECONDS)
    # A column of plain years is often given the format YEAR4., under which all would be 1965.
    are_years = display.startswith("YEAR") and not ((counts < 1900) | (counts > 2100)).any()
    return from_epoch(counts, program) if _SAS_DATES.match(display) and not are_years else None


def _stata_times(counts: np.ndarray, unit: str) -> tuple[pa.Array, int] | None:
    if unit in "mqh":
        return period_names(counts, {"m": 12, "q": 4, "h": 2}[unit], 1960)
    if unit == "w":  # Each year has 52 weeks, of which the last is longer.
        return from_epoch(np.ceil(counts // 52 * 365.25) + counts % 52 * 7, "stata")
    if unit == "C":
        leaps = np.sort((_LEAP_SECONDS - np.datetime64("1960-01-01")).astype(float))
        passed = np.searchsorted(leaps + np.arange(len(leaps)), counts / 1000, "right")
        # A plain midnight comes from a program that knows no leap seconds.
        counts = counts - 1000 * passed * (counts % (1000 * _SECONDS) != 0)
    return (
        None if unit == "y" else from_epoch(counts, "stata", 1 if unit == "d" else 1000 * _SECONDS)
    )

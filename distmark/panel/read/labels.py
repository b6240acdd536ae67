"""Value labels: whether a column means its codes or their labels depends on its role."""

import numbers
import re
from collections.abc import Iterator, Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from distmark.panel.read.dates import stamp_of
from distmark.panel.read.numbers import MISSING, parse_numbers, tidy
from distmark.panel.read.request import TEXT, Kind

Labels = dict[float, str]

_LEADING_CODE = re.compile(r"[A-Za-z]{0,2}\d\d[\d.]*[A-Z]?(?=$|[\s:_)]|-\s)|[A-Z]{1,2}$|\d$")
_NO_ANSWER = re.compile(
    r"do(n.?t| not) know|refus|missing|unknown|no (answer|response|data)|confidential"
    r"|not (appl|avail|stated|report|known|answer)|does not apply|\b(n/?a|dk)\b",
    re.IGNORECASE,
)


def proper(labels: Mapping[Any, str]) -> Labels:
    """Without the labels of Stata's missing values, whose codes are above 2,147,483,620."""
    return {
        float(code): label.strip()
        for code, label in labels.items()
        if isinstance(code, numbers.Real) and float(code) <= 2_147_483_620
    }


def are_values(labels: Labels, kind: Kind) -> bool:
    """Whether the labels are what was measured, and the codes only number them, as Stata's
    `encode` leaves a column of text."""
    said = {code: label for code, label in labels.items() if label.lower() not in MISSING}
    if kind in (Kind.YEAR, Kind.DATE):
        dated = [label for label in said.values() if stamp_of(label) is not None]
        return 2 * len(dated) > len(said) and not all(1800 < code < 2200 for code in said)
    parsed = parse_numbers(tidy(pa.array(list(said.values()), TEXT)), ".,").to_pylist()
    numeric = {code: value for code, value in zip(said, parsed, strict=True) if value is not None}
    if len(numeric) == len(said):
        return bool(numeric)
    # On a scale labelled 1, 2, ... "10 = very", the codes are the numbers.
    return 2 * len(numeric) > len(said) and any(code != value for code, value in numeric.items())


def are_amounts(labels: Labels) -> bool:
    """Labels that are numbers, but not the digits of a category such as a region."""
    return any(re.search(r"\d[., ']\d", label) for label in labels.values())


def texts_for(labels: Labels, kind: Kind, codes: pa.Array) -> Labels | None:
    """What stands for each code where labels are names; None if the codes stand themselves."""
    if kind in (Kind.NUMBER, Kind.YEAR, Kind.DATE) or len(set(labels.values())) < len(labels):
        return None
    if kind is Kind.KEY:
        leads = {code: _LEADING_CODE.match(label) for code, label in labels.items()}
        found = {code: lead[0].rstrip(".") for code, lead in leads.items() if lead}
        return found if len(found) == len(labels) else None
    complete = positions(labels, codes).null_count == codes.null_count
    return labels if kind is Kind.CODE or complete else None


def positions(labels: Labels, codes: pa.Array) -> pa.Array:
    return pc.index_in(codes.cast(pa.float64(), safe=False), pa.array(list(labels), pa.float64()))


def special_codes(labels: Labels, codes: pa.Array) -> Iterator[tuple[float, str, int]]:
    """The labelled values that look like marks of no answer, each with its count of rows."""
    at, rows = positions(labels, codes).drop_null().value_counts().flatten()
    items = list(labels.items())
    for position, count in zip(at.to_pylist(), rows.to_pylist(), strict=True):
        code, label = items[position]
        out_of_scale = (code < 0 and -code not in labels) or re.fullmatch(r"9+[6-9]", f"{code:.0f}")
        if out_of_scale or _NO_ANSWER.search(label):
            yield code, label, count

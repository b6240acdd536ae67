"""Industry codes that lost zeros to a numeric type, and finding codes in a table."""

import re
from collections.abc import Collection, Iterator

import pandas as pd

from distmark.spec.prepare import CodeSpec

_POINTED = re.compile(r"(\d+)(?:[.,](\d+))?")


def restored(codes: Collection[str], spec: CodeSpec) -> pd.Series:
    """For each of a column's codes, its digits without punctuation, and with the lost zeros.

    As numbers, 01.11 and 10.10 become 1.11 and 10.1, which only the other codes show.
    """
    parts = {code: match.groups("") for code in codes if (match := _POINTED.fullmatch(code))}
    pointed = [(head, tail) for head, tail in parts.values() if tail]
    plain = {code: re.sub(r"[.\s-]", "", code).zfill(spec.width or 0) for code in codes}
    if not pointed:
        return pd.Series(plain, dtype="str")
    before, after = (max(map(len, side)) for side in zip(*pointed, strict=True))
    before = before if before + after == spec.width else max(before, 2)
    # Among codes of mixed depth, such as 22 and 5411, "313,314" is a list and no decimal number.
    if any(len(head) > before for head, _ in parts.values()) or (
        before > 2 and 2 * len(pointed) <= len(codes)
    ):
        return pd.Series(plain, dtype="str")
    kept_zeros = any(head.startswith("0") or tail.endswith("0") for head, tail in pointed)
    width = spec.width or (0 if kept_zeros else before + after)
    mended = {
        code: (head.zfill(before) + tail).ljust(width, "0") for code, (head, tail) in parts.items()
    }
    return pd.Series(plain | mended, dtype="str")


def length_warnings(name: str, spec: CodeSpec, codes: Collection[str]) -> Iterator[str]:
    """Codes of which some are one digit short, and none starts with a zero, have lost one."""
    digits = sorted(code for code in codes if code.isdigit())
    lengths = sorted(set(map(len, digits)))
    if spec.width or len(lengths) != 2 or lengths[1] != lengths[0] + 1 or digits[0][0] == "0":
        return
    if spec.digits and spec.digits <= lengths[0] and not any(map(_is_pointed, codes)):
        short = next(code for code in digits if len(code) == lengths[0])
        yield (
            f"Column {spec.column!r} has codes of mixed lengths, {lengths[0]} and {lengths[1]} "
            f"digits, so {short} falls in {short[: spec.digits]}. If it is 0{short} without its "
            f"leading zero, set width = {lengths[1]} under [prepare.codes.{name}]."
        )


def by_value(wanted: pd.Series, known: Collection[str]) -> pd.Series:
    """The known code that is the same number, as 01.10 is 1.1; missing unless there is just one."""
    codes = pd.Series(sorted(set(known)), dtype="str")
    table = pd.Series(codes.array, _values(codes))
    table = table[table.index.notna() & ~table.index.duplicated(keep=False)]
    positions, distinct = wanted.factorize()
    found = table.reindex(_values(pd.Series(distinct, dtype="str")))
    return pd.Series(found.array.take(positions, allow_fill=True))


def _values(codes: pd.Series) -> pd.Series:
    return codes.where(codes.str.fullmatch(r"\d{1,9}(\.\d{1,5})?")).astype(float)


def _is_pointed(code: str) -> bool:
    return not code.isdigit() and bool(_POINTED.fullmatch(code))
